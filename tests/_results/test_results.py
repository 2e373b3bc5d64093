"""Results that show and save themselves, and files that come back as they went."""

import csv
import io
import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from paths import TESTS

import fcdr_jax as fc
from fcdr_jax._command.main import main
from fcdr_jax._results import writing

RELEASED = TESTS / "released" / "2f93b83"
HEIGHTS = {"height": np.array([1.0, np.nan, 3.0])}
FORMATS = (".nc", ".npz", ".csv")
T = np.linspace(0, 2, 12)
quietly = pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")


def sine(member):
    return fc.Problem(order=0.5, initial=lambda x: member["height"] * jnp.sin(jnp.pi * x))


def made_up(u, batch=(), **axes):
    """A solution of any form, which no solver has to compile."""
    t, axes = np.array([0.0, 1.0]), {"x": None} | axes
    return jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, batch + np.shape(leaf)),
        fc.Solution(t=t, u=u, status=np.int32(0), cell_peclet=0.5, **axes),
    )


def line_fit(**options):
    observed = 2 * T + 1 + 0.01 * (-1) ** np.arange(len(T))
    observed = np.array([observed, 2 * observed]) if options else observed
    return fc.fit(
        lambda p: p["slope"] * T + p["level"], {"slope": 1.0, "level": 0.0}, observed, **options
    )


X, Y, FIELD = np.arange(3.0), np.arange(4.0), np.arange(24.0).reshape(2, 3, 4)
RESULTS = {
    "solution": lambda: fc.solve(sine({"height": 1.0}), 8, 2),
    "sweep": lambda: fc.sweep(sine, HEIGHTS, 8, 2),
    "reduced": lambda: fc.sweep(
        sine, HEIGHTS, 8, 2, reduce=lambda s: {"peak": s.u.max(), "last": s.u[-1]}
    ),
    "box": lambda: made_up(FIELD, x=X, y=Y),
    "points": lambda: made_up(FIELD[..., 0], (2,), x=X, y=X),
    "system": lambda: made_up({"a": FIELD[:, 0, 0], "b": FIELD[:, 1, 1]}, (2, 3)),
    "fit": line_fit,
}


@quietly
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_prints_plots_and_comes_back_from_every_format(kind, tmp_path):
    result = RESULTS[kind]()
    assert str(result) == result.summary() == str(pickle.loads(pickle.dumps(result)))
    assert len(str(result).splitlines()) < 20
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    for suffix in FORMATS:
        result.save(path := tmp_path / f"r{suffix}")
        back, expected = fc.read_result(path), result.to_xarray()
        assert back.attrs.pop("format_version") == 6
        if (kind, suffix) == ("fit", ".csv"):
            expected = expected.drop_vars("correlation")
        xarray.testing.assert_identical(back, expected)


@quietly
def test_a_sweep_is_labelled_by_its_parameters_also_after_jit():
    runs = RESULTS["sweep"]()
    data = runs.to_xarray()
    assert (data.u.dims, data.nx, data.method) == (("member", "t", "x"), 8, "TwoLevel")
    assert data.swap_dims(member="height").u.sel(height=3, t=0, x=0.5) == pytest.approx(3)
    assert "2 OK, 1 NOT_FINITE" in str(runs)
    passed = jax.jit(lambda runs: runs)(runs)
    assert "height" not in passed.to_xarray().coords
    xarray.testing.assert_equal(passed.to_xarray(HEIGHTS), data)
    with pytest.raises(ValueError, match="leading shape"):
        passed.to_xarray(np.arange(4))
    with pytest.raises(ValueError, match="being traced"):
        jax.jit(lambda runs: runs.plot())(runs)
    assert str(jax.tree.map(np.shape, runs)).startswith("Solution(")


def test_the_axes_of_each_form():
    assert RESULTS["box"]().to_xarray().u.sel(t=1, x=2, y=1) == FIELD[1, 2, 1]
    assert RESULTS["points"]().to_xarray().u.dims == ("member", "t", "point")
    assert RESULTS["system"]().to_xarray().b.dims == ("member_0", "member_1", "t")


def test_a_batch_of_fits_keeps_each_members_data():
    fits = line_fit(batch="observed")
    data = fits.to_xarray()
    np.testing.assert_allclose(data.slope, [2, 4], rtol=0.01)
    np.testing.assert_allclose(
        data.fitted, data.slope.values[:, None] * T + data.level.values[:, None]
    )
    assert "2 fits, of which 2 converged" in str(fits)
    dots = fits.member(1).plot(T).axes[0].lines[0]
    np.testing.assert_array_equal(dots.get_xydata().T, [T, data.observed[1]])


