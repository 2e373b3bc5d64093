"""What products with a random vector show of a real matrix, lane by lane."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.lanes import where_lanes
from .._jax.reductions import largest_of, total_of
from .._jax.shapes import ByLane, Flags, Float, Map, Vector
from .._jax.tracing import epsilon

ROUNDINGS = 100  # of the entries, by which a matrix may miss being symmetric or semidefinite
_POWERS = 3
_MOST_ITERATIONS = 20_000
_CONVERGED = 0.85  # as a power of the rounding unit


def hashed(numbers: Array) -> Array:
    """Scramble 32-bit numbers. It compiles far sooner than `jax.random`."""
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        numbers = (numbers ^ (numbers >> 15)) * np.uint32(factor)
    return numbers


def random_vector(size: int, seed: int | Array = 0) -> Float[Array, "node 1"]:
    """Return numbers of either sign and of sizes from 1/2 to 1, from a hash of their places."""
    places = jnp.arange(1, size + 1, dtype=jnp.uint32) + size * jnp.asarray(seed, jnp.uint32)
    share = (hashed(places) >> 8).astype(float) / 2**24
    return (share - (share < 0.5))[:, None]


def spectral_radius(apply: Map, like: Vector) -> ByLane:
    """Estimate it by the power method. Taking the largest entry finds one fast row at once."""

    def power(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        image = apply(state[0])
        size = largest_of(abs(image), 0)
        return jnp.where(size > 0, image / size, 0.0), size, state[1]

    start, zero = random_vector(len(like)) + jnp.zeros(like.shape), jnp.zeros(like.shape[-1])
    _, last, before = lax.fori_loop(0, _POWERS, power, (start, zero, zero))
    # A wave passes its size to and fro between unknowns of unlike units.
    return jnp.sqrt(last) * jnp.sqrt(before)


class _Descent(NamedTuple):
    made: Array
    residual: Vector
    direction: Vector
    size: ByLane  # of the residual, squared
    is_positive: Flags


def is_semidefinite(apply: Map, scale: Vector) -> Flags:
    """Whether a symmetric matrix has no negative eigenvalue. `scale` is the size of each row.

    Conjugate gradients cannot shrink the residual along such an eigenvector unless they first
    meet a direction of negative curvature. So if they converge from a random start, there is none.
    """
    scale = jnp.where(scale > 0, scale, 1.0)

    def product(v: Array) -> Array:
        return apply(v) + ROUNDINGS * epsilon() * scale * v

    def is_open(now: _Descent) -> Array:
        return now.is_positive & (now.size > aim) & (now.made < _MOST_ITERATIONS)

    def improve(now: _Descent) -> _Descent:
        image = product(now.direction)
        curvature = total_of(now.direction * image, 0)
        residual = now.residual - now.size / curvature * image
        size = total_of(residual**2 / scale, 0)
        direction = residual / scale + size / now.size * now.direction
        new = _Descent(now.made + 1, residual, direction, size, curvature > 0)
        return where_lanes(is_open(now), new, now)

    residual = product(random_vector(len(scale)) / jnp.sqrt(scale))
    size, aim = total_of(residual**2 / scale, 0), len(scale) * epsilon() ** (2 * _CONVERGED)
    start = _Descent(jnp.zeros(size.shape, int), residual, residual / scale, size, size >= 0)
    end = lax.while_loop(lambda now: is_open(now).any(), improve, start)
    return end.is_positive & (end.size <= aim)
