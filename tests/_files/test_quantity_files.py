"""Quantities in sweeps, stores, result files, problem files and the command."""

from pathlib import Path

import numpy as np
import pytest
from references import decay
from scipy.optimize import brentq

import fcdr_jax as fc

FILE = """
[parameters]
load = 2
[problem]
order = 0.6
initial = "load * sin(pi * x)"
[observe]
held = { mean = 1 }
gone = { outflow = "Left", integrated = "order" }
slope = { slope = "x" }
share = "100 * gone / load"
half = { crossing = "held", level = "load / pi" }
[solver]
method = "radau"
nx = 16
nt = 16
ts = [0.5, 1]
xs = [0, 0.25, 0.5]
"""
DIMS = {"held": ("t",), "gone": ("t",), "share": ("t",), "slope": ("t", "x"), "half": ()}


def expected(order):
    left = decay(order, [0.5, 1])
    return {
        "held": 4 / np.pi * left,
        "gone": 2 / np.pi * (1 - left),
        "share": 100 / np.pi * (1 - left),
        "slope": 2 * np.pi * np.outer(left, np.cos(np.pi * np.array([0, 0.25, 0.5]))),
        "half": brentq(lambda t: decay(order, t) - 0.5, 1e-6, 1),
    }


def assert_holds(data, order):
    for name, values in expected(order).items():
        np.testing.assert_allclose(data[name], values, rtol=5e-3, atol=1e-5)


@pytest.fixture
def file(fcdr):
    Path("a.toml").write_text(FILE)
    return "a.toml"


@pytest.mark.slow
def test_the_command_prints_writes_and_draws_them(fcdr, file):
    summary = fcdr(f"solve {file} --no-estimate --out a.nc --out a.csv --plot a.png --json")
    assert summary["format_version"] == 7
    assert summary["observed"]["half"] == pytest.approx(expected(0.6)["half"], rel=5e-3)
    for name in ("a.nc", "a.csv"):
        data = fc.read_result(name)
        assert {name: data[name].dims for name in DIMS} == DIMS
        assert_holds(data, 0.6)
    assert "half = 0.01" in fcdr(f"solve {file} --no-estimate")

    solution = fc.solve(fc.read_problem(file), **fc.read_settings(file))
    solution.save("b.npz")
    assert_holds(fc.read_result("b.npz"), 0.6)
    assert "share" in str(solution)


@pytest.mark.slow
def test_a_sweep_keeps_them_in_files_and_stores(fcdr, file):
    line = f"sweep {file} --vary order=0.5,0.9"
    assert "half" in fcdr(f"{line} --out a.csv --plot a.png")
    assert_holds(fc.read_result("a.csv").sel(order=0.9), 0.9)
    fcdr(f"{line} --out a.zarr")
    stored = fc.read_result("a.zarr")
    assert stored.slope.dims == ("member", "level", "node")
    assert_holds(stored.isel(member=0), 0.5)
    assert fcdr(f"{line} --out a.zarr --json")["solved_now"] == 0

    fcdr(f"{line} --reduce max --out b.csv --plot b.png")
    reduced = fc.read_result("b.csv")
    assert set(reduced) >= {"max", "gone", "half"}
    assert "slope" not in reduced


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a = { outlow = 1 }", "write a as one of"),
        ("a = { mean = 1, level = 2 }", "unknown key 'level'"),
        ("a = { crossing = 0.5 }", "needs a level"),
        ('a = "2 * b"', "unknown name 'b'"),
        ('a = { mean = "t" }', "cannot depend on t"),
        ('a = "t"\nb = { crossing = "a", level = 1 }', "cannot watch the formula a"),
        ("x = { mean = 1 }", "cannot use the name 'x'"),
        ("status = { mean = 1 }", "rename that quantity"),
    ],
)
def test_a_table_that_cannot_be_is_refused(fcdr, line, words):
    Path("a.toml").write_text(f"[problem]\norder = 0.5\n[observe]\n{line}\n")
    assert words in fcdr("solve a.toml --out a.nc", fails=True)
