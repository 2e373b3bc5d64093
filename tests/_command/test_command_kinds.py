"""The command, its files and the store, for boxes, spheres, systems and problems without space."""

import json
import types
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from pymittagleffler import mittag_leffler

import fcdr_jax as fc
from fcdr_jax._command.reductions import reduction
from fcdr_jax._results.layout import Layout

BOX = """
[parameters]
height = 1
[problem]
order = 1
domain = [[0, 1], [0, 2]]
t_final = 0.1
initial = "height * sin(pi*x) * sin(pi*y/2)"
exact = "height * exp(-1.25 * pi^2 * t) * sin(pi*x) * sin(pi*y/2)"
[solver]
nx = 8
nt = 64
"""
# The names are out of alphabetical order, in which JAX returns them.
CHAIN = """
[parameters]
k = 2
[problem]
order = 0.6
domain = []
[parts.parent]
initial = 1
reaction = "k"
exact = "mittag_leffler(-k * t^order, order)"
[parts.child]
coupling = "k * parent"
exact = "1 - mittag_leffler(-k * t^order, order)"
[solver]
nt = 32
"""


def mode(t, x, y):
    return np.exp(-1.25 * np.pi**2 * t) * np.sin(np.pi * x) * np.sin(np.pi * y / 2)


def parent(t, k=2.0, order=0.6):
    return mittag_leffler(-k * np.asarray(t) ** order, order, 1.0).real


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def read_csv(name):
    lines = [line for line in Path(name).read_text().splitlines() if not line.startswith("#")]
    return np.genfromtxt(lines, delimiter=",", names=True)


@pytest.fixture
def fcdr(fcdr):
    for name, text in {"box": BOX, "pair": CHAIN}.items():
        Path(f"{name}.toml").write_text(text)
    return fcdr


@pytest.mark.slow
def test_a_box_in_every_format(fcdr):
    files = "--out u.nc --out u.npz --out u.csv --plot u.png"
    summary = fcdr(f"solve box.toml --ts 0.05,0.1 --ys 0.5,1,1.5 --json {files}")
    assert (summary["format_version"], summary["axes"]) == (4, "t x y")
    assert 1 / 3 < summary["error"] / summary["max_error"] < 3
    data = xarray.load_dataset("u.nc")
    assert (data.u.dims, data.attrs["format_version"]) == (("t", "x", "y"), 4)
    error = abs(data.u - mode(data.t, data.x, data.y)).max()
    assert summary["max_error"] == pytest.approx(error)
    assert error < 0.01
    np.testing.assert_array_equal(summary["u"], data.u[-1])
    np.testing.assert_array_equal(np.load("u.npz")["u"], data.u)
    rows = read_csv("u.csv")
    np.testing.assert_allclose(rows["u"], mode(rows["t"], rows["x"], rows["y"]), atol=0.01)
    assert is_png("u.png")


@pytest.mark.slow
def test_a_sweep_of_scattered_points_resumes_and_equals_its_file(fcdr):
    line = "sweep box.toml --vary height=1,2 --points 0.5,1 --points 0.2,0.7;0.9,0.1 --json"
    summary = fcdr(f"{line} --out s.zarr --plot s.png")
    assert max(summary["table"]["max_error"]) < 0.02
    stored = xarray.open_zarr("s.zarr").load()
    assert (stored.u.dims, stored.y.dims) == (("member", "level", "point"), ("member", "point"))
    expected = stored.height * mode(stored.t, stored.x, stored.y)
    np.testing.assert_allclose(stored.u, expected, atol=0.02)
    zarr.open_group("s.zarr")["status"][:] = -1
    assert [fcdr(f"{line} --out s.zarr")["solved_now"] for _ in range(2)] == [2, 0]
    moved = line.replace("0.2,0.7", "0.2,0.8")
    assert "another problem" in fcdr(f"{moved} --out s.zarr", fails=True)
    fcdr(f"{line} --out s.nc")
    grid = xarray.load_dataset("s.nc")
    assert (grid.u.dims, grid.y.values.tolist()) == (("height", "t", "point"), [1, 0.7, 0.1])
    np.testing.assert_array_equal(grid.u, stored.u)
    summary = fcdr(f"{line} --reduce max")
    assert summary["table"]["max"] == pytest.approx(stored.u[:, -1].max("point").values)
    assert summary["format_version"] == 1


@pytest.mark.parametrize(
    ("geometry", "axes", "integral", "of_square"),
    [
        ("sphere", "x", 16 * np.pi, 128 / 5 * np.pi),
        ("cylinder", "xy", 16 / 3 * np.pi * 4.5, 8 * np.pi * 9),
    ],
)
def test_measures_are_over_the_volume(geometry, axes, integral, of_square):
    x, y = np.linspace(2, 0, 201), np.linspace(0, 3, 301)
    u = (np.outer(x, y) if "y" in axes else x)[None]
    solution = types.SimpleNamespace(observed={}, t=np.ones(1), x=x, y=y, u={"a": u, "b": -2 * u})
    reduce = reduction(["integral", "l2"], Layout(tuple(axes), ("a", "b")), geometry)
    found = reduce(solution)
    assert found["a.integral"] == pytest.approx(integral, rel=1e-4)
    assert found["b.l2"] == pytest.approx(2 * of_square**0.5, rel=1e-4)


