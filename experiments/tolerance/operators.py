"""Families whose state is an array. Their answers are exact for the operator that is given."""

import math

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .. import operators
from .case import Case, describe, draw_order, log_uniform, times_after


def _linear(order, ts, label, stiffness, initial, mass=None, source=0.0):
    fields = {"reaction": stiffness, "capacity": 1.0 if mass is None else mass, "source": source}
    problem = fc.Problem(order=order, domain=(), initial=initial, t_final=float(ts[-1]), **fields)
    given = (order, ts, stiffness, initial, mass, source)
    return Case(problem, ts, None, label, lambda: operators.by_modes(*given))


def l_shape(rng):
    """Finite elements with 705 unknowns, up to a thousand times smaller at the corner."""
    order, graded = draw_order(rng), rng.uniform(1, 2.2)
    mesh, inner, mass, stiffness = operators.l_shape(4, graded)
    initial, ts = 1.0 * (mesh.p[0, inner] < 0), times_after(0.0, log_uniform(rng, 1e-4, 0.1), 0.5)
    return _linear(order, ts, describe(order=order, graded=graded), stiffness, initial, mass)


def graph(rng):
    """A release on one of 150 nodes, on top of a level that may be far larger."""
    order, rate, level = draw_order(rng), log_uniform(rng, 0.1, 1e3), log_uniform(rng, 1e-3, 10)
    initial = level + 1.0 * (np.arange(150) == rng.integers(150))
    label, laplacian = describe(order=order, rate=rate, level=level), operators.network(150)[2]
    return _linear(order, times_after(0.0, 1e-3, 10.0), label, rate * laplacian, initial)


def riesz(rng):
    """A derivative of fractional order in space, with a source, from rest."""
    order, power = draw_order(rng), rng.uniform(0.3, 2)
    x, stiffness = operators.riesz(power, 127)
    label, ts = describe(order=order, power=power), times_after(0.0, 1e-3, 3.0)
    return _linear(order, ts, label, stiffness, 0 * x, source=1 + x)


def schrodinger(rng):
    """A packet in a parabolic well. At order 1 nothing damps it."""
    order, shift = max(draw_order(rng), 0.3), rng.uniform(0.5, 2)
    (x, problem), ts = operators.oscillator(order, shift, 8.0), times_after(0.0, 0.3, 8.0)
    label = describe(order=order, shift=shift)
    return Case(
        problem, ts, None, label, lambda: operators.by_hermite_functions(order, shift, ts, x)
    )


def cahn_hilliard(rng):
    """A source makes u = mean + (1/5 + t^order / 2) cos x, which 48 nodes hold exactly."""
    order, mean, width = max(draw_order(rng), 0.2), rng.uniform(-0.5, 0.5), rng.uniform(0.4, 1)
    x, ts = np.linspace(0, 2 * np.pi, 48, endpoint=False), times_after(0.0, 0.01, 2.0)

    def height(t):
        return 0.2 + t**order / 2

    def source(t):
        a = height(t)
        first = math.gamma(1 + order) / 2 + a * (3 * mean**2 + 0.75 * a**2 - 1 + width**2)
        return first * jnp.cos(x) + 6 * mean * a**2 * jnp.cos(2 * x) + 2.25 * a**3 * jnp.cos(3 * x)

    def exact(t):
        return mean + height(t) * np.cos(x)

    problem = operators.cahn_hilliard(order, exact(0.0), width, 2.0, source)
    label = describe(order=order, mean=mean, width=width)
    return Case(problem, ts, None, label, lambda: exact(ts[:, None]))
