"""Waves and instabilities, which a march and its check could both damp to a steady state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp
from scipy.special import erfc

import fcdr_jax as fc

pytestmark = pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")

RING = {"left": fc.Periodic(), "right": fc.Periodic()}


def ring(order, offset=300.0, height=0.01, drift=0.0):
    def initial(x):
        return offset + height * jnp.sin(2 * jnp.pi * x)

    fields = {"velocity": 1.0, "diffusion": 1e-4, "source": drift, "t_final": 20.0}
    return fc.Problem(order=order, initial=initial, **fields, **RING)


def wave_on_ring(order):
    rate = 2j * np.pi + 4e-4 * np.pi**2
    return (1j * mittag_leffler(-rate * 20.0**order, order, 1.0)).imag


def ordinary(rates, start, ts, **choices):
    """Return the solution of u′ = rates(u, t), and DOP853's as [part, time]."""
    names = "xyz"[: len(start)]
    parts = {
        name: fc.Problem(order=1.0, domain=(), initial=value, t_final=ts[-1])
        for name, value in zip(names, start, strict=True)
    }

    def coupling(u, t):
        return dict(zip(names, rates([u[name] for name in names], t), strict=True))

    def truth():
        options = {"rtol": 1e-12, "atol": 1e-300}
        return solve_ivp(lambda t, u: rates(u, t), (0, ts[-1]), start, "DOP853", ts, **options).y

    return fc.solve(fc.System(parts, coupling), ts=ts, **choices), truth


def assert_right(solution, truth, rtol):
    assert solution.ok
    for u, true in zip(solution.u.values(), truth, strict=True):
        np.testing.assert_allclose(u, true, rtol=0, atol=rtol * abs(true).max())


@pytest.mark.parametrize("order", [1.0, 0.999])
def test_a_wave_on_an_offset_goes_round_a_ring(order):
    solution = fc.solve(ring(order), ts=[20.0], xs=[0.25], method=fc.Radau())
    assert solution.ok
    assert solution.u[0, 0] == pytest.approx(300 + 0.01 * wave_on_ring(order), rel=1e-6)


def predator_and_prey(u, t):
    return u[0] * (1 - u[1]), u[1] * (u[0] - 1)


@pytest.mark.parametrize(("prey", "end", "rtol"), [(1.1, 500.0, 1e-3), (1.001, 1000.0, 1e-6)])
def test_a_predator_and_its_prey_go_on_cycling(prey, end, rtol):
    solution, truth = ordinary(predator_and_prey, (prey, 1.0), [end], rtol=rtol)
    assert_right(solution, truth(), rtol)


def test_chaos_is_not_taken_for_a_fixed_point():
    def lorenz(u, t):
        return 10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]

    solution, _ = ordinary(lorenz, (1.0, 1.0, 1.0), [50.0, 100.0], rtol=1e-3)
    assert solution.status == fc.Status.INACCURATE
    solution, truth = ordinary(lorenz, (1.0, 1.0, 1.0), [5.0, 10.0], rtol=1e-3)
    assert_right(solution, truth(), 1e-3)


def brusselator(u, t):
    return 1 - 3.05 * u[0] + u[0] ** 2 * u[1], 2.05 * u[0] - u[0] ** 2 * u[1]


@pytest.mark.parametrize("departure", [1e-5, 1e-9])
def test_an_oscillation_grows_from_below_the_tolerance(departure):
    def of_departures(t, v):  # which keep the digits that DOP853 needs
        a, b = v
        gain = 2.05 * a + b + a * (2.05 * a + 2 * b + a * b)
        return gain - a, -gain

    ts, start = [600.0, 700.0, 800.0], (1 + departure - 1, 0.0)
    truth = solve_ivp(of_departures, (0, 800), start, "DOP853", ts, rtol=1e-12, atol=1e-25).y
    solution, _ = ordinary(brusselator, (1 + departure, 2.05), ts)
    assert_right(solution, truth + np.array([[1.0], [2.05]]), 1e-6)


def test_an_oscillation_grows_from_a_rounding_error():
    solution, _ = ordinary(brusselator, (1 + 2e-16, 2.05), [1600.0, 1700.0, 1800.0])
    assert not solution.ok


def test_a_decay_by_forty_decades_turns_into_growth():
    solution, truth = ordinary(lambda u, t: [(t - 14) * u[0] - u[0] ** 3], (1.0,), [0.1, 27.5, 30])
    assert_right(solution, truth(), 1e-6)


def test_errors_grow_towards_a_blow_up():
    solution, truth = ordinary(lambda u, t: [u[0] ** 2], (1.0,), [0.1, 0.5, 0.9999], rtol=1e-3)
    assert_right(solution, truth(), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [fc.Radau(), fc.Laplace()])
def test_the_error_counts_the_rounding_of_a_late_switch(method):
    start, age, x = 1.7e9, 3e-4, 0.02
    inlet = fc.Dirichlet(lambda t: jnp.where(t > start, 1.0, 0.0))
    problem = fc.Problem(order=1.0, diffusion=1.0, left=inlet, t_final=2 * start)
    solution = fc.solve(problem, ts=[start + age], xs=[x], method=method, rtol=1e-6)
    true = erfc(x / 2 / np.sqrt(start + age - start))
    assert abs(solution.u[0, 0] - true) <= solution.error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("order", "end"), [(2.0, 10.0), (1.8, 5.0)])
def test_a_pendulum_at_rest_has_the_derivative_of_its_swing(order, end):
    def angle(start):
        fields = {"initial": start, "initial_rate": 0.0, "t_final": end}
        problem = fc.Problem(
            order=order, domain=(), nonlinear=lambda u, t: -9.81 * jnp.sin(u), **fields
        )
        return fc.solve(problem, ts=[end]).u[0]

    true = mittag_leffler(-9.81 * end**order, order, 1.0).real
    assert jax.grad(angle)(0.0) == pytest.approx(true, abs=1e-5)


def fed_by_a_ring(height, speed):
    wave = fc.Problem(
        order=1.0,
        diffusion=0.0,
        velocity=speed,
        initial=lambda x: height * jnp.sin(2 * jnp.pi * x),
        **RING,
    )
    parts = {"wave": wave, "still": fc.Problem(order=1.0, diffusion=0.0, **RING)}
    system = fc.System(parts, lambda u, x, t: {"wave": 0.0, "still": 0.1 * u["wave"]})
    return sum(u.sum() for u in fc.solve(system, ts=[1.0], xs=[0.1, 0.4]).u.values())


@pytest.mark.slow
@pytest.mark.optimised
def test_a_ring_at_rest_has_the_derivative_of_its_wave_or_none():
    slope = jax.jacfwd(fed_by_a_ring)
    assert slope(0.0, 10.0) == pytest.approx(np.sin(0.2 * np.pi) + np.sin(0.8 * np.pi), abs=1e-5)
    assert np.isnan(slope(0.0, 1000.0))
