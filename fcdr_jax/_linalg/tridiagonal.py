"""The recurrences of a tridiagonal elimination: in turn on a CPU, and by doubling elsewhere.

Doubling composes each row's map with that of the row one stride before it, and then doubles the
stride, so it needs log₂ n trips. Arrays are zero outside the matrix.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.lanes import modulus
from .._jax.reductions import doubling_strides
from .._jax.shapes import Inexact

Maps = tuple[Array, ...]

_WRITTEN_OUT = 8  # rows


def pivots(
    lower: Inexact[Array, "row lane"],
    upper: Inexact[Array, "row lane"],
    row_sums: Inexact[Array, "row lane"],
) -> Inexact[Array, "row lane"]:
    """Return the pivots, found from the row sums so that no diagonal entry cancels."""
    return lax.platform_dependent(
        lower, upper, row_sums, cpu=_pivots_in_turn, default=_pivots_by_doubling
    )


def recur(
    weights: Inexact[Array, "row lane"], terms: Inexact[Array, "row lane"], *, reverse: bool
) -> Inexact[Array, "row lane"]:
    """Return y with y[i] = terms[i] − weights[i] y[i−1], or the same from the other end."""

    def row(last: Array, entries: Maps) -> tuple[Array, Array]:
        value = entries[1] - entries[0] * last
        return value, value

    def in_turn() -> Array:
        return lax.scan(row, jnp.zeros_like(terms[0]), (weights, terms), reverse=reverse)[1]

    def compose(own: Maps, before: Maps) -> Maps:
        return -own[0] * before[0], row(before[1], own)[0]

    def by_doubling() -> Array:
        return _doubling(compose, (weights, terms), reverse=reverse)[1]

    return lax.platform_dependent(cpu=in_turn, default=by_doubling)


def _pivots_in_turn(
    lower: Inexact[Array, "row lane"],
    upper: Inexact[Array, "row lane"],
    row_sums: Inexact[Array, "row lane"],
) -> Inexact[Array, "row lane"]:
    def eliminate(share_above: Array, entries: tuple[Array, ...]) -> tuple[Array, Array]:
        lower, upper, row_sum = entries
        row_sum = row_sum - lower * share_above
        return row_sum / (row_sum - upper), row_sum - upper

    return lax.scan(eliminate, jnp.zeros_like(row_sums[0]), (lower, upper, row_sums))[1]


def _pivots_by_doubling(
    lower: Inexact[Array, "row lane"],
    upper: Inexact[Array, "row lane"],
    row_sums: Inexact[Array, "row lane"],
) -> Inexact[Array, "row lane"]:
    """A row maps the share s above it to (a s + b) / (c s + d).

    Where diffusion dominates all four are positive, so composing such maps cancels nothing either.
    """

    def scaled(*entries: Array) -> Maps:
        scale = 1 / sum(modulus(entry) for entry in entries)
        return tuple(entry * scale for entry in entries)

    def compose(own: Maps, before: Maps) -> Maps:
        (a, b, c, d), (e, f, g, h) = own, before
        return scaled(a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h)

    maps = scaled(*jnp.broadcast_arrays(-lower, row_sums, -lower, row_sums - upper))
    _, b, _, d = _doubling(compose, maps, reverse=False)
    share_above = jnp.pad((b / d)[:-1], ((1, 0), (0, 0)))
    return row_sums - lower * share_above - upper


def _doubling(compose: Callable[[Maps, Maps], Maps], maps: Maps, *, reverse: bool) -> Maps:
    """Compose each row's map with all those before it."""
    size, direction = len(maps[0]), -1 if reverse else 1
    rows_before = np.arange(size)[::direction, None]

    def level(maps: Maps, stride: Array) -> tuple[Maps, None]:
        composed = compose(maps, tuple(jnp.roll(m, direction * stride, axis=0) for m in maps))
        return jax.tree.map(
            lambda a, b: jnp.where(rows_before < stride, a, b), maps, composed
        ), None

    # Written out, a few levels have fixed strides, and so fuse into one kernel.
    return lax.scan(level, maps, doubling_strides(size), unroll=size <= _WRITTEN_OUT)[0]
