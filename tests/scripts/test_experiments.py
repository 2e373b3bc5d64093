"""The quick mode of each script that no other test runs."""

import importlib
import re
import sys
from pathlib import Path

import pytest

from experiments import endurance, synthetic_records

# It imports its rivals, which the tests on the newest jax go without.
benchmark = pytest.importorskip("experiments.benchmark.__main__")
pytestmark = pytest.mark.long
INVERSE = ("coat", "control", "density", "field", "network", "neural", "plane", "posterior")
INVERSE += ("sensors",)
FIGURES = {f"inverse.{name}": f"inverse_{name}" for name in INVERSE}
FIGURES |= {
    name: name for name in ("decays", "gallery_fields", "gallery_operators", "random_fields")
}

# The errors that the parts which print some ask for in their quick runs.
ERRORS = {"sweep": 1e-11, "scripts": 1e-6, "training": 1e-3, "batch-precision": 1e-3}
ERRORS |= {"samples": 1e-3, "precision": 2e-7, "tolerance": 1e-7, "talbot": 1e-7, "splu": 1e-4}
ERRORS |= {"diffrax": 1e-3, "network": 1e-2, "finite-elements": 1e-6, "ordinary": 1e-7}


@pytest.mark.parametrize("script", FIGURES)
def test_a_script_draws_its_figure(script, tmp_path):
    importlib.import_module(f"experiments.{script}").main(["--quick", "--out", str(tmp_path)])
    assert (tmp_path / f"{FIGURES[script]}.png").stat().st_size > 10_000


def cells_under(heading, text):
    """Return the cells of every column whose heading ends so. Tables are aligned to the right."""
    cells, ends = [], []
    for line in text.splitlines():
        if found := [match.end() for match in re.finditer(rf"\b({heading})(?=  |$)", line)]:
            ends = found
        elif not re.search("script|Diffrax|py-pde|Wrote|They differ", line):  # rivals, remarks
            cells += [line[:end].rpartition(" ")[2] for end in ends]
    return [float(cell) for cell in cells if cell]


def check_figures(part, text):
    figures = [float(number) for number in re.findall(r"(?<= )\d[\d.]*(?:e-\d+)?\b", text)]
    assert len(figures) >= 3
    assert not re.search(r"\b(nan|inf)\b| -(  |$)", text.replace("loop          -", ""), re.M)
    errors = cells_under("error|ours|differ", text)
    errors += map(float, re.findall(r"(?:error|differ by) (\d[\d.]*e-\d+)", text))
    assert bool(errors) == (part in ERRORS)
    assert all(error < ERRORS[part] for error in errors)
    assert all(value > 0 for value in cells_under("speed-up|ratio|solves|OK|trips", text))


@pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")  # it tries coarse grids
@pytest.mark.parametrize("part", benchmark.PARTS)
def test_a_part_of_the_benchmark_times_right_answers(part, tmp_path, capsys):
    benchmark.main(["--quick", "--out", str(tmp_path), "--only", part])
    check_figures(part, capsys.readouterr().out.partition(f"{benchmark.PARTS[part].__doc__}\n")[2])


def test_the_readmes_curve_is_the_one_that_its_script_writes(tmp_path):
    synthetic_records.main(["--quick", "--out", str(tmp_path)])
    for name in synthetic_records.TRUTH:
        kept = Path(synthetic_records.__file__).parent / "problems" / f"{name}.csv"
        assert (tmp_path / kept.name).read_bytes() == kept.read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_endurance_run_solves_and_counts(tmp_path):
    columns = endurance.main(["--quick", "--out", str(tmp_path)])
    assert columns["OK"].tolist() == [1]
    assert 100 < columns["mappings"][0] < 65_530
