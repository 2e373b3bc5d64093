"""The command gives right answers and an error figure, with or without a [solver] table."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from paths import ROOT
from references import decay

import fcdr_jax as fc

TIMES = np.geomspace(0.01, 10, 60)
SINE = '[problem]\norder = 0.5\ndiffusion = 2\nt_final = 10\ninitial = "sin(pi*x)"\n'


def test_solve_reports_its_error_and_stores_it_in_format_two(fcdr):
    summary = fcdr("solve decay.toml --json --out u.nc --out u.npz --out u.csv")
    assert (summary["ok"], summary["rtol"], summary["format_version"]) == (True, 1e-6, 2)
    assert summary["max_error"] < summary["error"] < 1e-6
    assert summary["method"] == fcdr("solve decay.toml --method Laplace --json")["method"]
    assert summary["method"] == "laplace"
    stored = xarray.load_dataset("u.nc")
    assert (stored.attrs["format_version"], stored.attrs["rtol"]) == (2, 1e-6)
    assert stored.error == np.load("u.npz")["error"] == summary["error"]
    assert "t,x,u,status,error" in Path("u.csv").read_text()

    Path("decay.toml").write_text(Path("decay.toml").read_text() + '[solver]\nRTOL = "1e-3"')
    assert "rtol = 0.001: OK" in fcdr("solve decay.toml")
    text = fcdr("solve decay.toml --rtol 1e-15")
    assert "INACCURATE" in text
    assert "raise rtol" in text


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "radau"])
def test_the_tolerance_is_met_under_the_compilers_own_flags(tmp_path, method):
    line = f"-m fcdr_jax solve experiments/problems/decay.toml --method {method} --json"
    output = subprocess.check_output(
        [sys.executable, *line.split()],
        cwd=ROOT,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)},
    )
    summary = json.loads(output)
    assert summary["method"] == method
    assert summary["max_error"] < summary["error"] < 1e-6


@pytest.mark.long
def test_flags_win_over_the_file_and_a_named_grid_gets_an_estimate(fcdr):
    Path("decay.toml").write_text(Path("decay.toml").read_text() + "[solver]\nrtol = 1e-3")
    summary = fcdr("solve decay.toml --nx 16 --nt 16 --json")
    assert (summary["method"], summary["format_version"]) == ("two-level", 1)
    assert 1 / 3 < summary["error"] / summary["max_error"] < 3
    assert fcdr("solve decay.toml --nx 16 --nt 16 --no-estimate --json")["error"] is None
    summary = fcdr("solve paper2.toml --rtol 1e-7 --elements 4 --ts 1 --json")
    assert (summary["method"], summary["elements"]) == ("radau", 4)
    assert summary["max_error"] < summary["error"] < 1e-7


@pytest.mark.slow
def test_sweep_to_a_tolerance_into_a_store_that_resumes(fcdr):
    line = "sweep decay.toml --vary order=0.1:1:4 --ts 1 --xs 0.5 --chunk 2 --json --out"
    summary = fcdr(f"{line} s.zarr")
    stored = xarray.open_zarr("s.zarr")
    truth = [decay(order, 1.0) for order in stored.order.values]
    np.testing.assert_allclose(stored.u[:, 0, 0], truth, rtol=1e-6)
    np.testing.assert_array_equal(stored.error, summary["table"]["error"])
    assert (stored.attrs["format_version"], stored.attrs["method"]) == (3, "auto")
    names = np.array(stored.attrs["solved_by_names"].split())[stored.solved_by]
    assert names.tolist() == summary["table"]["solved_by"] == ["laplace"] * 4
    assert fcdr(f"{line} s.zarr")["solved_now"] == 0
    assert "rtol differs" in fcdr(f"{line} s.zarr --rtol 1e-4", fails=True)
    fcdr(f"{line} s.nc")
    np.testing.assert_array_equal(xarray.load_dataset("s.nc").error, stored.error)


def test_a_store_that_radau_began_to_a_tolerance_resumes_with_it(fcdr):
    line = "sweep decay.toml --vary order=0.5,0.9 --ts 1 --rtol 1e-3 --json --out s.zarr"
    assert fcdr(f"{line} --method radau")["format_version"] == 2
    summary = fcdr(line)
    assert (summary["solved_now"], summary["method"]) == (0, "radau")


def test_a_store_begun_on_the_old_default_grid_resumes_on_it(fcdr):
    line = "sweep decay.toml --vary order=0.5,0.9 --ts 1 --json --out s.zarr"
    fcdr(f"{line} --nx 64")
    summary = fcdr(line)
    assert (summary["solved_now"], summary["method"], summary["nt"]) == (0, "two-level", 256)

    def uniform(order):
        return fc.Problem(order=order, source=1.0)

    assert fc.sweep_to_zarr("p.zarr", uniform, [0.5, 0.9], 64, ts=[1.0]) == 2
    assert fc.sweep_to_zarr("p.zarr", uniform, [0.5, 0.9], ts=[1.0]) == 0


@pytest.mark.long
def test_fit_finds_the_truth_without_a_grid_and_doubts_a_coarse_one(fcdr):
    Path("sine.toml").write_text(SINE)
    np.savetxt("d.txt", np.c_[TIMES, decay(0.7, TIMES)], header="t u", comments="")
    line = "fit d.txt --problem sine.toml --free order,diffusion --distance 0.5 --json"
    summary = fcdr(line)
    assert summary["params"] == pytest.approx({"order": 0.7, "diffusion": 1.0}, rel=1e-5)
    assert (summary["converged"], summary["warnings"]) == (True, [])
    assert summary["error"] < 1e-6
    of_the_grid, of_the_residuals = fcdr(f"{line} --nx 16")["warnings"]
    assert "not well below the noise" in of_the_grid
    assert "residuals are correlated" in of_the_residuals


def test_points_series_and_flux_walls_in_a_file(fcdr):
    Path("box.toml").write_text(
        """
