"""Manufactured solutions and studies on boxes, radial domains, systems and no space at all."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc
from experiments.tolerance.problems import cases
from fcdr_jax._analysis.forms import factors
from fcdr_jax._jax.staging import stage

SQUARE = ((0.0, 1.0), (0.0, 1.0))


def test_norms_on_any_axes_and_of_a_system():
    t, x, y = np.linspace(0, 1, 201), np.linspace(0, 1, 41), np.linspace(2, 0, 31)
    u = np.einsum("t,x,y->txy", t, np.sin(np.pi * x), 3 * np.cos(np.pi * y))
    np.testing.assert_allclose(fc.norms(u, t, x, y), [1.5**0.5, 4.5**0.5, 4.5**0.5, 3], rtol=1e-4)
    np.testing.assert_allclose(fc.norms({"a": 3 * t, "b": -4 * t}, t), [5 / 3**0.5, 5, 5, 4], 1e-4)
    with pytest.raises(ValueError, match="an axis for each"):
        fc.norms(u, t, x)


def test_manufactured_data_in_a_box_is_that_derived_by_hand():
    by_hand = cases("vortex", 3)[2].problem
    blank = by_hand.replace(
        source=0.0, right=fc.Neumann(), bottom=fc.Flux(), top=fc.Robin(by_hand.top.a, 1.0)
    )
    made = fc.manufacture(blank, exact=by_hand.left.value)

    def data(problem):
        sides = problem.right.value(1.0, 0.3, 0.6), problem.top.value(0.8, 1.0, 0.6)
        return problem.source(0.4, 0.7, 0.6), problem.bottom.value(0.2, 0.0, 0.6), *sides

    np.testing.assert_allclose(*jax.jit(lambda: (data(made), data(by_hand)))(), rtol=1e-10)


def test_manufactured_data_of_a_sphere_with_a_flux_and_a_radiating_wall():
    bead = fc.Problem(
        order=0.5,
        geometry="sphere",
        flux=lambda u, u_r, r, t: -u * u_r,
        right=fc.Flux(nonlinear=lambda u, t: -(u**4)),
    )
    made = fc.manufacture(bead, lambda r, t: t * r**2)
    r, t = np.array([0.0, 0.5]), 0.6
    by_hand = r**2 * t**0.5 / math.gamma(1.5) - 6 * t - 10 * t**2 * r**2
    np.testing.assert_allclose(jax.jit(made.source)(r, t), by_hand, rtol=1e-10)
    np.testing.assert_allclose(made.right.value(t), 2 * t + 2 * t**2 + t**4)
    assert made.left == bead.left


def test_only_sums_of_products_share_their_memory_among_the_points():
    def terms(function):
        return factors(stage(function, (), ()), jnp.asarray(0.3), jnp.asarray(0.7))

    def product(x, t):
        return -(x - t**2) * (jnp.sin(x) + jnp.exp(t)) / (x * t)

    assert len(terms(product).in_t) == 4
    np.testing.assert_allclose(np.dot(*terms(product)), product(0.3, 0.7))
    for mixed in (lambda x, t: t * jnp.sin(x - t), lambda x, t: x / (x + t)):
        with pytest.raises(ValueError, match="not separable"):
            terms(mixed)


def on_a_box(bend, wave):
    """Every call has the same form, so they share their compiled code."""

    def exact(x, y, t):
        return (1 + t + bend * t**2) * jnp.cos(wave * (x + 2 * y))

    def source(x, y, t):
        memory = t**0.4 / math.gamma(1.4) + 2 * bend * t**1.4 / math.gamma(2.4)
        return memory * jnp.cos(wave * (x + 2 * y)) + 5 * wave**2 * exact(x, y, t)

    box = fc.manufacture(fc.Problem(order=0.6, domain=SQUARE, top=fc.Neumann()), exact)
    return box.replace(source=source), exact  # which compiles sooner than a quadrature


@pytest.mark.slow
def test_the_two_level_scheme_has_order_two_less_lambda_on_a_box():
    problem, exact = on_a_box(bend=1.0, wave=0.3)
    study = fc.convergence(problem, 8, [32, 64], exact=exact)
    assert abs(study.orders.final_l2[-1] - 1.4) < 0.1


def test_a_box_has_at_least_fourth_order_in_space():
    problem, exact = on_a_box(bend=0.0, wave=2.0)  # linear in t, which leaves no error in time
    study = fc.convergence(problem, [8, 16], 64, exact=exact)
    assert min(orders[-1] for orders in study.orders) > 4


def with_no_space():
    """Return a system whose sources are derived by hand, and its solution."""
    sources = {
        "a": lambda t: 720 / math.gamma(6.5) * t**5.5 + t**6 + t**13,
        "b": lambda t: 7 * t**6,
    }
    parts = {
        "a": fc.Problem(order=0.5, domain=(), source=sources["a"]),
        "b": fc.Problem(order=1.0, domain=(), source=sources["b"], initial=1.0),
    }
    system = fc.System(parts, lambda u, t: {"a": -u["a"] * u["b"]})
    return system, lambda t: {"a": t**6, "b": 1 + t**7}


def test_a_manufactured_system_allows_for_its_coupling():
    system, exact = with_no_space()
    made = fc.manufacture(system, {"a": lambda t: exact(t)["a"], "b": lambda t: exact(t)["b"]})
    np.testing.assert_allclose(jax.jit(made.parts["a"].source)(0.8), system.parts["a"].source(0.8))
    assert made.parts["b"].initial() == 1


@pytest.mark.slow
def test_radau_has_fifth_order_on_a_system_with_no_space():
    system, exact = with_no_space()
    study = fc.convergence(system, None, [16, 32], fc.Radau(grading=1.0), exact=exact)
    print(study.table())
    assert study.orders.final_l2[-1] > 3.3
    assert "nx" not in study.table()
    estimated = fc.estimate_error(system, None, 16, fc.Radau(grading=1.0))
    assert 1 / 3 < estimated / study.errors.max_abs[0] < 3


def test_an_exact_solution_that_does_not_fit_is_refused():
    ring = fc.Problem(order=0.5, left=fc.Periodic(), right=fc.Periodic())
    system = fc.System({"a": ring, "b": ring})
    assert fc.manufacture(ring, lambda x, t: t * jnp.sin(2 * jnp.pi * x)).left == fc.Periodic()
    with pytest.raises(ValueError, match="Periodic in x"):
        fc.manufacture(ring, lambda x, t: t * jnp.sin(jnp.pi * x))
    with pytest.raises(ValueError, match=r"as f\(x, y, t\)"):
        fc.manufacture(fc.Problem(order=0.5, domain=SQUARE), lambda x, t: x * t)
    with pytest.raises(ValueError, match="the parts a, b"):
        fc.convergence(system, 8, [4, 8], fc.Radau(), exact={"a": lambda x, t: t})
    with pytest.raises(ValueError, match="only for domain="):
        fc.convergence(ring, None, [4, 8])
