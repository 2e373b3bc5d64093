"""A part of the tolerance study, with the pass marks of the whole."""

import math

import numpy as np
import pytest
import scipy.linalg

import fcdr_jax as fc
from experiments import operators
from experiments.tolerance import __main__ as study
from experiments.tolerance.problems import ORDINARY, cases


@pytest.mark.slow
def test_the_quick_study_meets_its_marks(tmp_path):
    outcomes = study.main(["--quick", "--out", str(tmp_path)])
    multiples = np.array([o.multiple for o in outcomes if o.ok])
    assert len(multiples) >= 0.97 * len(outcomes) > 30
    assert multiples.max() <= 1
    assert all(o.true < 3 * o.reported for o in outcomes)
    by_radau = {o.family for o in outcomes if o.method == "radau"}
    assert by_radau == {"fisher", "offset_spring", "faint_growth"}
    assert (tmp_path / "tolerance.png").exists()


@pytest.mark.long
@pytest.mark.parametrize("case", ORDINARY, ids=lambda case: case.label)
def test_radau_on_ordinary_problems_that_a_default_grid_gets_wrong(case):
    outcome = study.outcome("ordinary", case, fc.Radau())
    assert outcome.ok
    assert outcome.true < outcome.reported < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("family", ["l_shape", "graph", "riesz", "schrodinger", "cahn_hilliard"])
def test_an_operator_that_a_user_brings(family):
    outcome = study.outcome(family, cases(family, 3)[-1])
    assert outcome.ok
    assert outcome.true < outcome.reported < outcome.rtol


def test_the_operators_converge_in_space_to_known_values():
    _, _, mass, stiffness = operators.l_shape(4, graded=1.5)
    slowest = scipy.linalg.eigh(stiffness.toarray(), mass.toarray(), eigvals_only=True)[0]
    assert slowest == pytest.approx(9.6397, rel=0.02)  # Fox, Henrici and Moler's
    x, riesz = operators.riesz(1.2, 255)
    steady = (1 - x**2) ** 0.6 / math.gamma(2.2)  # Getoor's
    np.testing.assert_allclose(np.linalg.solve(riesz, 1 + 0 * x), steady, atol=0.01)