@pytest.mark.parametrize("name", ["sweep.npz", "sweep.csv", "sweep.nc"])
def test_released_sweeps_open(name):
    expected = xarray.load_dataset(RELEASED / "sweep.nc")
    xarray.testing.assert_identical(fc.read_result(RELEASED / name), expected)


def test_released_solves_and_stores_open():
    assert fc.read_result(RELEASED / "solve.nc").u.shape == (9, 13)
    expected = xarray.load_dataset(RELEASED / "sweep.nc").u.values.reshape(12, 2, 13)
    np.testing.assert_allclose(fc.read_result(RELEASED / "finished.zarr").u, expected, atol=1e-14)
    with pytest.warns(fc.AccuracyWarning, match="8 of the 12"):
        fc.read_result(RELEASED / "unfinished.zarr")


NAMED = "decay.toml --nx 8 --nt 2 --method two-level"


@quietly
@pytest.mark.parametrize(
    "line",
    [
        f"solve {NAMED} --no-estimate",
        f"sweep {NAMED} --vary t_final=1,2 --vary order=0.5,7,1",
        f"sweep {NAMED} --vary t_final=1,2 --vary order=0.5,7,1 --reduce max",
        f"converge {NAMED} --levels 2",
    ],
    ids=["solve", "own times", "reduced", "converge"],
)
def test_the_commands_formats_agree(fcdr, line):
    fcdr(f"{line} --out r.nc --out r.npz --out r.csv")
    for suffix in FORMATS:
        xarray.testing.assert_identical(fc.read_result(f"r{suffix}"), xarray.load_dataset("r.nc"))


def test_a_csv_file_that_a_spreadsheet_saved_is_the_same_or_refused(tmp_path):
    path, lines = tmp_path / "r.csv", (RELEASED / "sweep.csv").read_text().splitlines()
    text = io.StringIO()
    cells = [
        [a, *[""] * 6] if a[0] == "#" else a.replace(",", " ").replace(".", ",").split()
        for a in lines
    ]
    csv.writer(text, delimiter=";").writerows(cells)
    path.write_text(text.getvalue(), encoding="utf-8-sig")
    xarray.testing.assert_identical(fc.read_result(path), fc.read_result(RELEASED / "sweep.csv"))
    for changed in (lines[:-5], lines[:11] + sorted(lines[11:], key=lambda a: a.split(",")[4])):
        path.write_text("\n".join(changed))
        with pytest.raises(ValueError, match="sorted, removed or changed"):
            fc.read_result(path)


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.npz"])
def test_a_file_that_is_cut_short_is_named(name, tmp_path):
    path = Path(shutil.copy(RELEASED / name, tmp_path))
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(ValueError, match="cut short"):
        fc.read_result(path)


def test_python_solves_a_problem_file_as_the_release_did():
    path, expected = RELEASED / "problem.toml", xarray.load_dataset(RELEASED / "sweep.nc")
    runs = fc.sweep(
        lambda order: fc.read_problem(path, {"order": order, "height": 3}),
        expected.order.values,
        **fc.read_settings(path),
        ts=[0.5, 1],
    )
    np.testing.assert_allclose(runs.u, expected.u.sel(height=3), atol=1e-13)
    with pytest.raises(ValueError, match="did you mean 'height'"):
        fc.read_problem(path, {"hieght": 1})


def test_a_name_that_an_output_cannot_hold_is_refused_before_the_solve(fcdr, compilations):
    Path("p.toml").write_text('[parameters]\n"α" = 1\n[problem]\norder = "α"', encoding="utf-8")
    line = "sweep p.toml --nx 8 --nt 2 --vary α=0.5,1"
    assert "s.nc cannot hold an array named α" in fcdr(f"{line} --out s.nc --out s.npz", fails=True)
    assert not [c for c in compilations if "march" in str(c)]
    assert "not writable" in fcdr(f"{line} --out {'s' * 300}.npz", fails=True)
    fcdr(f"{line} --out s.csv --out s.npz")
    assert fc.read_result("s.csv")["α"].values.tolist() == [0.5, 1]


def test_a_result_that_no_output_took_is_rescued(fcdr, monkeypatch, capsys):
    def broken(result, path):
        raise RuntimeError("a fault in a library")

    monkeypatch.setitem(writing.WRITERS, ".nc", broken)
    assert main(f"solve {NAMED} --no-estimate --out r.nc --plot r.png".split()) == 1
    (rescued,) = Path().glob("fcdr-rescued-*.npz")
    assert str(rescued) in capsys.readouterr().err
    assert Path("r.png").exists()
    assert fc.read_result(rescued).u.shape == (3, 9)
