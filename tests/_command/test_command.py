import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from references import decay, half_line

from fcdr_jax._results.atomic import atomically


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def large_programs(compilations):
    """Count those that were compiled since the last count, all of which must be kept."""
    names = [entry["fun_name"] for entry in compilations]
    compilations.clear()
    assert not [name for name in names if "march" in name or "_run" in name]
    return sum("kept_program" in name for name in names)


@pytest.mark.core
def test_solve_writes_the_same_numbers_to_every_format(fcdr):
    Path("decay.toml").write_text(Path("decay.toml").read_text() + "# ,=1+1;@SUM(A1)\t-2\n")
    outputs = "--out u.nc --out u.npz --out u.csv --plot u.png"
    summary = fcdr(
        f"solve decay.toml --set amplitude=2 --nx 32 --nt 32 --method radau --json {outputs}"
    )
    assert summary["ok"]
    assert summary["u"][16] == pytest.approx(2 * decay(0.5, 1.0), abs=1e-6)
    labelled, packed = xarray.load_dataset("u.nc"), np.load("u.npz")
    assert labelled.u.sel(t=1, x=0.5) == summary["u"][16]
    assert labelled.attrs["problem"] == Path("decay.toml").read_text()
    assert (labelled.attrs["format_version"], labelled.attrs["nx"]) == (1, 32)
    assert json.loads(str(packed["metadata"]))["set"] == '{"amplitude": 2.0}'
    np.testing.assert_array_equal(packed["u"], labelled.u)
    lines = Path("u.csv").read_text().splitlines()
    comments = [line for line in lines if line.startswith("#")]
    assert all(len(next(csv.reader([c], delimiter=d))) == 1 for c in comments for d in ",;\t")
    table = np.genfromtxt(lines[len(comments) :], delimiter=",", names=True)
    np.testing.assert_array_equal(table["u"], labelled.u.values.ravel())
    assert is_png("u.png")
    assert "max error" in fcdr("solve decay.toml --nx 32 --nt 32 --method radau")
    assert "max error" not in fcdr(
        "solve decay.toml --nx 32 --nt 32 --method radau --set diffusion=2"
    )


def test_sweep_labels_a_grid_and_reports_its_bad_members(fcdr):
    varied = "--vary order=0:1:5 --vary Amplitude=1,2,5"
    text = fcdr(f"sweep decay.toml {varied} --nx 32 --nt 32 --method radau --out s.nc --plot s.png")
    assert "12 OK" in text
    assert "3 of 15 members are BAD_ORDER" in text
    grid = xarray.load_dataset("s.nc")
    assert grid.u.dims == ("order", "amplitude", "level", "x")
    member = grid.sel(order=0.75, amplitude=5, x=0.5)
    np.testing.assert_allclose(member.u, 5 * decay(0.75, member.t.values), atol=1e-4)
    assert grid.u.sel(order=0).isnull().all()
    assert is_png("s.png")


@pytest.mark.parametrize("with_exact", [True, False])
def test_converge_finds_the_order_in_time(fcdr, with_exact):
    if not with_exact:
        Path("paper2.toml").write_text(Path("paper2.toml").read_text().replace("exact", "# exact"))
    grids = f"--nx 32 --nt {128 if with_exact else 64} --levels {3 if with_exact else 2}"
    summary = fcdr(f"converge paper2.toml --refine time {grids} --set order=1 --json --out c.npz")
    assert summary["estimated"] != with_exact
    assert summary["orders"]["final_l2"][0] is None
    assert summary["orders"]["final_l2"][-1] == pytest.approx(1, abs=0.05)
    assert np.load("c.npz")["nt"][0] == 32


@pytest.fixture
def pulse_data():
    t = np.linspace(0.4, 5, 24)
    truth = {"order": 0.85, "velocity": 1.2, "diffusion": 0.08}
    c = half_line(t, 1.0, **truth) - half_line(t - 1.5, 1.0, **truth)
    return truth, t, c


@pytest.mark.slow
def test_short_fit_of_a_spreadsheet_export_compares_models(fcdr, pulse_data, compilations):
    truth, t, c = pulse_data
    c = c + 1e-3 * (-1) ** np.arange(len(c))  # noise that no fourth parameter can explain
    rows = "".join(f"{a:.6f};{b:.6f}\r\n".replace(".", ",") for a, b in zip(t, c, strict=True))
    Path("c.csv").write_bytes(f"Säule 3\r\ntime;conc\r\n{rows}".encode("utf-16"))
    models = "--model mobile-immobile,caputo"
    summary = fcdr(
        f"fit c.csv --distance 1 --inlet pulse:1.5 {models} --json --out f.nc --plot f.png"
    )
    assert (summary["model"], summary["points"]) == ("caputo", 24)
    for name, value in truth.items():
        assert abs(summary["params"][name] - value) < 3 * summary["stderr"][name] < 0.05 * value
    assert "capacity" in summary["comparison"][1]["undetermined"]
    assert summary["comparison"][1]["stderr"]["capacity"] is None
    residuals = xarray.load_dataset("f.nc").residual
    assert float(np.sqrt((residuals**2).mean())) == pytest.approx(summary["rmse"])
    assert is_png("f.png")

    # A search and a screening serve both models, and then any model of a curve as long.
    assert large_programs(compilations) <= 3
    np.savetxt("later.txt", np.c_[2 * t, c])
    later = fcdr("fit later.txt --distance 2 --inlet pulse:3 --json")
    assert (later["model"], len(later["comparison"])) == ("caputo", 5)
    assert later["params"]["order"] == pytest.approx(summary["params"]["order"], rel=1e-6)
    assert large_programs(compilations) == 0


