"""Families with no space: fractional ordinary equations, and systems of them."""

import math

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to
from .inversion import Step, respond


def relaxation(rng):
    """u relaxes over eight decades of time, towards another level once a source comes on."""
    order, t_final = draw_order(rng), log_uniform(rng, 1e-3, 1e6)
    rate, level = up_to(rng, 0.1, 1e4) / t_final**order, rng.uniform(-2, 2)
    start = t_final * rng.uniform(0.01, 0.9)
    ts = times_after(0.0, 1e-8 * t_final, t_final)
    problem = fc.Problem(
        order=order,
        domain=(),
        reaction=rate,
        source=lambda t: jnp.where(t > start, rate * level, 0.0),
        initial=1.0,
        t_final=t_final,
    )

    def left_over(t):
        return mittag_leffler(-rate * np.maximum(t, 0) ** order, order, 1.0).real

    def answer():
        return left_over(ts) + level * (1 - left_over(ts - start))

    return Case(problem, ts, None, describe(order=order, rate=rate, t_final=t_final), answer)


def power_sink(rng):
    """u = (3/2 t^(order/2) − t⁴)² from zero, under a sink like u^(3/2) that may be stiff."""
    order, strength = draw_order(rng), up_to(rng, 1.0, 1e4)

    def root(t):
        return 1.5 * t ** (order / 2) - t**4

    def source(t):
        powers = ((1.0, 8.0), (-3.0, 4 + order / 2), (2.25, order))
        memory = sum(
            weight * math.gamma(1 + power) / math.gamma(1 + power - order) * t ** (power - order)
            for weight, power in powers
        )
        return memory + strength * root(t) ** 3

    ts = np.linspace(1 / TIMES, 1, TIMES)
    problem = fc.Problem(
        order=order, domain=(), source=source, nonlinear=lambda u, t: -strength * abs(u) ** 1.5
    )
    return Case(problem, ts, None, describe(order=order, strength=strength), lambda: root(ts) ** 2)


def oscillator(rng):
    """Two parts turn into each other and a small, stiff third follows, each at its own order."""
    names = ("a", "b", "c")
    orders = np.array([draw_order(rng) for _ in names])
    turning, damping, stiffness = up_to(rng, 1.0, 60.0), rng.uniform(0, 1), up_to(rng, 1.0, 1e6)
    share, start = log_uniform(rng, 1e-6, 1), np.array([1.0, rng.uniform(-1, 1), 0.0])
    matrix = np.array(
        [[-damping, turning, 0], [-turning, -damping, 0], [share * stiffness, 0, -stiffness]]
    )
    parts = {
        name: fc.Problem(order=float(order), domain=(), initial=float(value))
        for name, order, value in zip(names, orders, start, strict=True)
    }

    def coupling(u, t):
        return dict(zip(names, matrix @ jnp.stack([u[name] for name in names]), strict=True))

    def transfer(z):
        symbols = z[:, None, None] ** orders[:, None]
        return np.linalg.solve(symbols * np.eye(3) - matrix, symbols * start[:, None]).T[0]

    ts = np.linspace(1 / TIMES, 1, TIMES)

    def part(index):
        return respond(ts, (lambda z: transfer(z)[[index]], Step()))[:, 0]

    def answer():
        return {name: part(index) for index, name in enumerate(names)}

    label = describe(**dict(zip(names, orders, strict=True)), turning=turning, stiffness=stiffness)
    return Case(fc.System(parts, coupling), ts, None, label, answer)


def robertson(rng):
    """Robertson's stiff reactions at order 1, whose middle part stays below 1e-4."""
    names, t_final = ("a", "b", "c"), up_to(rng, 1.0, 1e5)
    slow, fast, fastest = (rate * log_uniform(rng, 0.5, 2) for rate in (0.04, 1e4, 3e7))
    start, ts = (1.0, 0.0, 0.0), times_after(0.0, 1e-4, t_final)
    parts = {
        name: fc.Problem(order=1.0, domain=(), initial=value, t_final=t_final)
        for name, value in zip(names, start, strict=True)
    }

    def rates(t, u):
        a, b, c = u
        forward, onward = slow * a - fast * b * c, fastest * b**2
        return -forward, forward - onward, onward

    def coupling(u, t):
        return dict(zip(names, rates(t, [u[name] for name in names]), strict=True))

    def answer():
        found = solve_ivp(rates, (0, t_final), start, "LSODA", ts, rtol=1e-13, atol=1e-20)
        return dict(zip(names, found.y, strict=True))

    label = describe(order=1.0, t_final=t_final, fastest=fastest)
    return Case(fc.System(parts, coupling), ts, None, label, answer)