@pytest.mark.slow
def test_a_system_has_an_array_and_an_error_for_each_part(fcdr):
    summary = fcdr("solve pair.toml --json --out u.npz --plot u.png")
    assert summary["u"] == pytest.approx({"parent": parent(1), "child": 1 - parent(1)}, abs=1e-5)
    assert summary["max_error"].keys() == {"parent", "child"}
    packed = np.load("u.npz")
    metadata = json.loads(str(packed["metadata"]))
    assert (metadata["parts"], metadata["dims"]["child"]) == ("parent child", ["t"])
    error = abs(packed["parent"] - parent(packed["t"])).max()
    assert summary["max_error"]["parent"] == pytest.approx(error, rel=1e-3)
    assert is_png("u.png")

    fcdr("sweep pair.toml --vary parent.initial=1,3 --out s.nc --plot s.png")
    grid = xarray.load_dataset("s.nc").sel(parent_initial=3)
    np.testing.assert_allclose(grid.child, 3 - 3 * parent(grid.t.values), atol=3 * 1.01 * error)


def test_a_system_in_a_store_from_python(tmp_path):
    def pair(k, names=("parent", "child")):
        first = fc.Problem(order=0.6, domain=(), initial=1.0, reaction=k)
        parts = dict(zip(names, (first, first.replace(initial=0.0, reaction=0.0)), strict=True))
        return fc.System(parts, lambda u, t: {names[1]: k * u[names[0]]})

    path, rates = tmp_path / "s.zarr", np.array([1.0, 3.0])
    assert [fc.sweep_to_zarr(path, pair, rates, nt=32, method=fc.Radau()) for _ in range(2)] == [
        2,
        0,
    ]
    stored = xarray.open_zarr(path)
    assert (stored.attrs["format_version"], stored.child.dims) == (4, ("member", "level"))
    np.testing.assert_allclose(stored.parent[:, -1], parent(1.0, rates), atol=1e-5)
    with pytest.raises(ValueError, match="name status themselves; rename that part"):
        fc.sweep_to_zarr(
            tmp_path / "t.zarr", lambda k: pair(k, ("a", "status")), rates, nt=32, method=fc.Radau()
        )


def test_converge_refines_only_time_without_space(fcdr):
    summary = fcdr("converge pair.toml --levels 2 --json --out c.nc")
    assert (summary["nt"], summary["estimated"]) == ([16, 32], False)
    assert summary["orders"]["final_l2"][1] > 2


@pytest.mark.slow
def test_fit_two_parts_with_gaps(fcdr):
    t = np.linspace(0.1, 1, 10)
    rows = np.c_[t, 1 - parent(t, 3, 0.8), parent(t, 3, 0.8)]
    rows[2, 1] = np.nan
    np.savetxt("d.csv", rows, delimiter=",", header="t,made,parent", comments="")
    line = "fit d.csv --problem pair.toml --free k,order --part parent --part child=made"
    summary = fcdr(f"{line} --no-estimate --json --out f.nc --plot f.png")
    assert summary["params"] == pytest.approx({"k": 3, "order": 0.8}, rel=1e-3)
    data = xarray.load_dataset("f.nc")
    assert (data.attrs["parts"], np.bincount(data.part).tolist()) == ("parent child", [10, 9])


@pytest.mark.long
def test_fit_a_box_to_sensors(fcdr):
    t, x, y = np.array([(t, *p) for p in [(0.5, 1.6), (0.5, 1), (0.2, 0.4)] for t in (0.1, 0.02)]).T
    np.savetxt("d.txt", np.c_[y, t, 3 * mode(t, x, y), x], header="y t head x", comments="")
    summary = fcdr("fit d.txt --problem box.toml --free height --no-estimate --json --out f.csv")
    assert summary["params"]["height"] == pytest.approx(3, rel=0.01)
    rows = read_csv("f.csv")
    np.testing.assert_allclose(rows["fitted"], 3 * mode(rows["t"], rows["x"], rows["y"]), atol=0.02)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve box.toml --zs 0.5", "no axis z"),
        ("solve box.toml --xs 0.5 --points 0.5,0.5", "one or the other"),
        ("solve box.toml --points 0.5", "needs x, y"),
        ("solve box.toml --points a,b", "like 0.2,0.5"),
        ("solve box.toml --points 0.5,3", "must lie in"),
        ("solve box.toml --elements 2,2,2", "one an axis"),
        ("solve box.toml --nx 10000", "--points"),
        ("solve box.toml --nx 100000 --nt 4 --points 0.5,1", "GB of memory"),
        ("solve box.toml --rtol 1e-3 --xs 0:1:9999 --ys 0:1:9999", "--points"),
        ("sweep box.toml --vary height=1,2 --nx 100000 --nt 4 --points 0.5,1", "GB of memory"),
        ("sweep box.toml --vary height=1,2 --points 0.5,1 --reduce l2", "needs a grid"),
        ("sweep box.toml --vary height=1,2 --ys 1 --reduce integral", "needs a grid"),
        ("solve pair.toml --nx 8", "leave out nx"),
        ("solve pair.toml --xs 0", "no axis x"),
        ("solve pair.toml --method two-level", "Radau"),
        ("sweep pair.toml --vary k=1,2 --reduce max", "no axis"),
        ("converge pair.toml --refine space", "no axis"),
        ("fit d.csv --problem pair.toml --free k", "--part parent"),
        ("fit d.csv --problem pair.toml --free k --part chlid", "did you mean 'child'"),
        ("fit d.csv --problem pair.toml --free k --part child,parent --value c", "NAME=COLUMN"),
        ("fit d.csv --problem box.toml --free height --distance 1", "--points X,Y"),
        ("fit d.csv --problem box.toml --free height --points 1", "needs x, y"),
        ("fit d.csv --problem box.toml --free height --position x", "column for each axis"),
        ("fit d.csv --problem box.toml --free height --part a", "has no parts"),
    ],
)
def test_mistakes_get_one_line(fcdr, line, words):
    assert words in fcdr(line, fails=True)
