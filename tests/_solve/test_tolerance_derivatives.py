"""Derivatives of a solve to a tolerance, against those of answers from outside the package."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from references import decay

import fcdr_jax as fc
from fcdr_jax._jax.loops import accumulate

RTOL = 1e-7


def assert_within_100_tolerances(found, expected):
    found, expected = np.asarray(found), np.asarray(expected, float)
    np.testing.assert_allclose(found, expected, rtol=0, atol=100 * RTOL * abs(expected).max())


def outlet(method, numbers):
    """A pulse crosses a layer, and is read behind it."""
    order, start, inner, duration, t = numbers
    problem = fc.Problem(
        order=order,
        diffusion=lambda x, t: jnp.array([1.0, inner, 1.0])[
            jnp.searchsorted(jnp.array([start, 0.6]), x)
        ],
        left=fc.Dirichlet(lambda t: jnp.where(t < duration, 1.0, 0.0)),
        right=fc.Neumann(),
        t_final=2.0,
    )
    return fc.solve(problem, ts=[t], xs=[1.0], rtol=RTOL, method=method).u[0, 0]


def true_outlet(order, start, inner, duration, t):
    def after_a_step(z):
        u, flux = 1, 0
        for width, q in ((0.4, 1), (0.6 - start, inner), (start, 1)):
            k = mpmath.sqrt(z**order / q)
            cosh, sinh = mpmath.cosh(k * width), mpmath.sinh(k * width)
            u, flux = u * cosh + flux * sinh / (q * k), u * q * k * sinh + flux * cosh
        return 1 / (z * u)

    on, off = (
        mpmath.invertlaplace(after_a_step, lag, method="talbot", degree=32)
        for lag in (t, t - duration)
    )
    return on - off


def differences(function, at, step):
    at = np.array([mpmath.mpf(value) for value in at])
    steps = np.eye(len(at), dtype=int) * mpmath.mpf(step)
    return np.array([(function(at + s) - function(at - s)) / (2 * step) for s in steps])


def true_gradient(at):
    with mpmath.workdps(30):
        return differences(lambda numbers: true_outlet(*numbers), at, 1e-7)


@pytest.mark.parametrize(
    "method", [pytest.param(fc.Radau(), marks=[pytest.mark.core, pytest.mark.long]), fc.Laplace()]
)
def test_gradients_in_a_switch_and_a_layer_for_a_batch_with_a_bad_member(method):
    members = np.array(
        [
            [0.7, 0.31, 0.05, 0.4, 1.3],
            [1.0, 0.5999, 1e-3, 2e-4, 0.5],
            [0.2, 0.13, 20.0, 1.1, 1.2],
            [1.5, 0.31, 0.05, 0.4, 1.3],
        ]
    )
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(partial(outlet, method))))(members)
    for member, value, gradient in zip(members[:3], values, gradients, strict=False):
        assert value == pytest.approx(float(true_outlet(*member)), rel=RTOL)
        np.testing.assert_allclose(gradient, true_gradient(member).astype(float), rtol=100 * RTOL)
    assert np.isnan(values[3])
    assert (gradients[3] == 0).all()


@pytest.mark.slow
def test_members_that_reach_their_outputs_in_different_steps_keep_their_own_gradients():
    def total(rate):
        problem = fc.Problem(order=1, domain=(), initial=1, nonlinear=lambda u, t: -rate * u**2)
        return fc.solve(problem, ts=[0.3, 1.0]).u.sum()

    rates = np.array([0.5, 5.0, 50.0])
    found = jax.jit(jax.grad(lambda rates: jax.vmap(total)(rates).sum()))(rates)
    np.testing.assert_allclose(found, -0.3 / (1 + 0.3 * rates) ** 2 - (1 + rates) ** -2, rtol=1e-5)


@pytest.mark.parametrize("method", [fc.Radau(), fc.Laplace()], ids=["radau", "laplace"])
@pytest.mark.long
def test_hessian_in_the_order_a_layer_and_a_switch(method):
    at = np.array([0.7, 0.31, 0.05, 0.4, 1.3])
    with mpmath.workdps(30):
        expected = differences(true_gradient, at, 1e-5)
    assert_within_100_tolerances(jax.jit(jax.hessian(partial(outlet, method)))(at), expected)


def switched_sink(numbers):
    """u′ = −g u − u² until a time, and −u² after it, between closed walls."""
    until, g, other = numbers
    problem = fc.Problem(
        order=1.0,
        reaction=lambda x, t: jnp.where(t < until, g, 0.0),
        source=lambda x, t: other * (t > 1.5),
        nonlinear=lambda u, x, t: -(u**2),
        initial=1.0,
        left=fc.Neumann(),
        right=fc.Flux(0.0),
        t_final=2.0,
    )
    return fc.solve(problem, ts=[2.0], xs=[0.3], rtol=RTOL).u[0, 0]


@pytest.mark.long
def test_forward_mode_through_a_nonlinear_term_and_a_switch_that_meets_another():
    def truth(until, g):
        return 1 / ((1 + 1 / g) * jnp.exp(g * until) - 1 / g + 2 - until)

    jacobian = jax.jit(jax.jacfwd(switched_sink))
    found = jacobian(np.array([0.7, 1.0, 0.0]))
    assert_within_100_tolerances(found[:2], jax.grad(truth, (0, 1))(0.7, 1.0))
    # One jump moves off another that stays, and no single motion of their break would be right.
    assert np.isnan(jacobian(np.array([1.5, 1.0, 0.2]))[0])


@pytest.mark.slow
def test_derivatives_are_resolved_where_the_solution_is_zero():
    def middle(order, height, wave):
        problem = fc.Problem(
            order=order,
            initial=lambda x: height * jnp.sin(jnp.pi * x),
            source=lambda x, t: wave * jnp.sin(200 * t * (order == 1)) * jnp.sin(jnp.pi * x),
        )
        return fc.solve(problem, ts=[0.01, 1.0], xs=[0.5], rtol=RTOL).u[:, 0]

    jacobian, ts, rate = jax.jit(jax.jacfwd(middle, (1, 2))), np.array([0.01, 1.0]), np.pi**2
    assert_within_100_tolerances(jacobian(0.6, 0.0, 0.0)[0], decay(0.6, ts))
    forced = rate * np.sin(200 * ts) - 200 * np.cos(200 * ts) + 200 * np.exp(-rate * ts)
    assert_within_100_tolerances(jacobian(1.0, 0.0, 0.0)[1], forced / (rate**2 + 200**2))


@pytest.mark.core
@pytest.mark.parametrize("count", [0, 1, 62, 63, 64, 600, 7000])
def test_a_loop_of_traced_length_reverses_twice(count):
    def power(base, count):
        def step(n, product, _):
            return product * base, (n == count - 1).astype(int), product * base

        return accumulate(step, count, base, 2)[0][1]

    base, n = 1.0001, count + 1
    expected = n * (n - 1) * base ** (n - 2)
    assert jax.jit(jax.grad(jax.grad(power)))(base, count) == pytest.approx(expected, rel=1e-11)
