"""Families whose answers are formulas or sums of Mittag-Leffler functions."""

import math

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to


def sine_series(order, q, p, g, ts, xs, initial, source=0.0):
    """Return u on (0, 1) between zero ends, for data given as weights of exp(px/2q) sin nπx."""
    waves = np.pi * np.arange(1, len(initial) + 1)
    rates = q * waves**2 + p**2 / (4 * q) + g
    left_over = mittag_leffler(-np.outer(ts**order, rates), order, 1.0).real
    amplitudes = initial * left_over + source * (1 - left_over) / rates
    return amplitudes @ np.sin(np.outer(waves, xs)) * np.exp(p * xs / (2 * q))


def gaussian_weights(centre, width, drift):
    """Expand exp(−((x − centre) / width)²), well inside (0, 1), in exp(drift · x) sin nπx."""
    waves = np.pi * np.arange(1, 4 / width)  # the weights beyond are below exp(−39)
    exponents = 1j * waves - drift
    return (
        2 * width * np.sqrt(np.pi) * np.exp(exponents * centre + (exponents * width / 2) ** 2).imag
    )


def space_spike(rng):
    """Two smooth spikes: one in the initial data and one in the source."""
    order, peclet, width = draw_order(rng), rng.uniform(0, 10), 1e-3
    q, g = log_uniform(rng, 0.01, 1), rng.uniform(0, 2)
    released, fed = rng.uniform(0.1, 0.9), rng.uniform(0.1, 0.9)
    strength = q * log_uniform(rng, 1, 100)
    ts = times_after(0.0, log_uniform(rng, 1e-5, 1e-2), 1.0)
    xs = np.array([released + width * rng.uniform(-3, 3), fed, rng.uniform(0.05, 0.95)])
    problem = fc.Problem(
        order=order,
        diffusion=q,
        velocity=peclet * q,
        reaction=g,
        initial=lambda x: jnp.exp(-(((x - released) / width) ** 2)),
        source=lambda x, t: strength * jnp.exp(-(((x - fed) / width) ** 2)),
    )

    def answer():
        initial, source = (gaussian_weights(at, width, peclet / 2) for at in (released, fed))
        return sine_series(order, q, peclet * q, g, ts, xs, initial, strength * source)

    label = describe(order=order, peclet=peclet, released=released, fed=fed)
    return Case(problem, ts, xs, label, answer)


def growth(rng):
    """A negative reaction makes the first of three modes grow by up to exp(20)."""
    order, t_final, exponent = draw_order(rng), log_uniform(rng, 0.1, 100), up_to(rng, 1.0, 20.0)
    rate = (exponent / t_final) ** order
    q, drift = rate * log_uniform(rng, 0.003, 0.3), rng.uniform(0, 3)
    g = -rate - q * (np.pi**2 + drift**2)
    weights = [1.0, rng.uniform(-1, 1), rng.uniform(-1, 1)]

    def initial(x):
        modes = (weight * jnp.sin(n * jnp.pi * x) for n, weight in enumerate(weights, start=1))
        return jnp.exp(drift * x) * sum(modes)

    p = 2 * q * drift
    ts, xs = np.linspace(t_final / TIMES, t_final, TIMES), np.sort(rng.uniform(0.02, 0.98, 3))
    problem = fc.Problem(
        order=order, diffusion=q, velocity=p, reaction=g, initial=initial, t_final=t_final
    )
    label = describe(order=order, exponent=exponent, g=g)
    return Case(problem, ts, xs, label, lambda: sine_series(order, q, p, g, ts, xs, weights))


