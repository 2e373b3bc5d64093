"""What each release promised: its names, its flags, and the files that it wrote."""

import enum
import inspect
import json
import re
import shutil

import numpy as np
import pytest
import xarray
import zarr
from jax.experimental import checkify
from paths import TESTS

import fcdr_jax as fc
from fcdr_jax._command.main import main

RELEASED = TESTS / "released" / "2f93b83"
SECOND = RELEASED.with_name("0ace2d6")
INTERFACE = {
    f"{name}@{folder.name}": promised
    for folder in (RELEASED, SECOND)
    for name, promised in json.loads((folder / "interface.json").read_text()).items()
}
COMMANDS = [name for name in INTERFACE if name.startswith("fcdr ")]
EXAMPLE = {"positional": ["order"], "keywords": ["order", "prescribed"], "required": ["order"]}
EXACT = {"positional": ["x", "t"], "keywords": ["x", "t"], "required": ["x", "t"]}
EXAMPLES = {"paper1": EXAMPLE, "paper2": EXAMPLE, "paper1_exact": EXACT, "paper2_exact": EXACT}

PROBLEM = str(RELEASED / "problem.toml")
SWEEP = ["sweep", PROBLEM, "--vary", "order=0.2:0.9:6", "--vary", "height=1,3", "--ts", "0.5,1"]
ROUNDING = {"rtol": 1e-11, "atol": 1e-13}


def assert_takes_the_released_calls(function, released):
    parameters = inspect.signature(function).parameters.values()
    positional = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    assert positional[: len(released["positional"])] == released["positional"]
    assert {p.name for p in named} >= set(released["keywords"])
    assert {p.name for p in named if p.default is p.empty} <= set(released["required"])


@pytest.mark.core
@pytest.mark.parametrize("name", [name for name in INTERFACE if name not in COMMANDS])
def test_names_keep_their_arguments_and_members(name):
    released, name = INTERFACE[name], name.partition("@")[0]
    found = getattr(fc, name)
    assert name in fc.__all__
    if isinstance(found, enum.EnumType):
        assert {f"{code.name}={code.value}" for code in found} >= set(released["members"])
    else:
        assert_takes_the_released_calls(found, released)
        members = {*dir(found), *getattr(found, "__dataclass_fields__", ())}
        assert members >= set(released["members"])


def test_the_names_that_have_no_signature():
    assert {"AccuracyWarning", "__version__", "examples"} <= set(fc.__all__)
    assert issubclass(fc.AccuracyWarning, UserWarning)


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_keep_their_arguments(name):
    assert name in fc.examples.__all__
    assert_takes_the_released_calls(getattr(fc.examples, name), EXAMPLES[name])


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_keep_their_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([re.split("[ @]", command)[1], "--help"])
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert set(listed) >= set(INTERFACE[command]["members"])


def read_dataset(path):
    with xarray.open_dataset(path, engine="zarr" if path.suffix == ".zarr" else "scipy") as data:
        layout = {name: (v.dims, name in data.coords) for name, v in data.variables.items()}
        return data.attrs, layout, {name: v.values for name, v in data.variables.items()}


def read_store(path):
    attributes, layout, arrays = read_dataset(path)
    for name, array in zarr.open_group(path, mode="r", zarr_format=3).arrays():
        layout[name] += (str(array.fill_value),)
    return attributes, layout, arrays


def read_npz(path):
    with np.load(path) as file:
        arrays = dict(file)
    attributes = json.loads(str(arrays.pop("metadata")))
    return attributes, attributes.pop("dims"), arrays


def read_csv(path):
    lines = path.read_text().splitlines()
    comments = [line[2:].split(": ", 1) for line in lines if line.startswith("# ")]
    header, *rows = lines[len(comments) :]
    columns = dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T, strict=True))
    return {name: json.loads(value) for name, value in comments}, header, columns