[parameters]
peak = 4
[problem]
order = 1
t_final = 9
initial = { point = { x = 0.3, amount = "peak / 2" } }
source = { point = { x = 1, amount = "t < 0.25" } }
left = { flux = { series = { t = [0, 1, 1.001], values = [0, "peak", 0] } } }
right = { flux = 0 }
"""
    )
    summary = fcdr("solve box.toml --ts 9 --xs 0.5 --json")
    assert summary["u"] == pytest.approx([2 + 0.25 + 2.002], rel=1e-6)


@pytest.mark.parametrize(
    ("added", "flags", "words"),
    [
        ("[solver]\nrtol = 1e-6\nnx = 8", "", "leave out nx"),
        ("[solver]\nrtol = [1e-6]", "", "one number"),
        ("[solver]\nrtol = true", "", "rtol must be a number"),
        ("", "--rtol 1e-6 --method two-level", "cannot meet a tolerance"),
        ('source = "sin(t)"', "--method laplace", "source is not made of steps"),
        ('[solver]\nmethod = "laplace"\nnt = 8', "", "always solves to a tolerance"),
        ("", "--elements 100000", "limit"),
        ("", "--rtol -1", "rtol must lie"),
        ("reaction = { point = { x = 0.5 } }", "", "only initial and source"),
        ("source = { point = { x = 0.5 } }", "--nx 8", "Point needs elements"),
        ("source = { series = { t = [0, 1] } }", "", "values = "),
        ("source = { series = { t = [1, 0], values = [1, 2] } }", "", "must increase"),
        ("source = { seris = 1 }", "", "did you mean 'series'"),
    ],
)
def test_mistakes_get_one_line(fcdr, added, flags, words):
    Path("p.toml").write_text(SINE + added)
    assert words in fcdr(f"solve p.toml {flags}", fails=True)
