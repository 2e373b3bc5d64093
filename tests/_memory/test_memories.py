"""Several terms, densities, exchange, variable orders and orders above 1."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy import pi
from pymittagleffler import mittag_leffler
from references import orders_between
from scipy.special import gamma

import fcdr_jax as fc
from experiments.tolerance import __main__ as study
from experiments.tolerance.memories import (
    exchange_symbol,
    exponential_symbol,
    inverted,
    terms_symbol,
)
from experiments.tolerance.problems import cases
from experiments.tolerance.published import PUBLISHED

TS = np.array([0.01, 0.3, 2.0])


def relaxing(**memory):
    return fc.Problem(domain=(), reaction=1.0, initial=1.0, t_final=TS[-1], **memory)


def relaxed(symbol, pushed=lambda z: 0):
    return inverted(lambda z: (symbol(z) / z + pushed(z)) / (symbol(z) + 1), TS)


@pytest.mark.slow
@pytest.mark.parametrize("case", PUBLISHED, ids=lambda case: case.label)
def test_published_problems(case):
    outcome = study.outcome("published", case)
    assert outcome.ok
    assert outcome.multiple <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [
        pytest.param("distributed", None, marks=pytest.mark.long),
        pytest.param("porosity", fc.Radau(), marks=pytest.mark.long),
        pytest.param("wave", None, marks=pytest.mark.long),
        ("porosity", None),
        ("damped", fc.Radau()),
        ("crossing", None),
    ],
)
def test_families_of_the_study(family, method):
    for case in cases(family, 2):
        outcome = study.outcome(family, case, method)
        assert outcome.ok
        assert outcome.multiple <= 1


@pytest.mark.slow
def test_derivatives_in_every_number_of_a_density_and_a_zone():
    def solved(numbers, **choices):
        slope, low, high, rate, capacity = numbers
        order = fc.Distributed(lambda a: jnp.exp(slope * a), low, high)
        problem = relaxing(order=order, exchange=fc.Exchange([rate], [capacity]), initial_rate=0.5)
        return fc.solve(problem, ts=TS, **choices).u

    def exact(slope, low, high, rate, capacity):
        return relaxed(
            lambda z: (
                exponential_symbol(z, slope, low, high) + exchange_symbol(z, [rate], [capacity])
            ),
            lambda z: 0.5 * exponential_symbol(z, slope, 1, high) / z**2,
        )

    numbers = np.array([-1.0, 0.25, 1.4, 3.0, 0.5])
    expected = [(exact(*numbers + h) - exact(*numbers - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    for choices in ({"rtol": 1e-9, "method": fc.Laplace()}, {"nt": 200, "method": fc.Radau()}):
        found = jax.jit(jax.jacrev(lambda n, choices=choices: solved(n, **choices)))(numbers)
        np.testing.assert_allclose(found.T, expected, atol=1e-6)


@pytest.mark.long
def test_a_sweep_and_its_derivative_cross_order_one_smoothly():
    def solved(order, weight):
        problem = relaxing(order=fc.MultiTerm([order, 0.4], [1.0, weight]), initial_rate=0.0)
        return fc.solve(problem, nt=200, method=fc.Radau(), ts=TS).u

    def exact(order, weight):
        return relaxed(lambda z: terms_symbol(z, [order, 0.4], [1, weight]))

    orders = np.array([0.9, 1 - 1e-9, 1.0, 1 + 1e-9, 1.5, 2.0])
    found = jax.jit(jax.vmap(jax.jacfwd(solved, (0, 1)), (0, None)))(orders, 0.3)
    for slopes, (a, w) in zip(found, 1e-5 * np.eye(2), strict=True):
        expected = [(exact(o + a, 0.3 + w) - exact(o - a, 0.3 - w)) / 2e-5 for o in orders]
        np.testing.assert_allclose(slopes, expected, atol=2e-6)


def test_radau_converges_at_a_high_order_above_one():
    orders = np.array([1.2, 1.6, 2.0])

    def swing(order):
        return relaxing(order=order, initial_rate=1.0).replace(t_final=10.0)

    exact = [
        sum(10 ** (beta - 1) * mittag_leffler(-(10.0**a), a, beta).real for beta in (1.0, 2.0))
        for a in orders
    ]
    errors = [
        abs(fc.sweep(swing, orders, nt=nt, method=fc.Radau(), ts=[10.0]).u[:, 0] - np.array(exact))
        for nt in (24, 48)
    ]
    assert (orders_between(errors) > 4).all()


def test_densities_that_are_rough_narrow_or_unbounded():
    def density(p):
        def bump(a):
            return jnp.exp(-(((a - 0.6) / 1e-3) ** 2)) / (1e-3 * pi**0.5)

        return fc.Distributed(lambda a: p[0] * bump(a) + p[1] / jnp.sqrt(a) + p[2] * abs(a - 1 / 3))

    symbols = [
        lambda z: z**0.6 * mpmath.exp((1e-3 * mpmath.log(z)) ** 2 / 4),
        lambda z: 2 * mpmath.hyp1f1(0.5, 1.5, mpmath.log(z)),
        lambda z: (
            (2 * z + 1) / (3 * mpmath.log(z))
            - 2 / (3 * mpmath.log(z))
            + (2 * mpmath.cbrt(z) - z - 1) / mpmath.log(z) ** 2
        ),
    ]
    for weights, symbol in zip(np.eye(3), symbols, strict=True):
        solution = fc.solve(relaxing(order=density(weights)), ts=TS, rtol=1e-8)
        assert solution.ok
        np.testing.assert_allclose(solution.u, relaxed(symbol), atol=1e-8)


def test_traced_faults_get_a_status():
    def made(p):
        order = fc.MultiTerm([p[0], 0.5], [p[1], 1.0])
        zone = fc.Exchange([p[2]], [p[3]])
        return relaxing(order=order, exchange=zone, storage=lambda t: p[4] + t)

    members = np.vstack([np.ones(5), 1 + np.diag([0.2, -1.1, -1.1, -1.1, -1.1])])
    runs = fc.sweep(made, members, nt=8, method=fc.Radau(), ts=[1.0])
    assert runs.status.tolist() == [0, fc.Status.BAD_ORDER, *[fc.Status.BAD_MEMORY] * 4]
    assert np.isnan(runs.u[1:]).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fc.Problem(order=1.5), "needs initial_rate"),
        (lambda: fc.Problem(order=fc.MultiTerm([1.5], [1])), "needs initial_rate"),
        (lambda: fc.Problem(order=fc.Distributed(1.0, 0, 1.5)), "needs initial_rate"),
        (lambda: fc.Problem(order=2.1, initial_rate=0), r"in \(0, 2\]"),
        (lambda: fc.MultiTerm([0.5], [-1]), "weights of MultiTerm must not be negative"),
        (lambda: fc.MultiTerm([0.5, 1], [1]), "as many weights as orders"),
        (lambda: fc.Exchange([-1], [1]), "rates of Exchange must not be negative"),
        (lambda: fc.Exchange([1], [-1]), "capacities of Exchange must not be negative"),
        (lambda: fc.Distributed(1.0, 0.6, 0.4), "low < high"),
        (lambda: fc.solve(fc.Problem(order=fc.Distributed(1.0)), nt=8), "TwoLevel does not"),
        (lambda: fc.solve(fc.Problem(order=1.5, initial_rate=0), nt=8), "TwoLevel does not"),
        (lambda: fc.solve(fc.Problem(order=lambda x, t: t), method=fc.Laplace()), "varies in time"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("memory", "term"),
    [
        (
            {"order": fc.MultiTerm([1.7, 0.4], [2, 3]), "initial_rate": 0, "tempering": 0.5},
            lambda z: (
                2 * (z + 0.5) ** -0.3 * ((z + 0.5) * (1 / z + 6 / z**3) - 1)
                + 3 * (z + 0.5) ** -0.6 * (1 / z + 6 / z**3)
            ),
        ),
        (
            {"order": fc.Distributed(jnp.exp), "exchange": fc.Exchange([2, 1e8], [3, 1])},
            lambda z: (
                (exponential_symbol(z, 1, 0, 1) + exchange_symbol(z, [2, 1e8], [3, 1]))
                * (1 / z**2 + 6 / z**4)
            ),
        ),
    ],
)
def test_manufactured_sources_against_their_transforms(memory, term):
    made = fc.manufacture(fc.Problem(domain=(), **memory), lambda t: 1 + t + t**3)
    np.testing.assert_allclose(jax.jit(made.source)(TS), inverted(term, TS), rtol=1e-8)
    assert made.initial_rate is None or made.initial_rate() == 1


@pytest.mark.slow
def test_a_manufactured_variable_order_is_solved_on_a_named_grid():
    def order(x, t):
        return 0.3 + 0.4 * x + 0.2 * t

    def exact(x, t):
        return (1 + t**3) * x**2

    made = fc.manufacture(fc.Problem(order=order, capacity=lambda x: 1 + x), exact)
    a = order(0.5, 2.0)
    memory = 1.5 * 0.25 * 6 * 2 ** (3 - a) / gamma(4 - a)
    assert jax.jit(made.source)(0.5, 2.0) == pytest.approx(memory - 18, rel=1e-9)
    solution = fc.solve(made, 16, 16, fc.Radau(1.0), ts=[1.0])
    np.testing.assert_allclose(solution.u[0], exact(solution.x, 1.0), atol=1e-6)
