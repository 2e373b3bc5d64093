"""Families on boxes and rings, answered by eigenfunctions that decay by Mittag-Leffler's law."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.optimize import brentq
from scipy.special import ive, j0, j1, jn_zeros

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to

_REACH = 4  # a Gaussian of width w has no weight above exp(−39) beyond mode _REACH / w


class Modes(NamedTuple):
    """The terms of the initial data along one axis, and the eigenvalue of each."""

    rates: np.ndarray  # [mode]
    terms: np.ndarray  # [mode, station]


def product_series(order, ts, *axes: Modes) -> np.ndarray:
    """Return u[time, *stations] from initial data that are a product over the axes."""
    rates = functools.reduce(np.add.outer, (axis.rates for axis in axes))
    u = mittag_leffler(-np.multiply.outer(ts**order, rates), order, 1.0)
    for axis in axes:
        u = np.tensordot(u, axis.terms, (1, 0))
    return u.real


def leaky_waves(biot: float, count: int) -> np.ndarray:
    """Return the first k for which sin kx has biot · u + u_x = 0 at x = 1."""

    def mismatch(k):
        return biot * np.sin(k) + k * np.cos(k)

    return np.array(
        [brentq(mismatch, (n + 0.5) * np.pi, (n + 1) * np.pi, xtol=1e-15) for n in range(count)]
    )


def _gaussian_terms(shape, waves, squares, centre, width, stations):
    """Expand a Gaussian that is well inside its interval in sines or cosines."""
    overlaps = width * np.sqrt(np.pi) * np.exp(-((waves * width / 2) ** 2)) * shape(waves * centre)
    return (overlaps / squares)[:, None] * shape(np.outer(waves, stations))


def plate(rng):
    """A spot spreads in a rectangle with q by axis: one side held, one leaky and two closed."""
    order, height, biot = draw_order(rng), log_uniform(rng, 0.3, 3), log_uniform(rng, 0.1, 100)
    qx, g = log_uniform(rng, 0.02, 1), rng.uniform(0, 2)
    qy, width = qx * height**2 * log_uniform(rng, 0.03, 30), rng.uniform(0.04, 0.07)
    x0, y0 = rng.uniform(0.4, 0.6), height * rng.uniform(0.4, 0.6)
    ts = times_after(0.0, log_uniform(rng, 1e-4, 1e-2), 1.0)
    xs = np.array([rng.uniform(0.05, 0.3), x0 + width * rng.uniform(-1, 1), 1.0])
    ys = np.array([0.0, y0 + height * width * rng.uniform(-1, 1)])
    problem = fc.Problem(
        order=order,
        domain=((0.0, 1.0), (0.0, height)),
        diffusion=(qx, qy),
        reaction=g,
        initial=lambda x, y: jnp.exp(-((x - x0) ** 2 + ((y - y0) / height) ** 2) / width**2),
        right=fc.Robin(biot, 1.0, 0.0),
        bottom=fc.Neumann(0.0),
        top=fc.Neumann(0.0),
    )

    def answer():
        count = int(_REACH / width)
        k, m = leaky_waves(biot, count), np.pi * np.arange(count)
        along = _gaussian_terms(np.sin, k, 0.5 - np.sin(2 * k) / (4 * k), x0, width, xs)
        across = _gaussian_terms(np.cos, m, np.where(m, 0.5, 1), y0 / height, width, ys / height)
        axes = Modes(qx * k**2 + g, along), Modes(qy * (m / height) ** 2, across)
        return product_series(order, ts, *axes)

    label = describe(order=order, qx=qx, qy=qy, height=height, biot=biot, width=width)
    return Case(problem, ts, xs, label, answer, ys=ys)


def brick(rng):
    """Twenty-seven modes in three dimensions, with a flow along x and q by axis."""
    order, biot, drift = draw_order(rng), log_uniform(rng, 0.3, 30), rng.uniform(0, 2)
    qx, qy, qz = (log_uniform(rng, 0.01, 0.3) for _ in range(3))
    depth = rng.uniform(0.5, 2)
    kx, ky = np.pi * np.arange(1, 4), leaky_waves(biot, 3)
    kz = np.pi * np.arange(3) / depth
    wx, wy, wz = np.c_[np.ones(3), rng.uniform(-1, 1, (3, 2))]

    def initial(x, y, z):
        factors = wx @ jnp.sin(kx * x), wy @ jnp.sin(ky * y), wz @ jnp.cos(kz * z)
        return jnp.exp(drift * x) * factors[0] * factors[1] * factors[2]

    ts = times_after(0.0, 1e-3, 1.0)
    xs, ys = np.sort(rng.uniform(0.05, 0.95, 3)), np.array([rng.uniform(0.1, 0.9), 1.0])
    zs = depth * np.array([0.0, rng.uniform(0.1, 0.9)])
    problem = fc.Problem(
        order=order,
        domain=((0.0, 1.0), (0.0, 1.0), (0.0, depth)),
        diffusion=(qx, qy, qz),
        velocity=(2 * qx * drift, 0.0, 0.0),
        initial=initial,
        top=fc.Robin(biot, 1.0, 0.0),
        back=fc.Neumann(0.0),
        front=fc.Neumann(0.0),
    )
    axes = (
        Modes(qx * (kx**2 + drift**2), wx[:, None] * np.sin(np.outer(kx, xs)) * np.exp(drift * xs)),
        Modes(qy * ky**2, wy[:, None] * np.sin(np.outer(ky, ys))),
        Modes(qz * kz**2, wz[:, None] * np.cos(np.outer(kz, zs))),
    )
    label = describe(order=order, qx=qx, qy=qy, qz=qz, biot=biot)
    return Case(problem, ts, xs, label, lambda: product_series(order, ts, *axes), ys=ys, zs=zs)


def pellet(rng):
    """A core along the axis of a short cylinder spreads in r and z."""
    order, width, height = draw_order(rng), rng.uniform(0.05, 0.17), log_uniform(rng, 0.5, 4)
    q, second = log_uniform(rng, 0.01, 1), rng.uniform(-1, 1)
    waves, weights = np.pi * np.array([0.5, 2.5]) / height, np.array([1.0, second])
    ts = times_after(0.0, log_uniform(rng, 1e-4, 1e-2), 1.0)
    xs = np.array([0.0, width * rng.uniform(0.5, 2), rng.uniform(0.5, 0.95)])
    ys = height * np.array([0.0, rng.uniform(0.1, 0.9)])
    problem = fc.Problem(
        order=order,
        geometry="cylinder",
        domain=((0.0, 1.0), (0.0, height)),
        diffusion=q,
        initial=lambda r, z: jnp.exp(-((r / width) ** 2)) * (weights @ jnp.cos(waves * z)),
        bottom=fc.Flux(0.0),
    )

    def answer():
        k = jn_zeros(0, int(_REACH / width))
        overlaps = (width / j1(k)) ** 2 * np.exp(-((k * width / 2) ** 2))
        radial = Modes(q * k**2, overlaps[:, None] * j0(np.outer(k, xs)))
        axial = Modes(q * waves**2, weights[:, None] * np.cos(np.outer(waves, ys)))
        return product_series(order, ts, radial, axial)

    return Case(problem, ts, xs, describe(order=order, q=q, width=width), answer, ys=ys)


def ring(rng):
    """A hump is carried up to three times round a periodic axis."""
    order, peclet, sharpness = draw_order(rng), up_to(rng, 3, 1000), up_to(rng, 1, 300)
    length, laps, centre = log_uniform(rng, 0.1, 10), rng.uniform(0.5, 3), rng.random()
    p = float(rng.choice([-1, 1])) * laps * length
    q, wave = abs(p) * length / peclet, 2 * np.pi / length
    ts = np.linspace(1 / TIMES, 1, TIMES)
    xs = length * np.array([0.0, centre, rng.random(), 1.0])
    problem = fc.Problem(
        order=order,
        domain=(0.0, length),
        diffusion=q,
        velocity=p,
        initial=lambda x: jnp.exp(sharpness * (jnp.cos(wave * x - 2 * np.pi * centre) - 1)),
        left=fc.Periodic(),
        right=fc.Periodic(),
    )

    def answer():
        n = np.arange(20 + 9 * sharpness**0.5)
        k, weights = wave * n, np.where(n, 2, 1) * ive(n, sharpness)
        terms = weights[:, None] * np.exp(1j * np.outer(k, xs - centre * length))
        return product_series(order, ts, Modes(q * k**2 + 1j * p * k, terms))

    label = describe(order=order, peclet=peclet, sharpness=sharpness, laps=laps)
    return Case(problem, ts, xs, label, answer)
