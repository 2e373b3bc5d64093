"""A pentadiagonal matrix whose first and last rows reach one column further."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.hints import one_kernel
from ..._jax.lanes import combine
from ..._jax.pytree import pytree, static
from .bands import Bands
from .solvers import inverse_of

OFFSETS = (-2, -1, 1, 2)


@pytree
@dataclasses.dataclass(frozen=True)
class Banded:
    """A `Matrix` whose mass is the identity. An axis of length 1 stands for equal values.

    Attributes:
        neighbours: for rows 2 … n−3, the entries at `OFFSETS`, each as [..., row, lane].
        row_sum: the sum of each of those rows. Keeping it in place of the diagonal lets products
            work on differences, whose rounding error grows like nx and not like nx².
        first: rows 0 and 1 over columns 0 … 3, as [..., 2, 4, lane].
        last: the same block counted from the other end.
        size: the number of rows.
    """

    neighbours: tuple[Array, ...]
    row_sum: Array
    first: Array
    last: Array
    size: int = static()

    def subtract_from(self, b: Array, v: Array, at_ends: tuple[Any, Any] = (0.0, 0.0)) -> Array:
        """Return b − matrix v, as [..., row, lane], less `at_ends` in the two rows at each end."""
        b = jnp.broadcast_to(b, (*b.shape[:-2], v.shape[-2], b.shape[-1]))
        top = b[..., :2, :] - at_ends[0] - block_times(self.first, v[..., :4, :])
        bottom = last_rows(b, 2) - at_ends[1] - block_times(self.last, last_rows(v, 4))
        inner = _inner_residual((*self.neighbours, self.row_sum), b, v)
        return join_rows(top, inner, last_rows(bottom, 2))

    def add_to(self, b: Array, v: Array) -> Array:
        """Return b + matrix v."""
        return self.subtract_from(b, -v)

    def weigh(self, v: Array) -> Array:
        return v

    def inverse(
        self, shift: Array, solver: str, *, transpose: bool, reuse: bool
    ) -> Callable[[Array], Array]:
        reduced = pentadiagonal(*lax.stop_gradient((self, shift)))
        return inverse_of(*reduced, solver, transpose=transpose, reuse=reuse)

    def diagonal(self) -> Array:
        top, bottom = (end[..., (0, 1), (0, 1), :] for end in (self.first, self.last))
        inner = self.row_sum - sum(self.neighbours) + jnp.zeros((self.size - 4, 1))
        return join_rows(top, inner, last_rows(bottom, 2))

    def add_diagonal(self, diagonal: Array) -> "Banded":
        corner = jnp.eye(2, 4)[..., None]
        return dataclasses.replace(
            self,
            row_sum=self.row_sum + diagonal[..., 2:-2, :],
            first=self.first + corner * diagonal[..., :2, None, :],
            last=self.last + corner * last_rows(diagonal, 2)[..., None, :],
        )


@one_kernel
def _inner_residual(entries: tuple[Array, ...], b: Array, v: Array) -> Array:
    size, centre = v.shape[-2], v[..., 2:-2, :]
    steps = [v[..., 2 + k : size - 2 + k, :] - centre for k in OFFSETS]
    return b[..., 2:-2, :] - combine(entries, (*steps, centre))


def last_rows(v: Array, count: int) -> Array:
    """Return the last rows, counted from the end."""
    return jnp.flip(v[..., -count:, :], axis=-2)


def block_times(block: Array, v: Array) -> Array:
    """Multiply a small [..., row, column, lane] by [..., column, lane]."""
    columns = range(block.shape[-2])
    return combine([block[..., k, :] for k in columns], [v[..., k, None, :] for k in columns])


def join_rows(*parts: Array) -> Array:
    """Concatenate along the row axis, broadcasting the others."""
    *outer, _, lanes = jnp.broadcast_shapes(*((*p.shape[:-2], 1, p.shape[-1]) for p in parts))
    return jnp.concatenate([jnp.broadcast_to(p, (*outer, p.shape[-2], lanes)) for p in parts], -2)


def pentadiagonal(matrix: Banded, shift: Array) -> tuple[Bands, tuple[Array, Array]]:
    """Reduce shift + matrix to five diagonals P, by one column operation at each end.

    Subtracting γ times column 0 from column 3 clears the entry outside the band and fills
    nothing. It divides by the first pivot only, whereas clearing it with the next row would
    divide by zero at cell Péclet number 1. So (shift + matrix) C = P, where C subtracts γ times
    entry 3 from entry 0. Returns P and the γ of each end.
    """
    far_left, left, right, far_right = matrix.neighbours
    diagonal = shift + matrix.row_sum - (far_left + left + right + far_right)

    def corner(block: Array) -> tuple[list[Array], Array]:
        (a, b, c, d), (e, f, g, h) = block
        ratio = d / (a + shift)
        zero = jnp.zeros_like(ratio)
        pairs = [(zero, zero), (zero, e), (a + shift, f + shift), (b, g), (c, h - ratio * e)]
        return [join_rows(upper[None], lower[None]) for upper, lower in pairs], ratio

    (top, top_ratio), (bottom, bottom_ratio) = corner(matrix.first), corner(matrix.last)
    row = np.arange(matrix.size - 4)[:, None]
    right = right - jnp.where(row == 0, top_ratio * far_left[0], 0)
    left = left - jnp.where(row == matrix.size - 5, bottom_ratio * far_right[-1], 0)
    inner = jnp.broadcast_arrays(far_left, left, diagonal, right, far_right)
    bands = [join_rows(top[k], inner[k], bottom[4 - k][::-1]) for k in range(5)]
    return tuple(jnp.broadcast_arrays(*bands)), (top_ratio, bottom_ratio)
