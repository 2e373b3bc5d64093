"""A part of the tolerance study, with the pass marks of the whole."""

import numpy as np
import pytest

import fcdr_jax as fc
from experiments.tolerance import __main__ as study
from experiments.tolerance.problems import ORDINARY


def test_the_quick_study_meets_its_marks(tmp_path):
    outcomes = study.main(["--quick", "--out", str(tmp_path)])
    multiples = np.array([o.multiple for o in outcomes if o.ok])
    assert len(multiples) >= 0.97 * len(outcomes) > 30
    assert multiples.max() <= 1
    assert all(o.true < 3 * o.reported for o in outcomes)
    by_radau = {o.family for o in outcomes if o.method == "radau"}
    assert by_radau == {"fisher", "offset_spring", "faint_growth"}
    assert (tmp_path / "tolerance.png").exists()


@pytest.mark.parametrize("case", ORDINARY, ids=lambda case: case.label)
def test_radau_on_ordinary_problems_that_a_default_grid_gets_wrong(case):
    outcome = study.outcome("ordinary", case, fc.Radau())
    assert outcome.ok
    assert outcome.true < outcome.reported < 1e-6
