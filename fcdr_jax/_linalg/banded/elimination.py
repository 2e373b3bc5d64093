"""Gaussian elimination row by row: the least work, and the fastest on a CPU."""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import one_kernel
from .bands import Bands

Factors: TypeAlias = tuple[Array, ...]


def _recur(near: Array, far: Array, terms: Array, *, reverse: bool) -> Array:
    """Return y with y[i] = terms[i] − near[i] y[i−1] − far[i] y[i−2]."""

    def row(last: tuple[Array, Array], entries: Factors) -> tuple[tuple[Array, Array], Array]:
        near, far, term = entries
        value = term - far * last[1] - near * last[0]
        return (value, last[0]), value

    zero = jnp.zeros_like(terms[0])
    return lax.scan(row, (zero, zero), (near, far, terms), reverse=reverse)[1]


def _eliminate(above: Any, entries: Bands) -> Factors:
    """Return a row's factors, given the unit upper diagonals of the two rows above it."""
    (near1, far1), (near2, far2) = above
    far_left, left, diagonal, right, far_right = entries
    left = left - far_left * near2
    inverse = 1 / (diagonal - far_left * far2 - left * near1)
    return left, far_left, inverse, (right - left * far1) * inverse, far_right * inverse


@one_kernel
def factor(bands: Bands) -> Factors:
    """Return the two lower diagonals, the inverse pivots and the two upper diagonals."""

    def row(above: Any, entries: Bands) -> tuple[Any, Factors]:
        left, far_left, inverse, *upper = _eliminate(above, entries)
        return (upper, above[0]), (left * inverse, far_left * inverse, inverse, *upper)

    zeros = [jnp.zeros_like(bands[0][0])] * 2
    return lax.scan(row, (zeros, zeros), bands)[1]


@one_kernel
def substitute(factors: Factors, rhs: Array) -> Array:
    left, far_left, inverse, right, far_right = factors
    forward = _recur(left, far_left, rhs * inverse, reverse=False)
    return _recur(right, far_right, forward, reverse=True)


@one_kernel
def solve(bands: Bands, rhs: Array) -> Array:
    """Factor and substitute in one pass, which never stores the lower diagonals."""

    def row(above: Any, entries: Bands) -> tuple[Any, Factors]:
        left, far_left, inverse, *upper = _eliminate([r[:2] for r in above], entries[:5])
        new = (*upper, (entries[5] - far_left * above[1][2] - left * above[0][2]) * inverse)
        return (new, above[0]), new

    zeros = (*[jnp.zeros_like(bands[0][0])] * 2, jnp.zeros_like(rhs[0], bands[0].dtype))
    return _recur(*lax.scan(row, (zeros, zeros), (*bands, rhs))[1], reverse=True)
