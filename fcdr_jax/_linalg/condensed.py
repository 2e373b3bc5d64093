"""Matrices made of element blocks: eliminate each interior, and a tridiagonal system is left.

A vector holds the element + 1 vertices, and then the interior nodes with the element running
fastest, so that a CPU works on the same node of many elements at once. Local arrays are
[..., node of the element, element, lane].

A block's rows sum to zero, and the row sums of the whole are carried through the elimination
(Grassmann, Taksar and Heyman, Operations Research 33, 1985). Recovering them from the diagonal
would cancel in a small or a very conductive element, and create mass there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.hints import one_kernel
from .._jax.lanes import combine
from . import tridiagonal


def to_elements(v: Array, degree: int) -> Array:
    """Copy [..., node, lane] to the elements."""
    *outer, nodes, lanes = v.shape
    count = (nodes - 1) // degree
    interior = v[..., count + 1 :, :].reshape(*outer, degree - 1, count, lanes)
    return jnp.concatenate([v[..., None, :count, :], interior, v[..., None, 1 : count + 1, :]], -3)


def _sum_at_vertices(left: Array, right: Array) -> Array:
    zero = jnp.zeros_like(left[..., :1, :])
    return jnp.concatenate([left, zero], -2) + jnp.concatenate([zero, right], -2)


def assemble(local: Array) -> Array:
    """Add up what the elements give to each node."""
    vertices = _sum_at_vertices(local[..., 0, :, :], local[..., -1, :, :])
    interior = local[..., 1:-1, :, :].reshape(*local.shape[:-3], -1, local.shape[-1])
    return jnp.concatenate([vertices, interior], -2)


class Factors(NamedTuple):
    """A factored matrix.

    Attributes:
        exchanged: each block with its interior solved for. It maps the right-hand side inside
            and the solution at the vertices to the solution inside and the product at the
            vertices, as [row, column, element, lane].
        inner_inverses: the inverses of the pivots met on the way, as [node, element, lane].
        pivots: the pivots of the tridiagonal system, as [vertex, lane].
    """

    exchanged: Array
    inner_inverses: Array
    pivots: Array

    def transposed(self) -> "Factors":
        sign = np.r_[-1.0, np.ones(len(self.exchanged) - 2), -1.0].astype(self.pivots.dtype)
        signs = np.outer(sign, sign)[..., None, None]
        return self._replace(exchanged=self.exchanged.swapaxes(0, 1) * signs)


def _couplings(exchanged: Array) -> tuple[Array, Array]:
    """Return the lower and upper diagonals of the tridiagonal system."""
    zero = jnp.zeros_like(exchanged[0, 0, :1])
    return jnp.concatenate([zero, exchanged[-1, 0]]), jnp.concatenate([exchanged[0, -1], zero])


def _condense(exchanged: Array, v: Array) -> tuple[Array, Array]:
    """Return the solution inside for zero at the vertices, and what is left of v at those."""
    inside = to_elements(v, len(exchanged) - 1)[1:-1]
    solved = combine(exchanged[:, 1:-1].swapaxes(0, 1), inside)
    return solved[1:-1], v[: solved.shape[1] + 1] - _sum_at_vertices(solved[0], solved[-1])


@one_kernel
def factor(blocks: Array, row_sums: Array) -> Factors:
    """Factor the assembled blocks plus the diagonal matrix of `row_sums`, without pivoting."""
    size = len(blocks)
    node = np.arange(size)[:, None, None]
    inside = (node == node[:, None]) & (node > 0) & (node < size - 1)
    blocks = blocks + jnp.where(inside, to_elements(row_sums, size - 1), 0)

    def cross(blocks: Array, k: Array | int) -> tuple[Array, Array]:
        row, column = (lax.dynamic_index_in_dim(blocks, k, axis, False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        return jnp.where(node == k, 1, -row) * (1 / pivot), jnp.where(node == k, 1, column)

    # The next row and column ride in the carry, or XLA would work them out again for every entry.
    def exchange(carry: Any, k: Array) -> tuple[Any, Array]:
        blocks, row, column = carry
        blocks = jnp.where((node == k) | (node[:, None] == k), 0, blocks) + column[:, None] * row
        return (blocks, *cross(blocks, k + 1)), lax.dynamic_index_in_dim(row, k, keepdims=False)

    start = (blocks, *cross(blocks, 1))
    (exchanged, *_), inner_inverses = lax.scan(exchange, start, jnp.arange(1, size - 1))

    pivots = tridiagonal.pivots(*_couplings(exchanged), _condense(exchanged, row_sums)[1])
    return Factors(exchanged, inner_inverses, pivots)


@one_kernel
def substitute(factors: Factors, rhs: Array) -> Array:
    exchanged, inverse = factors.exchanged, 1 / factors.pivots
    lower, upper = _couplings(exchanged)
    inside, left_over = _condense(exchanged, rhs)
    forward = tridiagonal.recur(lower * inverse, left_over * inverse, reverse=False)
    vertices = tridiagonal.recur(upper * inverse, forward, reverse=True)
    inside = inside + exchanged[1:-1, 0] * vertices[:-1] + exchanged[1:-1, -1] * vertices[1:]
    return jnp.concatenate([vertices, inside.reshape(-1, inside.shape[-1])])
