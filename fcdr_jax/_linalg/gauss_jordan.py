"""Gauss–Jordan steps on many small matrices at once."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.shapes import Inexact, PyTree

_LONG_LOOP = 16


def exchange(
    blocks: Inexact[Array, "row column matrix lane"], first: int, stop: int, unroll: bool = False
) -> tuple[Array, Array]:
    """Swap the roles of unknown and right-hand side in these rows, without pivoting.

    Swapping them all gives the inverse. Also return the inverses of the pivots.
    """
    shape = blocks.shape
    if shape[2] * shape[3] >= _LONG_LOOP:  # LLVM vectorises one long loop, and not two short ones
        blocks = blocks.reshape(*shape[:2], 1, -1)
    node = np.arange(len(blocks))[:, None, None]

    def cross(blocks: Array, k: Array | int) -> tuple[Array, Array]:
        row, column = (lax.dynamic_index_in_dim(blocks, k, axis, False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        return jnp.where(node == k, 1, -row) * (1 / pivot), jnp.where(node == k, 1, column)

    if len(blocks) == 1:
        return 1 / blocks.reshape(shape), 1 / blocks.reshape(shape[1:])

    # The next row and column ride in the carry, or XLA would work them out again for every entry.
    def swap(carry: PyTree, k: Array) -> tuple[PyTree, Array]:
        blocks, row, column = carry
        blocks = jnp.where((node == k) | (node[:, None] == k), 0, blocks) + column[:, None] * row
        return (blocks, *cross(blocks, k + 1)), lax.dynamic_index_in_dim(row, k, keepdims=False)

    start = (blocks, *cross(blocks, first))
    (exchanged, *_), inverses = lax.scan(swap, start, jnp.arange(first, stop), unroll=unroll)
    return exchanged.reshape(shape), inverses.reshape(-1, *shape[2:])


def times(
    blocks: Inexact[Array, "row column matrix lane"], vectors: Inexact[Array, "column matrix lane"]
) -> Inexact[Array, "row matrix lane"]:
    return (blocks * vectors).sum(1)
