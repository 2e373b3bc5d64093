"""What products with a random vector show of a real matrix, lane by lane."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._jax.folds import largest_of, total_of
from .._jax.shapes import ByLane, Flags, Float, Vector
from .._jax.tracing import epsilon

Map = Callable[[Vector], Vector]

ROUNDINGS = 100  # of the entries, by which a matrix may miss being symmetric or semidefinite
_POWERS = 3
_MOST_ITERATIONS = 20_000
_CONVERGED = 0.85  # as a power of the rounding unit


def random_vector(size: int, seed: int | Array = 0) -> Float[Array, "node 1"]:
    """Return numbers of either sign and of sizes from 1/2 to 1, from a hash of their places."""
    mixed = jnp.arange(1, size + 1, dtype=jnp.uint32) + size * jnp.asarray(seed, jnp.uint32)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(factor)
    share = (mixed >> 8).astype(float) / 2**24
    return (share - (share < 0.5))[:, None]


def spectral_radius(apply: Map, like: Vector) -> ByLane:
    """Estimate it by the power method. Taking the largest entry finds one fast row at once."""

    def power(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = apply(state[0])
        size = largest_of(abs(image), 0)
        return jnp.where(size > 0, image / size, 0.0), jnp.maximum(state[1], size)

    start = random_vector(len(like)) + jnp.zeros(like.shape)
    return lax.fori_loop(0, _POWERS, power, (start, jnp.zeros(like.shape[-1])))[1]


def is_semidefinite(apply: Map, scale: Vector) -> Flags:
    """Whether a symmetric matrix has no negative eigenvalue. `scale` is the size of each row.

    Conjugate gradients cannot shrink the residual along such an eigenvector unless they first
    meet a direction of negative curvature. So if they converge from a random start, there is none.
    """
    scale = jnp.where(scale > 0, scale, 1.0)

    def product(v: Array) -> Array:
        return apply(v) + ROUNDINGS * epsilon() * scale * v

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        made, residual, direction, size, _ = state
        image = product(direction)
        curvature = total_of(direction * image, 0)
        residual -= size / curvature * image
        smaller = total_of(residual**2 / scale, 0)
        new = residual, residual / scale + smaller / size * direction, smaller, curvature > 0
        return made + 1, *(
            jnp.where(is_open(state), *pair) for pair in zip(new, state[1:], strict=True)
        )

    def is_open(state: tuple[Array, ...]) -> Array:
        made, *_, size, is_positive = state
        return is_positive & (size > aim) & (made < _MOST_ITERATIONS)

    residual = product(random_vector(len(scale)) / jnp.sqrt(scale))
    size, aim = (residual**2 / scale).sum(0), len(scale) * epsilon() ** (2 * _CONVERGED)
    start = jnp.zeros((), int), residual, residual / scale, size, size >= 0
    *_, size, is_positive = lax.while_loop(lambda state: is_open(state).any(), improve, start)
    return is_positive & (size <= aim)