def fisher(rng):
    """The travelling wave of Ablowitz and Zeppetella, carried by a flow, at order 1."""
    q, rate, widths = log_uniform(rng, 0.01, 10), log_uniform(rng, 0.1, 10), up_to(rng, 10.0, 60.0)
    width = math.sqrt(6 * q / rate)
    own_speed = 5 * rate * width / 6
    p, length = own_speed * rng.uniform(-0.5, 1), widths * width
    # Errors ahead of the front grow like exp(rate · t), so the run is short enough for rounding.
    t_final = min(0.6 * length / (own_speed + p), 12 / rate)
    start, travel = length * rng.uniform(0.05, 0.3), (own_speed + p) * t_final

    def wave(x, t, xp=jnp):
        return (1 + xp.exp((x - start - (own_speed + p) * t) / width)) ** -2

    ts = np.linspace(t_final / TIMES, t_final, TIMES)
    xs = start + travel * np.array([rng.uniform(0, 0.3), rng.uniform(0.3, 0.8), 1.0])
    problem = fc.Problem(
        order=1.0,
        diffusion=q,
        velocity=p,
        nonlinear=lambda u, x, t: rate * u * (1 - u),
        initial=lambda x: wave(x, 0.0),
        left=fc.Dirichlet(lambda t: wave(0.0, t)),
        right=fc.Dirichlet(lambda t: wave(length, t)),
        domain=(0.0, length),
        t_final=t_final,
    )
    label = describe(order=1.0, widths=widths, growth=rate * t_final)
    return Case(problem, ts, xs, label, lambda: wave(xs, ts[:, None], np))


def manufactured(rng):
    """u = 2 + t^order cos kx + t² tanh((x − centre) / width) / 2, under a saturating sink.

    All three coefficients vary in x and t.
    """
    order, k, width = draw_order(rng), rng.uniform(2, 20), log_uniform(rng, 0.01, 0.3)
    centre, frequency = rng.uniform(0.2, 0.8), rng.uniform(1, 20)
    q, p, g = log_uniform(rng, 0.005, 1), rng.uniform(-2, 2), rng.uniform(0, 3)
    uptake, saturation = log_uniform(rng, 0.5, 20), log_uniform(rng, 0.01, 2)

    def exact(x, t, xp=jnp):
        return 2 + t**order * xp.cos(k * x) + t**2 * xp.tanh((x - centre) / width) / 2

    def slope(x, t):
        front = jnp.tanh((x - centre) / width)
        return -k * t**order * jnp.sin(k * x) + t**2 * (1 - front**2) / (2 * width)

    def diffusion(x, t):
        return q * (1 + 0.8 * jnp.sin(5 * x - frequency * t))

    def velocity(x, t):
        return p * (1 + x) * jnp.cos(frequency * t)

    def reaction(x, t):
        return g * (x + t)

    def sink(u, x, t):
        return -uptake * u / (saturation + u) - x * u**3

    def source(x, t):
        u, front, ripple = exact(x, t), jnp.tanh((x - centre) / width), jnp.cos(k * x)
        memory = math.gamma(1 + order) * ripple + t ** (2 - order) * front / math.gamma(3 - order)
        u_xx = -(k**2) * t**order * ripple - t**2 * front * (1 - front**2) / width**2
        q_x = 4 * q * jnp.cos(5 * x - frequency * t)
        transport = (velocity(x, t) - q_x) * slope(x, t) - diffusion(x, t) * u_xx
        return memory + transport + reaction(x, t) * u - sink(u, x, t)

    ts = times_after(0.0, log_uniform(rng, 1e-6, 0.05), 1.0)
    xs = np.array([rng.uniform(0.01, 0.2), centre + width * rng.uniform(-0.5, 0.5), 1.0])
    problem = fc.Problem(
        order=order,
        diffusion=diffusion,
        velocity=velocity,
        reaction=reaction,
        source=source,
        nonlinear=sink,
        initial=2.0,
        left=fc.Dirichlet(lambda t: exact(0.0, t)),
        right=fc.Neumann(lambda t: slope(1.0, t)),
    )
    label = describe(order=order, q=q, k=k, width=width, uptake=uptake)
    return Case(problem, ts, xs, label, lambda: exact(xs, ts[:, None], np))
