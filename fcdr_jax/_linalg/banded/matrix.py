"""A pentadiagonal matrix whose two rows at an end may reach five columns."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.hints import one_kernel
from ..._jax.lanes import combine, lane_count
from ..._jax.pytree import pytree, static
from ..._jax.shapes import Flags, Float, Inexact, Map
from ..matrix import turns_negative
from . import corners
from .bands import SHORTENED, Bands
from .blocks import identity
from .solvers import inverse_of

OFFSETS = (-2, -1, 1, 2)


@pytree
@dataclasses.dataclass(frozen=True)
class Banded:
    """A `CoupledMatrix`. An axis of length 1 stands for equal values.

    Attributes:
        neighbours: for rows 2 … n−3, the entries at `OFFSETS`.
        row_sum: the sum of each of those rows. Keeping it in place of the diagonal lets products
            work on differences, whose rounding error grows like nx and not like nx².
        first: rows 0 and 1. With four columns they must stay within
            the five diagonals, and with five they need not.
        last: the same block counted from the other end.
        size: the number of rows.
        mass: the diagonal of M, or None for the identity.
    """

    neighbours: Float[Array, "*time 4 row lane"]
    row_sum: Inexact[Array, "*time row lane"]
    first: Inexact[Array, "*time 2 column lane"]
    last: Inexact[Array, "*time 2 column lane"]
    size: int = static()
    mass: Float[Array, "*time row lane"] | None = None

    def subtract_from(
        self,
        b: Inexact[Array, "*time row lane"],
        v: Inexact[Array, "*time row lane"],
        at_ends: tuple[Array | float, Array | float] = (0.0, 0.0),
    ) -> Inexact[Array, "*time row lane"]:
        """Return b − matrix v, less `at_ends` in the two rows at each end."""
        b = jnp.broadcast_to(b, (*b.shape[:-2], v.shape[-2], b.shape[-1]))
        top = b[..., :2, :] - at_ends[0] - block_times(self.first, v)
        bottom = last_rows(b, 2) - at_ends[1]
        bottom -= block_times(self.last, last_rows(v, self.last.shape[-2]))
        inner = _inner_residual(self.neighbours, self.row_sum, b, v)
        return join_rows(top, inner, last_rows(bottom, 2))

    def add_to(
        self, b: Inexact[Array, "*time row lane"], v: Inexact[Array, "*time row lane"]
    ) -> Inexact[Array, "*time row lane"]:
        """Return b + matrix v."""
        return self.subtract_from(b, -v)

    def weigh(self, v: Inexact[Array, "*time row lane"]) -> Inexact[Array, "*time row lane"]:
        return v if self.mass is None else self.mass * v

    def inverse(
        self,
        shift: Array,
        solver: str,
        *,
        transpose: bool,
        reuse: bool,
        precision: Array | None = None,
    ) -> Map:
        at_one_time = jax.tree.map(lambda part: part[None], self)
        bands, ends = pentadiagonal(*lax.stop_gradient((at_one_time, shift[None, None])))
        return inverse_of(bands, ends, solver, transpose=transpose, reuse=reuse)

    def coupled_inverse(
        self, coupling: Inexact[Array, "time time lane"], solver: str, *, transpose: bool
    ) -> Map:
        bands, ends = pentadiagonal(*lax.stop_gradient((self, coupling)))
        return inverse_of(bands, ends, solver, transpose=transpose, reuse=False)

    def outgrows(self, shift: Array) -> Flags:
        last = jax.tree.map(lambda part: part[-1], self)
        ones = jnp.ones((self.size, lane_count((last, shift))))
        return turns_negative(last, shift, last.weigh(ones))

    def diagonal(self) -> Array:
        top, bottom = (end[..., (0, 1), (0, 1), :] for end in (self.first, self.last))
        inner = self.row_sum - self.neighbours.sum(-3) + jnp.zeros((self.size - 4, 1))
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
def _inner_residual(
    neighbours: Float[Array, "*time 4 row lane"],
    row_sum: Array,
    b: Inexact[Array, "*time row lane"],
    v: Inexact[Array, "*time row lane"],
) -> Array:
    size, centre = v.shape[-2], v[..., 2:-2, :]
    steps = [v[..., 2 + k : size - 2 + k, :] - centre for k in OFFSETS]
    return b[..., 2:-2, :] - combine((*jnp.unstack(neighbours, axis=-3), row_sum), (*steps, centre))


def last_rows(v: Inexact[Array, "*time row lane"], count: int) -> Array:
    """Return the last rows, counted from the end."""
    return jnp.flip(v[..., -count:, :], axis=-2)


def block_times(
    block: Inexact[Array, "*time row column lane"], v: Inexact[Array, "*time row lane"]
) -> Inexact[Array, "*time row lane"]:
    """Multiply a small matrix by the first rows of v."""
    columns = range(block.shape[-2])
    return combine([block[..., k, :] for k in columns], [v[..., k, None, :] for k in columns])


def join_rows(*parts: Array) -> Array:
    """Concatenate along the row axis, broadcasting the others."""
    *outer, _, lanes = jnp.broadcast_shapes(*((*p.shape[:-2], 1, p.shape[-1]) for p in parts))
    return jnp.concatenate([jnp.broadcast_to(p, (*outer, p.shape[-2], lanes)) for p in parts], -2)


def _corner(block: Array) -> Inexact[Array, "time 5 row lane"]:
    """Return the part of an end's two rows within the diagonals."""
    padded = jnp.pad(block[:, :, :4], ((0, 0), (0, 0), (2, 0), (0, 0)))
    return jnp.stack([padded[:, 0, :5], padded[:, 1, 1:]], axis=2)


