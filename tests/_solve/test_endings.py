"""Hard nonlinear terms are solved as people write them, and a hopeless solve says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fcdr_jax as fc


@pytest.mark.slow
def test_a_saturating_sink_that_starts_from_zero():
    """In the steady state u is linear up to the sink, and u′²/2 = ∫ f du within it."""
    rate, half = 12.0, 5e-4

    def mismatch(u):
        return ((1 - u) / 0.8) ** 2 / 2 - rate * (u - half * np.log1p(u / half))

    problem = fc.Problem(
        order=1,
        nonlinear=lambda u, x, t: -rate * (x > 0.8) * u / (u + half),
        left=fc.Dirichlet(1.0),
        right=fc.Neumann(),
        t_final=40.0,
    )
    solution = fc.solve(problem, ts=[40.0], xs=[0.5], rtol=1e-3)
    assert solution.ok
    assert solution.u[0, 0] == pytest.approx(1 - (1 - brentq(mismatch, 0, 1)) * 0.5 / 0.8, rel=1e-4)
    assert solution.stats["steps"] < 1000


def barenblatt(x, t):
    return jnp.maximum(1 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)


@pytest.mark.long
def test_diffusion_that_vanishes_with_u():
    problem = fc.Problem(
        order=1,
        diffusion=0.0,
        flux=lambda u, u_x, x, t: -2 * u * u_x,
        initial=lambda x: barenblatt(x, 1.0),
        domain=(-8, 8),
    )
    xs = np.array([0.0, 2, 4, 6])
    solution = fc.solve(problem, ts=[1.0], xs=xs, rtol=1e-2)
    assert solution.ok
    np.testing.assert_allclose(solution.u[0], barenblatt(xs, 2.0), atol=1e-3)


def test_a_blow_up_is_reported_with_its_time():
    problem = fc.Problem(order=1, domain=(), initial=4.0, nonlinear=lambda u, t: u**2)
    with pytest.warns(fc.AccuracyWarning, match=r"passes t = 0\.25: u blows up"):
        solution = fc.solve(problem, ts=[1.0])
    assert solution.status == fc.Status.NOT_CONVERGED
    assert solution.stats["rejected"] < 100


@pytest.mark.long
def test_a_shock_is_blamed_on_the_want_of_diffusion():
    problem = fc.Problem(
        order=1,
        diffusion=0.0,
        flux=lambda u, u_x, x, t: u**2 / 2,
        initial=lambda x: jnp.sin(2 * np.pi * x),
        left=fc.Periodic(),
        right=fc.Periodic(),
    )
    with pytest.warns(fc.AccuracyWarning, match="into a shock.*some diffusion"):
        assert fc.solve(problem, ts=[1.0]).status == fc.Status.NOT_CONVERGED


@pytest.mark.long
def test_a_blow_up_that_only_errors_cause_is_overcome():
    """Ahead of a long front u is unstable, and an error of the wrong sign runs away."""
    problem = fc.Problem(
        order=1,
        domain=(0, 300),
        t_final=120.0,
        initial=lambda x: jnp.exp(-(x**2)),
        left=fc.Neumann(),
        right=fc.Neumann(),
        nonlinear=lambda u, x, t: u * (1 - u),
    )
    xs = np.array([100, 225, 229.7])
    solution = fc.solve(problem, ts=[60.0, 120.0], xs=xs, rtol=1e-3)
    assert solution.ok

    def slope(t, u):
        wide = np.pad(u, 3, "reflect")
        return np.convolve(wide, [2, -27, 270, -490, 270, -27, 2], "valid") / 180 / h**2 + u * (
            1 - u
        )

    x, h = np.linspace(0, 300, 1501, retstep=True)
    exact = solve_ivp(slope, (0, 120), np.exp(-(x**2)), t_eval=[120], rtol=1e-8, atol=1e-30).y[:, 0]
    np.testing.assert_allclose(solution.u[1], np.interp(xs, x, exact), atol=1.5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [{}, {"nt": 16, "method": fc.Radau()}], ids=["rtol", "named"])
def test_a_blow_up_warns_also_while_it_is_differentiated(grid):
    """u = start / (1 − start · t) ends at t = 1/2. Its gradient of 0 alone would look sound."""

    def end(start):
        problem = fc.Problem(order=1.0, domain=(), initial=start, nonlinear=lambda u, t: u**2)
        return fc.solve(problem, ts=[1.0], **grid).u[0]

    with pytest.warns(fc.AccuracyWarning, match="blow"):
        assert np.isnan(jax.value_and_grad(end)(2.0)[0])
