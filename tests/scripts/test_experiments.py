"""The quick mode of each script that no other test runs."""

import importlib
import sys
from pathlib import Path

import pytest

from experiments import endurance, synthetic_records

# It imports its rivals, which the tests on the newest jax go without.
benchmark = pytest.importorskip("experiments.benchmark.__main__")
pytestmark = pytest.mark.slow
INVERSE = ("coat", "control", "density", "field", "network", "neural", "plane", "posterior")
INVERSE += ("sensors",)
FIGURES = {f"inverse.{name}": f"inverse_{name}" for name in INVERSE}
FIGURES |= {
    name: name for name in ("decays", "gallery_fields", "gallery_operators", "random_fields")
}


@pytest.mark.parametrize("script", FIGURES)
def test_a_script_draws_its_figure(script, tmp_path):
    importlib.import_module(f"experiments.{script}").main(["--quick", "--out", str(tmp_path)])
    assert (tmp_path / f"{FIGURES[script]}.png").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")  # it tries coarse grids
@pytest.mark.parametrize("part", benchmark.PARTS)
def test_a_part_of_the_benchmark_prints_figures(part, tmp_path, capsys):
    benchmark.main(["--quick", "--out", str(tmp_path), "--only", part])
    _, _, table = capsys.readouterr().out.partition(f"{benchmark.PARTS[part].__doc__}\n")
    assert any(letter.isdigit() for letter in table)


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