def _diagonals(matrix: Banded) -> Inexact[Array, "time 5 row lane"]:
    """Return the five diagonals, shortened if the rows are alike."""
    neighbours, row_sum, ends = matrix.neighbours, matrix.row_sum, (matrix.first, matrix.last)
    alike = neighbours.shape[2] == row_sum.shape[1] == 1 and matrix.mass is None
    narrow = all(end.shape[2] == 4 for end in ends)
    rows = min(matrix.size, SHORTENED) if alike and narrow else matrix.size
    diagonal = (row_sum - sum(jnp.unstack(neighbours, axis=1)))[:, None]
    around = jnp.concatenate([neighbours[:, :3], neighbours[:, 2:]], axis=1)
    inner = jnp.where(np.arange(5)[:, None, None] == 2, diagonal, around)
    inner = jnp.broadcast_to(inner, (*inner.shape[:2], rows - 4, inner.shape[3]))
    return join_rows(_corner(matrix.first), inner, jnp.flip(_corner(matrix.last), (1, 2)))


def _in_blocks(
    diagonals: Array, coupling: Inexact[Array, "time time lane"], mass: Array | None
) -> Array:
    shifts = coupling[:, :, None] if mass is None else coupling[:, :, None] * mass[:, None]
    own = jnp.where(identity(shifts), diagonals.swapaxes(0, 1)[:, :, None], 0)
    return own + jnp.where(np.arange(5).reshape(5, 1, 1, 1, 1) == 2, shifts, 0)


_in_blocks_apart = one_kernel(_in_blocks)


@jax.jit
def pentadiagonal(
    matrix: Banded, coupling: Inexact[Array, "time time lane"]
) -> tuple[Bands, tuple[corners.Ratios, ...]]:
    """Reduce the matrix of M_i Σ_j coupling[i, j] v_j + A_i v_i to five diagonals of blocks.

    Also return the column operations that did so at each end.
    """
    # Unless their parts are stored first, XLA works those out again for each entry of a block.
    join = _in_blocks if len(coupling) == 1 else _in_blocks_apart
    entries = join(_diagonals(matrix), coupling, matrix.mass)
    ends: list[corners.Ratios] = []
    for block, last in ((matrix.first, False), (matrix.last, True)):
        ratios: corners.Ratios = {}
        if block.shape[2] == 5:
            entries, ratios = corners.clear(entries, block, last=last)
        ends.append(ratios)
    return Bands(entries, matrix.size), tuple(ends)
