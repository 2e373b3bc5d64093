"""Matrices made of element blocks: eliminate each interior, and a tridiagonal system is left.

A vector holds the element + 1 vertices, and then the interior nodes with the element running
fastest, so that a CPU works on the same node of many elements at once.

A block's rows sum to zero, and the row sums of the whole are carried through the elimination
(Grassmann, Taksar and Heyman, Operations Research 33, 1985). Recovering them from the diagonal
would cancel in a small or a very conductive element, and create mass there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.hints import one_kernel
from .._jax.lanes import combine
from .._jax.shapes import Inexact, Vector
from . import tridiagonal
from .gauss_jordan import exchange


def to_elements(
    v: Inexact[Array, "*outer node lane"], degree: int
) -> Inexact[Array, "*outer node element lane"]:
    """Copy v to the elements. In a ring the last vertex is the first."""
    *outer, nodes, lanes = v.shape
    count, is_open = divmod(nodes, degree)
    starts = v[..., None, :count, :]
    stops = v[..., None, 1 : count + 1, :] if is_open else jnp.roll(starts, -1, -2)
    interior = v[..., count + is_open :, :].reshape(*outer, degree - 1, count, lanes)
    return jnp.concatenate([starts, interior, stops], -3)


def _sum_at_vertices(left: Array, right: Array) -> Array:
    zero = jnp.zeros_like(left[..., :1, :])
    return jnp.concatenate([left, zero], -2) + jnp.concatenate([zero, right], -2)


def assemble(
    local: Inexact[Array, "*outer node element lane"], *, ring: bool = False
) -> Inexact[Array, "*outer node lane"]:
    """Add up what the elements give to each node."""
    starts, stops = local[..., 0, :, :], local[..., -1, :, :]
    vertices = starts + jnp.roll(stops, 1, -2) if ring else _sum_at_vertices(starts, stops)
    interior = local[..., 1:-1, :, :].reshape(*local.shape[:-3], -1, local.shape[-1])
    return jnp.concatenate([vertices, interior], -2)


class Factors(NamedTuple):
    """A factored matrix.

    Attributes:
        exchanged: each block with its interior solved for. It maps the right-hand side inside
            and the solution at the vertices to the solution inside and the product at the
            vertices.
        inner_inverses: the inverses of the pivots met on the way.
        pivots: the pivots of the tridiagonal system.
    """

    exchanged: Inexact[Array, "row column element lane"]
    inner_inverses: Inexact[Array, "node element lane"]
    pivots: Inexact[Array, "vertex lane"]

    def transposed(self) -> "Factors":
        sign = np.r_[-1.0, np.ones(len(self.exchanged) - 2), -1.0].astype(self.pivots.dtype)
        signs = np.outer(sign, sign)[..., None, None]
        return self._replace(exchanged=self.exchanged.swapaxes(0, 1) * signs)


def _couplings(exchanged: Inexact[Array, "row column element lane"]) -> tuple[Array, Array]:
    """Return the lower and upper diagonals of the tridiagonal system."""
    zero = jnp.zeros_like(exchanged[0, 0, :1])
    return jnp.concatenate([zero, exchanged[-1, 0]]), jnp.concatenate([exchanged[0, -1], zero])


def _condense(
    exchanged: Inexact[Array, "row column element lane"], v: Vector
) -> tuple[Array, Array]:
    """Return the solution inside for zero at the vertices, and what is left of v at those."""
    inside = to_elements(v, len(exchanged) - 1)[1:-1]
    solved = combine(exchanged[:, 1:-1].swapaxes(0, 1), inside)
    return solved[1:-1], v[: solved.shape[1] + 1] - _sum_at_vertices(solved[0], solved[-1])


@one_kernel
def factor(blocks: Inexact[Array, "row column element lane"], row_sums: Vector) -> Factors:
    """Factor the assembled blocks plus the diagonal matrix of `row_sums`, without pivoting."""
    size = len(blocks)
    node = np.arange(size)[:, None, None]
    inside = (node == node[:, None]) & (node > 0) & (node < size - 1)
    blocks = blocks + jnp.where(inside, to_elements(row_sums, size - 1), 0)
    exchanged, inner_inverses = exchange(blocks, 1, size - 1)
    pivots = tridiagonal.pivots(*_couplings(exchanged), _condense(exchanged, row_sums)[1])
    return Factors(exchanged, inner_inverses, pivots)


@one_kernel
def substitute(factors: Factors, rhs: Vector) -> Vector:
    exchanged, inverse = factors.exchanged, 1 / factors.pivots
    lower, upper = _couplings(exchanged)
    inside, left_over = _condense(exchanged, rhs)
    forward = tridiagonal.recur(lower * inverse, left_over * inverse, reverse=False)
    vertices = tridiagonal.recur(upper * inverse, forward, reverse=True)
    inside = inside + exchanged[1:-1, 0] * vertices[:-1] + exchanged[1:-1, -1] * vertices[1:]
    return jnp.concatenate([vertices, inside.reshape(-1, inside.shape[-1])])
