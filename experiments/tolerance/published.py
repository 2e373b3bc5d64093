"""Test problems from the literature on fractional ordinary equations, at rtol = 1e-8."""

from math import gamma

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler

import fcdr_jax as fc

from .case import Case
from .memories import inverted

RTOL = 1e-8


def power_source(order, t):
    return (
        40320 * t ** (8 - order) / gamma(9 - order)
        - 3 * gamma(5 + order / 2) / gamma(5 - order / 2) * t ** (4 - order / 2)
        + 9 / 4 * gamma(1 + order)
        + (1.5 * t ** (order / 2) - t**4) ** 3
    )


def power_solution(order, t):
    return (1.5 * t ** (order / 2) - t**4) ** 2


def power(order):
    ts = np.linspace(0.01, 1, 100)
    problem = fc.Problem(
        order=order,
        domain=(),
        source=lambda t: power_source(order, t),
        nonlinear=lambda y, t: -(y**1.5),
    )
    return Case(problem, ts, None, f"y^1.5 at {order}", lambda: power_solution(order, ts), RTOL)


def kink():
    def source(t):
        return t**0.3 / gamma(1.3) - 2 * jnp.maximum(t - 1, 0) ** 1.3 / gamma(2.3)

    ts = np.linspace(0.02, 2, 100)
    problem = fc.Problem(order=0.7, domain=(), source=source, t_final=2.0)
    return Case(problem, ts, None, "kink", lambda: ts - np.maximum(ts - 1, 0) ** 2, RTOL)


def from_rest():
    ts = np.linspace(0.2, 20, 100)
    fields = {"reaction": 1.0, "source": 1.0, "initial_rate": 0.0, "t_final": 20.0}

    def answer():
        return ts**1.8 * mittag_leffler(-(ts**1.8), 1.8, 2.8).real

    return Case(fc.Problem(order=1.8, domain=(), **fields), ts, None, "order 1.8", answer, RTOL)


def bagley_torvik():
    """y″ + D^1.5 y / 2 + y / 2 = 8 up to t = 1, and then 0: a plate on a spring in a fluid."""
    ts = np.array([0.5, 1.2, 3, 7, 12, 20, 30])
    problem = fc.Problem(
        order=fc.MultiTerm([2.0, 1.5], [1.0, 0.5]),
        domain=(),
        reaction=0.5,
        source=lambda t: jnp.where(t < 1, 8.0, 0.0),
        initial_rate=0.0,
        t_final=30.0,
    )

    def after_a_step(z):
        return 8 / z / (z**2 + z**1.5 / 2 + 0.5)

    def answer():
        return inverted(after_a_step, ts) - inverted(after_a_step, ts - 1)

    return Case(problem, ts, None, "Bagley–Torvik", answer, RTOL)


PUBLISHED = [power(0.3), power(0.5), power(0.9), kink(), from_rest(), bagley_torvik()]
