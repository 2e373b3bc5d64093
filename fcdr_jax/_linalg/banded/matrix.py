"""A pentadiagonal matrix whose two rows at an end may reach five columns."""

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
from .solvers import Ratios, inverse_of

OFFSETS = (-2, -1, 1, 2)


@pytree
@dataclasses.dataclass(frozen=True)
class Banded:
    """A `Matrix`. An axis of length 1 stands for equal values.

    Attributes:
        neighbours: for rows 2 … n−3, the entries at `OFFSETS`, each as [..., row, lane].
        row_sum: the sum of each of those rows. Keeping it in place of the diagonal lets products
            work on differences, whose rounding error grows like nx and not like nx².
        first: rows 0 and 1 as [..., 2, column, lane]. With four columns they must stay within
            the five diagonals, and with five they need not.
        last: the same block counted from the other end.
        size: the number of rows.
        mass: the diagonal of M, as [..., row, lane], or None for the identity.
    """

    neighbours: tuple[Array, ...]
    row_sum: Array
    first: Array
    last: Array
    size: int = static()
    mass: Array | None = None

    def subtract_from(self, b: Array, v: Array, at_ends: tuple[Any, Any] = (0.0, 0.0)) -> Array:
        """Return b − matrix v, as [..., row, lane], less `at_ends` in the two rows at each end."""
        b = jnp.broadcast_to(b, (*b.shape[:-2], v.shape[-2], b.shape[-1]))
        top = b[..., :2, :] - at_ends[0] - block_times(self.first, v)
        bottom = last_rows(b, 2) - at_ends[1]
        bottom -= block_times(self.last, last_rows(v, self.last.shape[-2]))
        inner = _inner_residual((*self.neighbours, self.row_sum), b, v)
        return join_rows(top, inner, last_rows(bottom, 2))

    def add_to(self, b: Array, v: Array) -> Array:
        """Return b + matrix v."""
        return self.subtract_from(b, -v)

    def weigh(self, v: Array) -> Array:
        return v if self.mass is None else self.mass * v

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
        def added(block: Array, entries: Array) -> Array:
            return block + jnp.eye(2, block.shape[-2])[..., None] * entries[..., None, :]

        return dataclasses.replace(
            self,
            row_sum=self.row_sum + diagonal[..., 2:-2, :],
            first=added(self.first, diagonal[..., :2, :]),
            last=added(self.last, last_rows(diagonal, 2)),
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
    """Multiply a small [..., row, column, lane] by the first rows of [..., row, lane]."""
    columns = range(block.shape[-2])
    return combine([block[..., k, :] for k in columns], [v[..., k, None, :] for k in columns])


def join_rows(*parts: Array) -> Array:
    """Concatenate along the row axis, broadcasting the others."""
    *outer, _, lanes = jnp.broadcast_shapes(*((*p.shape[:-2], 1, p.shape[-1]) for p in parts))
    return jnp.concatenate([jnp.broadcast_to(p, (*outer, p.shape[-2], lanes)) for p in parts], -2)


@one_kernel
def _ratios(block: Array, shifts: Array) -> Ratios:
    """Return the column operations that clear a wide block outside the bands."""
    (a, b, _, d, e), (f, g, _, _, j) = block
    pivot = a + shifts[0]
    below = f / pivot
    second = (j - below * e) / (g + shifts[1] - below * b)
    return {(0, 3): d / pivot, (0, 4): (e - second * b) / pivot, (1, 4): second}


def _clear_corner(bands: Bands, ratios: Ratios, end: int) -> Bands:
    """Apply column operations within the bands, at the top for `end` = 1 and the bottom for −1."""
    size, changed = len(bands[0]), list(bands)
    for (source, target), ratio in ratios.items():
        for row in range(target - 2, source + 3):
            at_row = np.arange(size)[::end, None] == row
            taken = jnp.where(at_row, ratio * bands[2 + end * (source - row)], 0)
            changed[2 + end * (target - row)] -= taken
    return tuple(changed)


def pentadiagonal(matrix: Banded, shift: Array) -> tuple[Bands, tuple[Ratios, ...]]:
    """Reduce shift M + A to five diagonals P, by column operations at each wide end.

    Subtracting multiples of columns 0 and 1 from columns 3 and 4 clears the entries outside the
    band and fills nothing. It divides by the first two pivots only, whereas clearing them with
    later rows would divide by zero at cell Péclet number 1. So (shift M + A) C = P. Returns P
    and the multiples at each end.
    """
    far_left, left, right, far_right = matrix.neighbours
    shifts = matrix.weigh(jnp.broadcast_to(shift, (matrix.size, shift.shape[-1])))
    diagonal = shifts[2:-2] + matrix.row_sum - (far_left + left + right + far_right)

    def corner(block: Array, shifts: Array) -> list[Array]:
        (a, b, c, _), (e, f, g, h) = block[:, :4]
        zero = jnp.zeros_like(a)
        pairs = [(zero, zero), (zero, e), (a + shifts[0], f + shifts[1]), (b, g), (c, h)]
        return [join_rows(upper[None], lower[None]) for upper, lower in pairs]

    top, bottom = corner(matrix.first, shifts), corner(matrix.last, last_rows(shifts, 2))
    inner = jnp.broadcast_arrays(far_left, left, diagonal, right, far_right)
    joined = [join_rows(top[k], inner[k], bottom[4 - k][::-1]) for k in range(5)]
    bands = tuple(band.astype(diagonal.dtype) for band in jnp.broadcast_arrays(*joined))
    ends: list[Ratios] = []
    for block, end in ((matrix.first, 1), (matrix.last, -1)):
        ends.append(_ratios(block, shifts[::end][:2]) if block.shape[-2] == 5 else {})
        bands = _clear_corner(bands, ends[-1], end)
    return bands, tuple(ends)