def assert_same_file(path, released, closeness=ROUNDING):
    read = {".nc": read_dataset, ".zarr": read_store, ".npz": read_npz, ".csv": read_csv}
    attributes, layout, arrays = read[path.suffix](path)
    old_attributes, old_layout, old_arrays = read[path.suffix](released)
    assert attributes.keys() >= old_attributes.keys()
    old_names = old_attributes.pop("status_names").split()
    assert attributes["status_names"].split()[: len(old_names)] == old_names
    for name in old_attributes.keys() - {"fcdr_jax_version", "jax_version", "sweep_digest"}:
        assert attributes[name] == old_attributes[name], name
    assert layout == old_layout
    assert arrays.keys() == old_arrays.keys()
    for name, values in old_arrays.items():
        if closeness is ROUNDING or name not in ("error", "cell_peclet"):  # of the solver's grid
            np.testing.assert_allclose(arrays[name], values, **closeness, strict=True, err_msg=name)


@pytest.mark.parametrize(
    ("command", "names"),
    [
        (["solve", PROBLEM], ["solve.nc"]),
        (SWEEP, ["sweep.nc", "sweep.npz", "sweep.csv"]),
        ([*SWEEP, "--chunk", "4"], ["finished.zarr"]),
    ],
    ids=["solve", "sweep", "store"],
)
def test_commands_write_the_released_files(command, names, tmp_path):
    assert main([*command, *(f"--out={tmp_path / name}" for name in names)]) == 0
    for name in names:
        assert_same_file(tmp_path / name, RELEASED / name)


COLUMN = str(SECOND / "column.toml")
COLUMNS = ["sweep", COLUMN, "--vary", "order=0.2:0.9:6", "--vary", "height=1,3"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "names", "rtol"),
    [
        (["solve", COLUMN], ["solve.nc"], 1e-6),
        (["solve", str(SECOND / "plane.toml")], ["plane.nc"], 1e-4),
        (COLUMNS, ["sweep.nc", "sweep.npz", "sweep.csv"], 1e-6),
    ],
    ids=["solve", "plane", "sweep"],
)
def test_commands_write_the_released_files_to_their_tolerance(command, names, rtol, tmp_path):
    assert main([*command, *(f"--out={tmp_path / name}" for name in names)]) == 0
    for name in names:
        assert_same_file(tmp_path / name, SECOND / name, {"rtol": rtol, "atol": rtol / 10})


@pytest.mark.slow
def test_a_released_store_to_a_tolerance_resumes(tmp_path):
    path = shutil.copytree(SECOND / "unfinished.zarr", tmp_path / "s.zarr")
    assert main([*COLUMNS, "--chunk", "4", f"--out={path}"]) == 0
    assert_same_file(path, SECOND / "finished.zarr", {"rtol": 1e-6, "atol": 1e-7})


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        *((name, name) for name in ("solve.nc", "plane.nc", "each.nc", "finished.zarr")),
        *((f"{n}.{kind}", f"{n}.nc") for n in ("saved", "sweep") for kind in ("nc", "npz", "csv")),
    ],
)
def test_the_released_results_open_whole(name, twin):
    found, (_, _, arrays) = fc.read_result(SECOND / name), read_dataset(SECOND / twin)
    assert set(found.variables) == set(arrays)
    for key, values in arrays.items():
        np.testing.assert_array_equal(found[key], values)


def test_the_unfinished_store_opens():
    *_, arrays = read_store(RELEASED / "unfinished.zarr")
    assert arrays["status"].tolist() == [0] * 4 + [-1] * 8
    assert np.isnan(arrays["u"][4:]).all()


def test_a_check_in_a_function_keeps_the_released_grid_or_refuses_a_tolerance():
    def solved(rate, **choices):
        def reaction(x, t):
            checkify.check(rate < 1.4, "too fast")
            return rate * x

        return fc.solve(fc.Problem(order=0.5, reaction=reaction, initial=1.0), **choices).u

    error, u = checkify.checkify(solved)(2.0)
    assert ("too fast" in error.get(), u.shape) == (True, (257, 65))
    with pytest.raises(ValueError, match="needs a named grid"):
        checkify.checkify(lambda rate: solved(rate, rtol=1e-6))(1.0)
