"""Families in two dimensions that do not separate. Their sources are derived by hand."""

import math

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .case import Case, describe, draw_order, log_uniform, times_after, up_to

SQUARE = ((0.0, 1.0), (0.0, 1.0))


def vortex(rng):
    """u = 2 + t^order cos(kx + my) + t² exp(−r² / width²), in a flow that turns about the centre.

    The coefficients vary in x, y and t, and each side has another kind of condition.
    """
    order, k, m = draw_order(rng), rng.uniform(2, 8), rng.uniform(2, 8)
    x0, y0, width = rng.uniform(0.3, 0.7), rng.uniform(0.3, 0.7), log_uniform(rng, 0.1, 0.3)
    q, peclet = log_uniform(rng, 0.02, 1), up_to(rng, 3.0, 100.0)
    g, frequency, biot = rng.uniform(0, 3), rng.uniform(1, 6), log_uniform(rng, 0.3, 30)

    def spot(x, y, xp=jnp):
        return xp.exp(-((x - x0) ** 2 + (y - y0) ** 2) / width**2)

    def exact(x, y, t, xp=jnp):
        return 2 + t**order * xp.cos(k * x + m * y) + t**2 * spot(x, y, xp)

    def slopes(x, y, t):
        ripple, hump = -(t**order) * jnp.sin(k * x + m * y), -2 * t**2 * spot(x, y) / width**2
        return k * ripple + (x - x0) * hump, m * ripple + (y - y0) * hump

    def diffusion(x, y, t):
        return q * (1 + 0.8 * jnp.sin(5 * x * y - frequency * t))

    def px(x, y, t):
        return peclet * q * (1 + t) / 2 * (0.5 - y)

    def py(x, y, t):
        return peclet * q * (1 + t) / 2 * (x - 0.5)

    def reaction(x, y, t):
        return g * (x * y + t)

    def source(x, y, t):
        ripple, (u_x, u_y) = jnp.cos(k * x + m * y), slopes(x, y, t)
        memory = math.gamma(1 + order) * ripple
        memory += 2 * t ** (2 - order) * spot(x, y) / math.gamma(3 - order)
        bend = 4 * (((x - x0) ** 2 + (y - y0) ** 2) / width**2 - 1) / width**2
        laplacian = t**2 * bend * spot(x, y) - (k**2 + m**2) * t**order * ripple
        swing = 4 * q * jnp.cos(5 * x * y - frequency * t)  # ∇q = swing · (y, x)
        carried = (px(x, y, t) - swing * y) * u_x + (py(x, y, t) - swing * x) * u_y
        return (
            memory + carried - diffusion(x, y, t) * laplacian + reaction(x, y, t) * exact(x, y, t)
        )

    def inflow(x, y, t):
        return py(x, y, t) * exact(x, y, t) - diffusion(x, y, t) * slopes(x, y, t)[1]

    ts = times_after(0.0, log_uniform(rng, 1e-5, 0.05), 1.0)
    points = np.array([(x0, y0), (1.0, 1.0), (rng.random(), 0.0), rng.random(2), rng.random(2)])
    problem = fc.Problem(
        order=order,
        domain=SQUARE,
        diffusion=diffusion,
        velocity=(px, py),
        reaction=reaction,
        source=source,
        initial=2.0,
        left=fc.Dirichlet(exact),
        right=fc.Neumann(lambda x, y, t: slopes(x, y, t)[0]),
        bottom=fc.Flux(inflow),
        top=fc.Robin(biot, 1.0, lambda x, y, t: biot * exact(x, y, t) + slopes(x, y, t)[1]),
    )
    label = describe(order=order, q=q, peclet=peclet, width=width)
    return Case(problem, ts, None, label, lambda: exact(*points.T, ts[:, None], np), points=points)


def allen_cahn(rng):
    """u = (1 + t^order) tanh(steepness · sin 2πx · sin 2πy) / 2 on a periodic square."""
    order, q, rate = draw_order(rng), log_uniform(rng, 0.01, 0.1), log_uniform(rng, 0.3, 1)
    steepness, wave = rng.uniform(0.5, 2), 2 * np.pi

    def cells(x, y, xp=jnp):
        return steepness * xp.sin(wave * x) * xp.sin(wave * y)

    def exact(x, y, t, xp=jnp):
        return (1 + t**order) * xp.tanh(cells(x, y, xp)) / 2

    def separation(u, x, y, t):
        return rate * (u - u**3)

    def source(x, y, t):
        inner = cells(x, y)
        shape = jnp.tanh(inner)
        sines = jnp.sin(wave * x) ** 2 + jnp.sin(wave * y) ** 2
        slope_squared = wave**2 * (steepness**2 * sines - 2 * inner**2)
        laplacian = -2 * (1 - shape**2) * (wave**2 * inner + shape * slope_squared)
        linear = math.gamma(1 + order) * shape - q * (1 + t**order) * laplacian
        return linear / 2 - separation(exact(x, y, t), x, y, t)

    ts = times_after(0.0, log_uniform(rng, 1e-4, 0.05), 1.0)
    points = np.array([(0.25, 0.75), (1.0, rng.random()), rng.random(2), rng.random(2)])
    problem = fc.Problem(
        order=order,
        domain=SQUARE,
        diffusion=q,
        nonlinear=separation,
        source=source,
        initial=lambda x, y: jnp.tanh(cells(x, y)) / 2,
        **dict.fromkeys(("left", "right", "bottom", "top"), fc.Periodic()),
    )
    label = describe(order=order, q=q, rate=rate, steepness=steepness)
    return Case(problem, ts, None, label, lambda: exact(*points.T, ts[:, None], np), points=points)
