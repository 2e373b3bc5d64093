"""Families that a march and its check could both damp to a steady state. They have few outputs."""

import math

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import fcdr_jax as fc

from .case import Case, describe, log_uniform

OUTPUTS = np.array([0.83, 1.0])  # as shares of the last time


def offset_wave(rng):
    """A ripple on a large and rising level goes many times round a ring."""
    order = float(rng.choice([1.0, 0.999, rng.uniform(0.9, 1.0)]))
    offset, height = log_uniform(rng, 1, 1e3), log_uniform(rng, 1e-3, 1)
    laps, q, rise = rng.uniform(3, 30), log_uniform(rng, 1e-5, 1e-3), rng.uniform(0, 1)
    problem = fc.Problem(
        order=order,
        diffusion=q,
        velocity=laps,
        source=lambda x, t: rise * offset * t**2,
        initial=lambda x: offset + height * jnp.sin(2 * jnp.pi * x),
        left=fc.Periodic(),
        right=fc.Periodic(),
    )
    xs = np.array([0.25, rng.random()])

    def answer():
        rate = 2j * np.pi * laps + 4 * np.pi**2 * q
        wave = np.outer(mittag_leffler(-rate * OUTPUTS**order, order, 1.0), np.exp(2j * np.pi * xs))
        level = 1 + 2 * rise * OUTPUTS ** (2 + order) / math.gamma(3 + order)
        return offset * level[:, None] + height * wave.imag

    return Case(problem, OUTPUTS, xs, describe(order=order, offset=offset, laps=laps), answer)


def offset_spring(rng):
    """A mass swings a little about a far rest point, for up to a hundred periods."""
    order = float(rng.choice([2.0, 2 - log_uniform(rng, 1e-3, 0.1), rng.uniform(1, 2)]))
    offset, height = log_uniform(rng, 1, 1e3), log_uniform(rng, 1e-3, 1)
    stiffness = (2 * np.pi * log_uniform(rng, 3, 100)) ** order
    problem = fc.Problem(
        order=order,
        domain=(),
        initial=offset + height,
        initial_rate=0.0,
        nonlinear=lambda u, t: stiffness * (offset - u),
    )

    def answer():
        return offset + height * mittag_leffler(-stiffness * OUTPUTS**order, order, 1.0).real

    return Case(problem, OUTPUTS, None, describe(order=order, offset=offset, height=height), answer)


def faint_growth(rng):
    """Two parts spiral away from (1, 1), from far below the tolerance to well above it."""
    order = float(rng.choice([1.0, rng.uniform(0.9, 1), rng.uniform(1, 2)]))
    departure = 2.0 ** -int(rng.integers(14, 24))
    pole = complex(math.log(log_uniform(rng, 0.01, 1) / departure), log_uniform(rng, 10, 300))
    rate = pole**order
    a, b = rate.real, rate.imag
    parts = {
        name: fc.Problem(order=order, domain=(), initial=start, initial_rate=0.0)
        for name, start in (("x", 1 + departure), ("y", 1.0))
    }

    def spiral(u, t):
        x, y = u["x"] - 1, u["y"] - 1
        return {"x": a * x - b * y, "y": b * x + a * y}

    def answer():
        w = departure * mittag_leffler(rate * OUTPUTS**order, order, 1.0)
        return {"x": 1 + w.real, "y": 1 + w.imag}

    label = describe(order=order, departure=departure, frequency=pole.imag)
    return Case(fc.System(parts, spiral), OUTPUTS, None, label, answer)


def chaos(rng):
    """Lorenz's equations, for as long as DOP853 can follow them."""
    end, rho, start = rng.uniform(3, 15), rng.uniform(26, 35), rng.uniform(-10, 10, 3).tolist()
    parts = {
        name: fc.Problem(order=1.0, domain=(), initial=value, t_final=end)
        for name, value in zip("xyz", start, strict=True)
    }

    def rates(x, y, z):
        return {"x": 10 * (y - x), "y": x * (rho - z) - y, "z": x * y - 8 / 3 * z}

    def answer():
        def listed(t, u):
            return list(rates(*u).values())

        found = solve_ivp(listed, (0, end), start, "DOP853", end * OUTPUTS, rtol=3e-14, atol=1e-15)
        return dict(zip("xyz", found.y, strict=True))

    system = fc.System(parts, lambda u, t: rates(**u))
    return Case(system, end * OUTPUTS, None, describe(end=end, rho=rho), answer)
