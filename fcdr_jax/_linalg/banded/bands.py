"""The five diagonals of a matrix whose entries are small square blocks."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.pytree import pytree, static
from ..._jax.shapes import Inexact

SHORTENED = 9  # rows: the two at each end, which reach two more when transposed, and one between


@pytree
@dataclasses.dataclass(frozen=True)
class Bands:
    """A matrix with `size` rows of blocks. Its vectors are [block row, 1, row, lane].

    Attributes:
        entries: the diagonals, lowest first and zero outside the matrix. If they have fewer rows
            than the matrix, the middle one stands for all those that are missing.
        size: the number of rows.
    """

    entries: Inexact[Array, "5 block block row lane"]
    size: int = static()

    def row(self, index: Array) -> list[Array]:
        stored = self.entries.shape[3]
        if stored < self.size:
            index = index - jnp.clip(index - stored // 2, 0, self.size - stored)
        return [row_of(diagonal, index) for diagonal in self.entries]

    def in_full(self) -> Inexact[Array, "5 block block row lane"]:
        stored, rows = self.entries.shape[3], np.arange(self.size)
        if stored == self.size:
            return self.entries
        return self.entries[..., rows - np.clip(rows - stored // 2, 0, self.size - stored), :]

    def transposed(self) -> "Bands":
        diagonal, stored = np.arange(5)[:, None], self.entries.shape[3]
        # What wraps around is one of the zeros outside the matrix.
        picked = self.entries[4 - diagonal, :, :, (np.arange(stored) + diagonal - 2) % stored]
        return Bands(jnp.transpose(picked, (0, 3, 2, 1, 4)), self.size)


def row_of(values: Array, index: Array) -> Array:
    """Return values[..., index, :]."""
    return lax.dynamic_index_in_dim(
        values, index, values.ndim - 2, keepdims=False, allow_negative_indices=False
    )