@pytest.mark.long
def test_long_fit_recovers_a_field_and_a_parameter_from_scattered_points(fcdr, compilations):
    rng = np.random.default_rng(1)
    t, x = rng.uniform(0.01, 1, 30), rng.choice([0.21, 0.5, 0.66], 30)
    rows = np.c_[x, t, 3 * decay(0.73, t) * np.sin(np.pi * x)]
    np.savetxt("d.txt", rows, header="x t u", comments="")
    line = "fit d.txt --problem decay.toml --free order,amplitude --nt 128 --method radau --json"
    summary = fcdr(f"{line} --plot d.png")
    assert summary["params"] == pytest.approx({"order": 0.73, "amplitude": 3}, rel=1e-6)
    assert summary["converged"]

    assert large_programs(compilations) > 0
    rows[:, 2] = 5 * decay(0.8, t) * np.sin(np.pi * x)
    np.savetxt("d.txt", rows, header="x t u", comments="")
    other = fcdr(f"{line} --set order=0.7")
    assert other["params"] == pytest.approx({"order": 0.8, "amplitude": 5}, rel=1e-5)
    assert large_programs(compilations) == 0


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("solve missing.toml", "cannot read missing.toml"),
        ("solve .", "cannot read"),
        ("solve decay.toml --set order=2", "order must lie in (0, 1]"),
        ("solve decay.toml --set order=0,5", "one number"),
        ("solve decay.toml --nx 10000000", "limit"),
        ("solve decay.toml --nx 50000 --nt 100000", "--ts"),
        ("solve decay.toml --method rado", "did you mean 'radau'"),
        ("solve decay.toml --ts 2", "ts = "),
        ("solve decay.toml --xs -0.5,0.5", "must lie in the domain"),
        ("solve decay.toml --out u.xlsx", "must end in"),
        ("solve decay.toml --out nowhere/u.nc", "does not exist"),
        ("solve paper2.toml --set storage=1", "Radau"),
        ("sweep paper2.toml --vary storage=1,2", "Radau"),
        ("sweep decay.toml --vary ordr=1", "did you mean 'order'"),
        ("sweep decay.toml --vary order=0:1", "START:STOP:COUNT"),
        ("sweep decay.toml --vary order=nan", "finite"),
        ("sweep decay.toml --vary order=0:1:99999999999", "limit"),
        ("sweep decay.toml --vary order=0:1:9999 --vary amplitude=0:1:9999", "limit"),
        ("sweep decay.toml --vary order=1 --vary ORDER=1", "twice"),
        ("sweep decay.toml --vary order=1 --processes 2", "--coordinator"),
        ("converge decay.toml --levels 1", "--levels"),
        ("fit d.csv", "--distance"),
        ("fit d.csv --distance 1 --inlet pulse", "pulse:DURATION"),
        ("fit d.csv --distance 1 --inlet slug --model kaputo", "did you mean 'caputo'"),
        ("fit d.csv --problem decay.toml", "--free"),
        ("fit release.csv --problem decay.toml --distance 0.5 --free initial", "one number"),
    ],
)
def test_mistakes_get_one_line(fcdr, line, words):
    assert words in fcdr(line, fails=True)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "u.csv"
    path.write_text("old")

    def write_half():
        with atomically(path) as partial:
            partial.write_text("half")
            raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match=r"u\.csv: No space"):
        write_half()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("u.csv", "old")]


NESTED = "mittag_leffler(-" * 60 + "t" + ", 0.5)" * 60
MANY = str([1] * 50_000)
SUM = "+".join(["x*t"] * 100)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (f"order = {{ orders = {MANY}, weights = {MANY} }}", "50,000 terms"),
        (f"order = 1\nexchange = {{ rates = {MANY}, capacities = {MANY} }}", "50,000 zones"),
        (f'order = 1\nsource = "{NESTED}"', "6,060 operations"),
        (f'order = 1\nmanufactured = true\nexact = "{NESTED}"', "6,060 operations"),
        (
            f'order = 1\nsource = "{SUM}"' + "".join(f"\n[parts.a{k}]" for k in range(30)),
            "5,970 op",
        ),
    ],
    ids=["terms", "zones", "nested", "manufactured", "inherited"],
)
def test_a_small_file_cannot_ask_for_a_huge_program(fcdr, lines, words):
    Path("huge.toml").write_text("[problem]\n" + lines)
    assert words in fcdr("solve huge.toml", fails=True)
