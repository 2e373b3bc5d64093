"""Cylinders, spheres, periodic axes, fluxes and nonlinear walls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import pi
from pymittagleffler import mittag_leffler
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import fcdr_jax as fc

RING = {"left": fc.Periodic(), "right": fc.Periodic()}


def decay(rates, order, ts):
    """Return E_order(−rate t^order), as [time, rate]."""
    arguments = -np.multiply.outer(np.asarray(ts) ** order, rates).astype(complex)
    return mittag_leffler(arguments.ravel(), order, 1.0).reshape(arguments.shape)


@pytest.mark.long
def test_a_release_at_or_near_the_centre_of_a_sphere():
    ts, xs, waves = np.array([0.01, 0.1]), np.array([0.0, 0.2, 0.7]), pi * np.arange(1, 80)
    for place in (0.0, 1e-3, 0.4):
        problem = fc.Problem(order=1.0, geometry="sphere", initial=fc.Point(place, 3.0))
        solution = fc.solve(problem, ts=ts, xs=xs, rtol=1e-7)
        weights = 3.0 * waves**2 / (2 * pi) * np.sinc(waves * place / pi)
        exact = np.exp(-np.outer(ts, waves**2)) * weights @ np.sinc(np.outer(waves, xs) / pi)
        assert solution.ok
        assert abs(solution.u - exact).max() <= 1e-7 * exact.max()


@pytest.mark.long
def test_a_cylinder_of_finite_length_empties_as_a_product_of_two_series():
    ts, xs, ys = np.array([0.05, 0.2]), np.array([0.0, 0.5, 0.9]), np.array([0.1, 0.5])
    problem = fc.Problem(order=1.0, geometry="cylinder", domain=((0, 1), (0, 1)), initial=1.0)
    solution = fc.solve(problem, ts=ts, xs=xs, ys=ys)
    roots, waves = jn_zeros(0, 40), pi * np.arange(1, 80, 2)
    radial = np.exp(-np.outer(ts, roots**2)) * 2 / (roots * j1(roots)) @ j0(np.outer(roots, xs))
    axial = np.exp(-np.outer(ts, waves**2)) * 4 / waves @ np.sin(np.outer(waves, ys))
    assert solution.ok
    np.testing.assert_allclose(solution.u, radial[:, :, None] * axial[:, None], atol=1e-6)


@pytest.mark.slow
def test_a_wave_goes_round_a_periodic_axis_many_times():
    ts = np.array([0.3, 4.0, 10.0])
    for order, velocity in ((1.0, 1.0), (0.97, 3.0), (0.5, -2.0)):
        problem = fc.Problem(
            order=order,
            diffusion=0.01,
            velocity=velocity,
            initial=lambda x: 1 + jnp.sin(2 * pi * x),
            t_final=10.0,
            **RING,
        )
        solution = fc.solve(problem, ts=ts, rtol=1e-7, method=fc.Laplace(), grid=fc.Elements(6))
        amplitude = decay([0.04 * pi**2 + 2j * pi * velocity], order, ts)
        exact = 1 + (amplitude * np.exp(2j * pi * solution.x)).imag
        assert solution.ok
        assert abs(solution.u - exact).max() <= 1e-7 * exact.max()


@pytest.mark.slow
def test_burgers_on_a_ring_follows_cole_and_hopf_and_keeps_its_mass():
    def exact(x, t, viscosity):
        wave = jnp.exp(-4 * pi**2 * viscosity * t)
        return 4 * pi * viscosity * wave * jnp.sin(2 * pi * x) / (1.5 + wave * jnp.cos(2 * pi * x))

    def solved(viscosity):
        problem = fc.Problem(
            order=1.0,
            diffusion=0.0,
            flux=lambda u, u_x, x, t: u**2 / 2 - viscosity * u_x,
            initial=lambda x: 1 + exact(x, 0.0, viscosity),
            **RING,
        )
        solution = fc.solve(
            problem, nt=48, method=fc.Radau(grading=1.0), grid=fc.Elements(4), ts=[0.3], xs=xs
        )
        return solution.u[0, 5], solution

    xs = np.arange(64) / 64
    (_, solution), slope = jax.jit(jax.value_and_grad(solved, has_aux=True))(0.05)
    assert solution.ok
    np.testing.assert_allclose(solution.u[0], 1 + exact(xs - 0.3, 0.3, 0.05), atol=1e-6)
    assert solution.u.mean() == pytest.approx(1.0, abs=1e-9)
    assert slope == pytest.approx(float(jax.grad(exact, 2)(xs[5] - 0.3, 0.3, 0.05)), rel=1e-4)


@pytest.mark.slow
def test_diffusion_that_depends_on_u_settles_against_a_radiating_wall():
    problem = fc.Problem(
        order=1.0,
        diffusion=0.0,
        flux=lambda u, u_x, x, t: -jnp.exp(2 * u) * u_x,
        left=fc.Dirichlet(1.0),
        right=fc.Flux(0.5, nonlinear=lambda u, t: -20 * u**4),
        t_final=40.0,
    )
    solution = fc.solve(problem, ts=[40.0], rtol=1e-6)
    # In the steady state exp(2u) / 2 is linear in x, and its slope is the flux.
    end = brentq(lambda u: (np.e**2 - np.exp(2 * u)) / 2 + 0.5 - 20 * u**4, 0, 1, xtol=1e-14)
    exact = np.log(np.e**2 + (np.exp(2 * end) - np.e**2) * solution.x) / 2
    assert solution.ok
    np.testing.assert_allclose(solution.u[0], exact, atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "choices", "words"),
    [
        ({"geometry": "spherical"}, {}, "did you mean 'sphere'"),
        ({"geometry": "sphere", "domain": (-1, 1)}, {}, "radius.*negative"),
        ({"geometry": "sphere", "left": fc.Dirichlet(1.0)}, {}, "centre.*no condition"),
        ({"geometry": "cylinder", "domain": (1, 2), **RING}, {}, "radius.*Periodic"),
        ({"geometry": "sphere", "initial": np.ones(9)}, {"nx": 8}, "node values"),
        ({"left": fc.Periodic()}, {}, "both left and right"),
        ({"top": fc.Neumann()}, {}, "no top side"),
        ({"flux": 1.0}, {}, "flux must be a function"),
        ({"flux": lambda u, x, t: u}, {}, r"flux.*f\(u, u_x, x, t\)"),
        ({"flux": lambda u, u_x, x, t: u}, {"nt": 8}, "TwoLevel does not support flux"),
        ({"flux": lambda u, u_x, x, t: u}, {"method": fc.Laplace()}, "nonlinear"),
        ({"left": fc.Flux(0, lambda u, t: u)}, {"nt": 8}, "TwoLevel.*nonlinear Flux"),
        ({"left": fc.Flux(0, lambda u: u)}, {}, r"nonlinear of left.*f\(u, t\)"),
    ],
)
def test_bad_input_is_refused_by_name(fields, choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.Problem(order=0.5, **fields), **choices)
