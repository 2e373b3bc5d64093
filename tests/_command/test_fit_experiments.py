"""Fits of a problem file to quantities, with measured ends and measured initial data."""

import re
from pathlib import Path

import numpy as np
import pytest
from paths import MEASURED, ROOT
from pymittagleffler import mittag_leffler

import fcdr_jax as fc
from experiments.synthetic_records import TRUTH
from fcdr_jax._fit.weights import fit_with_weights

PAGE = (ROOT / "docs" / "experiments.md").read_text()
COMMANDS = {name: line for line, name in re.findall(r"^fcdr (fit (\w+)\.csv.*)", PAGE, re.M)}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["release", "permeation", "chloride", "pumping", "streambed"])
def test_the_manuals_command_recovers_the_true_values(fcdr, name):
    summary = fcdr(f"{COMMANDS[name]} --json --out fit.csv")
    assert (summary["converged"], summary["warnings"]) == (True, [])
    assert summary["params"] == pytest.approx(TRUTH[name], rel=0.06)
    for key, true in TRUTH[name].items():
        assert abs(summary["params"][key] - true) < 4 * summary["stderr"][key]
    if name == "release":
        best, other = summary["comparison"]
        assert (best["model"], other["model"], other["fixed"]) == (
            "caputo",
            "classical",
            {"order": 1},
        )
        assert other["aic"] > best["aic"] + 50
    if name == "permeation":
        noise = {"flux": 0.02, "permeated": 0.1}
        assert summary["rmse_by_quantity"] == pytest.approx(noise, rel=0.4)
        stored = fc.read_result("fit.csv")
        assert (stored.attrs["format_version"], stored.attrs["measured"]) == (8, "flux permeated")
        assert stored.quantity.values.tolist() == [0] * 17 + [1] * 17


@pytest.mark.long
@pytest.mark.parametrize(("name", "quantity"), [("release", "released"), ("outflow", "flow")])
def test_a_lone_quantity_is_in_the_one_column_of_readings(fcdr, name, quantity):
    data, problem = (MEASURED / f"{name}.{suffix}" for suffix in ("csv", "toml"))
    summary = fcdr(f"fit {data} --problem {problem} --observe {quantity} --free diffusion --json")
    assert summary["params"]["diffusion"] == pytest.approx(0.01, rel=1e-3)


TWO_SENSORS = """
[parameters]
level = 14.5
[problem]
order = 1
diffusion = 0.005
velocity = 0.001
left = { dirichlet = { series = { column = "upper", smooth = true } } }
right = { neumann = 0 }
initial = "level"
t_final = 240
"""


@pytest.mark.long
def test_daily_heat_at_two_depths(fcdr):
    Path("p.toml").write_text(TWO_SENSORS)
    flags = "--distance 0.1 --window 48: --free diffusion,velocity,level --json"
    summary = fcdr(f"fit {MEASURED / 'daily_heat.csv'} --problem p.toml {flags}")
    true = {"diffusion": 0.0025, "velocity": 0.004, "level": 14}
    assert summary["params"] == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize("flags", ["", "--background fit", "--background fit --window 48:"])
def test_the_short_form_names_the_long_one_for_a_record_in_motion(fcdr, flags):
    line = f"fit {MEASURED / 'daily_heat.csv'} --upstream upper --value lower --distance 0.1"
    assert re.search("at rest.*--problem", fcdr(f"{line} --model classical {flags}", fails=True))


SINE = """
[problem]
order = 1
diffusion = 0.15
initial = "sin(pi * x)"
t_final = 2
[observe]
mass = { integral = 1 }
grams = "1e6 * mass"
slope = { slope = "x" }
half = { crossing = 0.5, level = 0.5 }
[solver]
method = "radau"
elements = 2
nt = 16
"""


@pytest.mark.long
def test_u_a_formula_a_slope_and_a_crossing_together(fcdr):
    t, rate = np.linspace(0.2, 2, 10), 0.1 * np.pi**2
    height, ripple = np.exp(-rate * t), 1 + 1e-3 * (-1) ** np.arange(10)
    columns = (
        np.c_[np.sin(0.3 * np.pi), 2e6 / np.pi, np.pi * np.cos(0.3 * np.pi)]
        * np.c_[height * ripple]
    )
    rows = [",".join(map(str, row)) for row in np.c_[t, columns]]
    rows[0] += f",{np.log(2) / rate}"
    Path("d.csv").write_text("\n".join(["t,c,grams,slope,t50", *rows]))
    Path("p.toml").write_text(SINE)
    flags = "--observe u=c --observe grams,slope --observe half=t50 --distance 0.3 --free diffusion"
    summary = fcdr(f"fit d.csv --problem p.toml {flags} --json --plot fit.png --out fit.nc")
    assert summary["params"]["diffusion"] == pytest.approx(0.1, rel=1e-3)
    assert (summary["points"], summary["warnings"]) == (31, [])
    assert summary["rmse_by_quantity"]["half"] < 1e-3
    stored = fc.read_result("fit.nc")
    assert np.isnan(stored.t).sum() == 1
    assert np.isnan(stored.x).sum() == 11


