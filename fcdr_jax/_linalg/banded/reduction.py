"""Parallel cyclic reduction on pairs of rows: log₂(n/2) levels, each parallel over the rows.

Pairing the rows makes the matrix block tridiagonal. Each level removes a pair's coupling to those
one stride away and doubles the stride, until every pair stands alone. Blocks are
[block row, block column, pair, lane].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.reductions import doubling_strides
from ..._jax.shapes import Inexact, PyTree
from .bands import Bands
from .blocks import identity, inverse, times


class _Level(NamedTuple):
    """A pair's next right-hand side is own · its present one − lower · above − upper · below."""

    own: Inexact[Array, "block block pair lane"]
    lower: Inexact[Array, "block block pair lane"]
    upper: Inexact[Array, "block block pair lane"]


def _in_pairs(rows: Array) -> tuple[Array, Array]:
    """Return the even and the odd rows. A row of zeros completes the last pair."""
    rows = jnp.pad(rows, [(0, 0)] * (rows.ndim - 2) + [(0, rows.shape[-2] % 2), (0, 0)])
    return rows[..., ::2, :], rows[..., 1::2, :]


def _from_pairs(pairs: Array, size: int) -> Array:
    rows = jnp.stack(jnp.split(pairs, 2), axis=3)
    return rows.reshape(len(rows), 1, -1, rows.shape[-1])[:, :, :size]


def _neighbours(blocks: Array, stride: Array) -> tuple[Array, Array]:
    # What wraps around meets a zero coupling.
    return jnp.roll(blocks, stride, axis=2), jnp.roll(blocks, -stride, axis=2)


def _tridiagonal(bands: Bands) -> tuple[Array, _Level]:
    """Return the scale of each row, and the level that leaves a unit diagonal."""
    entries = bands.in_full()
    # With a unit diagonal the determinants cannot overflow.
    scale = 1 / jnp.where(identity(entries[2]), entries[2], 0).sum(1, keepdims=True)
    (a, b, c, d, e), (f, g, h, i, j) = _in_pairs(entries * scale)
    zero = jnp.zeros_like(a)
    h = jnp.where(identity(h), 1, h)  # also in a row that only completes a pair

    def joined(*rows: list[Array]) -> Array:
        return jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])

    own = inverse(joined([c, d], [g, h]))
    lower, upper = joined([a, b], [zero, f]), joined([e, zero], [i, j])
    return scale, _Level(own, times(own, lower), times(own, upper))


def _reduce(couplings: tuple[Array, Array], stride: Array) -> tuple[tuple[Array, Array], _Level]:
    lower, upper = couplings
    lower_above, lower_below = _neighbours(lower, stride)
    upper_above, upper_below = _neighbours(upper, stride)
    own = inverse(identity(lower) - times(lower, upper_above) - times(upper, lower_below))
    lower, upper = times(own, lower), times(own, upper)
    return (-times(lower, lower_above), -times(upper, upper_below)), _Level(own, lower, upper)


def _apply(level: _Level, pairs: Array, stride: Array) -> Array:
    above, below = _neighbours(pairs, stride)
    return times(level.own, pairs) - times(level.lower, above) - times(level.upper, below)


@jax.jit
def factor(bands: Bands) -> PyTree:
    scale, (first, lower, upper) = _tridiagonal(bands)
    return scale, first, lax.scan(_reduce, (lower, upper), doubling_strides(first.shape[2]))[1]


@jax.jit
def substitute(
    factors: PyTree, rhs: Inexact[Array, "block 1 row lane"]
) -> Inexact[Array, "block 1 row lane"]:
    scale, first, levels = factors

    def descend(pairs: Array, step: tuple[_Level, Array]) -> tuple[Array, None]:
        return _apply(step[0], pairs, step[1]), None

    # A level is so little work here that a loop's own would outweigh it.
    pairs = times(first, jnp.concatenate(_in_pairs(rhs * scale)))
    pairs = lax.scan(descend, pairs, (levels, doubling_strides(first.shape[2])), unroll=True)[0]
    return _from_pairs(pairs, rhs.shape[2])


@jax.jit
def solve(
    bands: Bands, rhs: Inexact[Array, "block 1 row lane"]
) -> Inexact[Array, "block 1 row lane"]:
    """Factor and substitute in one pass, which stores no level."""
    scale, (first, lower, upper) = _tridiagonal(bands)

    def descend(state: PyTree, stride: Array) -> tuple[PyTree, None]:
        couplings, level = _reduce(state[0], stride)
        return (couplings, _apply(level, state[1], stride)), None

    start = ((lower, upper), times(first, jnp.concatenate(_in_pairs(rhs * scale))))
    return _from_pairs(lax.scan(descend, start, doubling_strides(first.shape[2]))[0][1], bands.size)
