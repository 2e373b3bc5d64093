"""A chain of dense element blocks with several unknowns a node, which may close into a ring.

Each interior is eliminated. The elements are then joined from left to right, so that only the
first vertex and the newest one are ever open. Blocks are [row, column, element, lane] and vectors
[row, element, lane], with the unknowns of a node next to each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.hints import one_kernel
from .._jax.shapes import Inexact
from .gauss_jordan import exchange, times


class Factors(NamedTuple):
    """The exchanged blocks of the elements, of each join, and of the two outer vertices."""

    elements: Inexact[Array, "row column element lane"]
    joins: Array
    outer: Array


def _outer_rows(values: Array, width: int) -> Array:
    return jnp.concatenate([values[:width], values[-width:]])


def _outer_block(blocks: Array, width: int) -> Array:
    return _outer_rows(_outer_rows(blocks, width).swapaxes(0, 1), width).swapaxes(0, 1)


def _overlapped(left: Array, right: Array, width: int, axes: int) -> Array:
    """Add two vectors or matrices that share their middle vertex."""
    rest = [(0, 0)] * 2
    return jnp.pad(left, [(0, width)] * axes + rest) + jnp.pad(right, [(width, 0)] * axes + rest)


def _later_elements(values: Array) -> Array:
    return jnp.moveaxis(values[..., 1:, None, :], -3, 0)


def _factor(blocks: Inexact[Array, "row column element lane"], width: int, ring: bool) -> Factors:
    def join(so_far: Array, element: Array) -> tuple[Array, Array]:
        joined, _ = exchange(_overlapped(so_far, element, width, 2), width, 2 * width)
        return _outer_block(joined, width), joined

    elements, _ = exchange(blocks, width, len(blocks) - width)
    condensed = _outer_block(elements, width)
    outer, joins = lax.scan(join, condensed[:, :, :1], _later_elements(condensed))
    if ring:
        outer = outer[:width] + outer[width:]
        outer = outer[:, :width] + outer[:, width:]
    return Factors(elements, joins, exchange(outer, 0, len(outer))[0])


def factor(blocks: Inexact[Array, "row column element lane"], width: int, *, ring: bool) -> Factors:
    """Factor blocks with `width` unknowns a node, without pivoting."""
    if blocks.shape[2] == 1:  # a hinted kernel cannot return an empty array
        return _factor(blocks, width, ring)
    return one_kernel(lambda blocks: _factor(blocks, width, ring))(blocks)


def substitute(
    factors: Factors, rhs: Inexact[Array, "row element lane"], width: int
) -> Inexact[Array, "row element lane"]:
    """Solve for a right-hand side that is shared out among the elements."""
    inner = slice(width, -width)

    def condense(exchanged: Array, rhs: Array) -> tuple[Array, Array]:
        """Return what is left at the outer vertices, and the solution inside for zero there."""
        solved = times(exchanged[:, inner], rhs[inner])
        return _outer_rows(rhs - solved, width), solved[inner]

    def expand(exchanged: Array, inside: Array, first: Array, last: Array) -> Array:
        weights = _outer_rows(exchanged[inner].swapaxes(0, 1), width).swapaxes(0, 1)
        return inside + times(weights, jnp.concatenate([first, last]))

    def join(so_far: Array, element: tuple[Array, Array]) -> tuple[Array, Array]:
        return condense(element[0], _overlapped(so_far, element[1], width, 1))

    left_over, inside = condense(factors.elements, rhs)
    outer, middles = lax.scan(join, left_over[:, :1], (factors.joins, _later_elements(left_over)))
    is_ring = len(factors.outer) == width
    ends = times(factors.outer, outer[:width] + outer[width:] if is_ring else outer)
    first, last = ends[:width], ends[-width:]

    def split(right: Array, joined: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = expand(*joined, first, right)
        return middle, middle[:, 0]

    _, between = lax.scan(split, last, (factors.joins, middles), reverse=True)
    vertices = jnp.concatenate([first, between.swapaxes(0, 1), last], 1)
    starts, stops = vertices[:, :-1], vertices[:, 1:]
    return jnp.concatenate([starts, expand(factors.elements, inside, starts, stops), stops])
