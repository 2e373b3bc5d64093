import jax.numpy as jnp
import numpy as np
import pytest
from references import decay

import fcdr_jax as fc


def test_norms_of_the_papers_solutions():
    t, x = np.linspace(0, 1, 801), np.linspace(0, 1, 401)
    found = fc.norms(np.outer(t**2, np.sin(np.pi * x)), t, x)
    np.testing.assert_allclose(found, [0.1**0.5, 0.5**0.5, 0.5**0.5, 1], rtol=1e-5)
    assert abs(fc.norms(np.outer(t, np.sin(x)), t, x).l2_l2 - 0.3015) < 1e-4
    with pytest.raises(ValueError, match="shape"):
        fc.norms(np.ones((3, 4)), x, t)


def test_manufactured_data_is_that_of_example_two():
    paper = fc.examples.paper2(0.66)
    made = fc.manufacture(paper.replace(source=0.0, right=fc.Neumann()), fc.examples.paper2_exact)
    x = np.array([0.2, 0.5])
    np.testing.assert_allclose(made.source(x, 0.7), paper.source(x, 0.7), rtol=1e-12)
    np.testing.assert_allclose(made.right.value(0.5), -np.pi / 4)


@pytest.mark.long
def test_study_of_a_manufactured_rough_solution_with_every_term():
    def exact(x, t):
        return (1 + t**0.7) * jnp.cos(2 * x)

    problem = fc.Problem(
        order=0.7,
        capacity=2.0,
        tempering=0.5,
        diffusion=lambda x, t: 1 + x * t,
        velocity=-1.0,
        nonlinear=lambda u, x, t: -(u**3),
        left=fc.Robin(1.0, -1.0),
    )
    study = fc.convergence(fc.manufacture(problem, exact), [16, 32], 64, fc.Radau(), exact=exact)
    assert study.errors.final_l2[-1] < 1e-5
    assert study.orders.final_l2[-1] > 3.8
    assert f"{study.errors.l2_l2[-1]:.3e}" in study.table()
    assert study.plot().axes[0].get_xlabel() == "nx"


@pytest.mark.parametrize("method", [fc.TwoLevel(), fc.Radau()], ids=["two-level", "radau"])
def test_estimated_error_is_within_a_factor_of_three(method):
    for order in (0.1, 0.5, 0.9, 1.0):
        problem = fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x))
        solution = fc.solve(problem, 16, 16, method)
        true = abs(solution.u - np.outer(decay(order, solution.t), np.sin(np.pi * solution.x)))
        assert 1 / 3 < fc.estimate_error(problem, 16, 16, method) / true.max() < 3


def test_studies_refuse_what_they_cannot_refine():
    on_nodes = fc.Problem(order=0.5, initial=np.zeros(9))
    with pytest.raises(ValueError, match="initial as a function"):
        fc.estimate_error(on_nodes, 8, 4)
    with pytest.raises(ValueError, match="two grids"):
        fc.convergence(on_nodes, 8, [8, 4])
