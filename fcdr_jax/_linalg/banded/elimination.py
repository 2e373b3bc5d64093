"""Gaussian elimination row by row: the least work, and the fastest on a CPU."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import one_kernel
from ..._jax.shapes import Inexact, PyTree
from .bands import Bands, row_of
from .blocks import inverse, times

Factors: TypeAlias = tuple[Array, ...]
"""Each is [row, block row, block column, lane]."""


def _down_the_rows(
    row: Callable[[PyTree, Array], tuple[PyTree, PyTree]], start: PyTree, size: int
) -> tuple[Array, ...]:
    """Scan with row(the two rows above, index), which gives this row's own values and results."""

    def step(carry: PyTree, _: None) -> tuple[PyTree, PyTree]:
        index, *above = carry
        own, results = row(above, index)
        return (index + 1, own, above[0]), results

    return lax.scan(step, (jnp.zeros((), int), start, start), length=size)[1]


def _recur(near: Array, far: Array, terms: Array, *, reverse: bool) -> Array:
    """Return y with y[i] = terms[i] − near[i] y[i−1] − far[i] y[i−2]."""

    def row(last: tuple[Array, Array], entries: Factors) -> tuple[tuple[Array, Array], Array]:
        near, far, term = entries
        value = term - times(far, last[1]) - times(near, last[0])
        return (value, last[0]), value

    zero = jnp.zeros(terms.shape[1:], terms.dtype)
    return lax.scan(row, (zero, zero), (near, far, terms), reverse=reverse)[1]


def _eliminate(above: PyTree, entries: list[Array]) -> Factors:
    """Return a row's factors, given the unit upper diagonals of the two rows above it."""
    (near1, far1, *_), (near2, far2, *_) = above
    far_left, left, diagonal, right, far_right = entries
    left = left - times(far_left, near2)
    scale = inverse(diagonal - times(far_left, far2) - times(left, near1))
    return left, far_left, scale, times(scale, right - times(left, far1)), times(scale, far_right)


def _zero_block(bands: Bands) -> Array:
    _, rows, columns, _, lanes = bands.entries.shape
    return jnp.zeros((rows, columns, lanes), bands.entries.dtype)


@one_kernel
def factor(bands: Bands) -> Factors:
    """Return the two lower diagonals, the inverse pivots and the two upper diagonals."""

    def row(above: PyTree, index: Array) -> tuple[PyTree, Factors]:
        left, far_left, scale, *upper = _eliminate(above, bands.row(index))
        return upper, (times(scale, left), times(scale, far_left), scale, *upper)

    return _down_the_rows(row, [_zero_block(bands)] * 2, bands.size)


@one_kernel
def substitute(
    factors: Factors, rhs: Inexact[Array, "block 1 row lane"]
) -> Inexact[Array, "block 1 row lane"]:
    left, far_left, scale, right, far_right = factors
    terms = jax.vmap(times, (0, 2))(scale, rhs)
    forward = _recur(left, far_left, terms, reverse=False)
    return jnp.moveaxis(_recur(right, far_right, forward, reverse=True), 0, 2)


@one_kernel
def solve(
    bands: Bands, rhs: Inexact[Array, "block 1 row lane"]
) -> Inexact[Array, "block 1 row lane"]:
    """Factor and substitute in one pass, which never stores the lower diagonals."""

    def row(above: PyTree, index: Array) -> tuple[PyTree, Factors]:
        left, far_left, scale, *upper = _eliminate(above, bands.row(index))
        term = row_of(rhs, index) - times(far_left, above[1][2]) - times(left, above[0][2])
        new = (*upper, times(scale, term))
        return new, new

    zero = _zero_block(bands)
    start = (zero, zero, jnp.zeros((len(rhs), 1, rhs.shape[-1]), zero.dtype))
    return jnp.moveaxis(_recur(*_down_the_rows(row, start, bands.size), reverse=True), 0, 2)