def test_each_quantity_gets_the_noise_that_it_shows():
    noise = np.repeat([5.0, 1e-6], 200)
    values = np.repeat([100, 0.01], 200) + noise * np.random.default_rng(0).normal(size=400)
    shape, groups = np.repeat([100, 0.01], 200), np.repeat([0, 1], 200)

    def search(sigma, _):
        return fc.fit(
            lambda p: p["k"] * shape, {"k": 2.0}, values, sigma=sigma, absolute_sigma=False
        )

    best = fit_with_weights(search, values, "none", None, groups)
    assert best.stderr["k"] == pytest.approx(1e-4 / np.sqrt(200), rel=0.15)
    assert abs(best.params["k"] - 1) < 3 * best.stderr["k"]


@pytest.mark.slow
def test_a_relaxation_starts_from_its_first_reading(fcdr):
    t = np.linspace(0, 3, 13)
    np.savetxt(
        "d.csv", np.c_[100 + t, 7 * mittag_leffler(-2 * t**0.6, 0.6, 1.0).real], delimiter=","
    )
    text = "[problem]\norder = 0.6\ndomain = []\nreaction = 1\nt_final = 3\n"
    Path("p.toml").write_text(text + 'initial = { readings = "first" }')
    line = "fit d.csv --problem p.toml --free reaction"
    assert "at t = 100, with --release" in fcdr(line, fails=True)
    assert "only fcdr fit has" in fcdr("solve p.toml", fails=True)
    summary = fcdr(f"{line} --release 100 --json")
    assert (summary["params"]["reaction"], summary["points"]) == (pytest.approx(2, rel=1e-4), 12)


INLET = """
[parameters]
gain = 2
[problem]
order = 1
t_final = 9
left = {{ dirichlet = {{ series = {} }} }}
"""


def test_a_smooth_series_keeps_the_height_of_a_wave(tmp_path):
    t, fine = np.arange(49.0), np.linspace(12, 36, 2400, endpoint=False)
    np.savetxt(tmp_path / "inlet.csv", np.c_[t, np.sin(np.pi * t / 12)], delimiter=",")
    heights = []
    for smooth in ("false", "true"):
        (tmp_path / "p.toml").write_text(
            INLET.format(f'{{ file = "inlet.csv", smooth = {smooth} }}')
        )
        series = fc.read_problem(tmp_path / "p.toml").left.value
        heights.append(2 * np.mean(np.interp(fine, t, series.values) * np.sin(np.pi * fine / 12)))
    assert heights == pytest.approx([np.sinc(1 / 24) ** 2, 1], abs=1e-4)


def test_a_series_from_a_file_of_its_own(tmp_path):
    (tmp_path / "inlet.csv").write_text("Zeit;site;c\n9:00;A;1,5\n9:00;B;7\n9:30;A;2\n9:30;A;3\n")
    keys = 'file = "inlet.csv", where = { site = "A" }, release = 09:00:00, time_unit = "h"'
    (tmp_path / "p.toml").write_text(INLET.format(f'{{ {keys}, scale = "gain" }}'))
    series = fc.read_problem(tmp_path / "p.toml", {"gain": 10}).left.value
    assert (series.t.tolist(), series.values.tolist()) == ([0, 0.5], [15, 25])


@pytest.mark.parametrize(
    ("series", "line", "message"),
    [
        ('{ column = "c" }', "solve p.toml", "only fcdr fit has; add a file"),
        ('{ column = "inlet" }', "", "series of left: .*no column 'inlet'"),
        ('{ file = "none.csv" }', "", "cannot read"),
        ('{ file = "inlet.csv", where = 3 }', "", "where must be"),
        ('{ file = "inlet.csv", values = [1] }', "", "values"),
        ('{ file = "inlet.csv" }', "", "in min, and the data in h; give --time-unit h"),
        ('{ file = "inlet.csv" }', "solve p.toml --out inlet.csv", "would overwrite the input"),
        (
            '{ column = "c" }',
            "fit d.csv --problem p.toml --value c --distance 0 --free order",
            "on an end",
        ),
    ],
)
def test_refusals_of_a_series(fcdr, series, line, message):
    Path("inlet.csv").write_text("t (min),c\n0,1\n600,2\n")
    Path("d.csv").write_text("t (h),c\n0,1\n1,2\n")
    Path("p.toml").write_text(INLET.format(series))
    line = line or "fit d.csv --problem p.toml --distance 0.5 --free order"
    assert re.search(message, fcdr(line, fails=True))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--observe flx --free diffusion", "did you mean 'flux'"),
        ("--observe flux --observe flux=2 --free diffusion", "twice"),
        ("--observe flux --distance 0.01 --free diffusion", "has no position"),
        ("--observe flux,permeated --sigma 0.1 --free diffusion", "--sigma-column A,B"),
        ("--observe flux,permeated --sigma-column 2 --free diffusion", "a column for each"),
        ("--observe flux --model two-region", "takes classical and caputo"),
        ("--observe flux --model classical", "nothing to fit"),
        ("--observe flux", "needs --free"),
    ],
)
def test_refusals_of_quantities(fcdr, flags, message):
    assert message in fcdr(f"fit permeation.csv --problem permeation.toml {flags}", fails=True)


def test_models_need_an_order_that_they_can_set(fcdr):
    Path("p.toml").write_text(
        Path("chloride.toml").read_text().replace("order = 1", 'order = "surface"')
    )
    assert "written as a number" in fcdr(
        "fit chloride.csv --problem p.toml --model caputo", fails=True
    )
