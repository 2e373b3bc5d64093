"""Waves and instabilities, which a march and its check could both damp to a steady state."""

import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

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
