"""An approximate inverse that divides by the diagonal on every grid, and adds up the results.

It is Bramble, Pasciak and Xu's preconditioner (Mathematics of Computation 55, 1990). It needs no
coarse matrices, and on a mesh the number of iterations hardly grows with the number of nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.lanes import lane_count, over_lanes
from ..._jax.shapes import Map, Vector
from ..._linalg.probes import random_vector
from ..._model.aggregation import CoarseGrid
from ..._model.matrices import Ellpack

_PROBES = 4  # for the size of each row of a coarse matrix


def _times(transfer: Ellpack, v: Vector) -> Vector:
    # Without the barrier XLA would compute each entry of v again for every row that reads it.
    return over_lanes(Ellpack.times, transfer, lax.optimization_barrier(v))


def _to_coarse(grids: Sequence[CoarseGrid], v: Vector) -> list[Vector]:
    """Return a vector's restrictions to all the grids, starting with itself."""
    restricted = [v]
    for grid in grids:
        restricted.append(_times(grid.to_coarse, restricted[-1]))
    return restricted


def _to_fine(grids: Sequence[CoarseGrid], vectors: Sequence[Vector]) -> Vector:
    """Return the sum of the interpolations of one vector on each grid."""
    total = vectors[-1]
    for grid, v in zip(grids[::-1], vectors[-2::-1], strict=True):
        total = v + _times(grid.to_fine, total)
    return total


def _row_sizes(grids: Sequence[CoarseGrid], apply: Map, like: Vector) -> list[Vector]:
    """Estimate them on each coarse grid, from products with random signs on that grid alone."""
    sizes = [len(like), *(grid.to_coarse.values.shape[1] for grid in grids)]

    def add(probe: Array, squares: list[Vector]) -> list[Vector]:
        is_probed = [probe // _PROBES == level - 1 for level in range(len(sizes))]
        signs = [jnp.sign(random_vector(size, probe)) for size in sizes]
        v = _to_fine(grids, list(map(jnp.multiply, is_probed, signs)))
        each = zip(squares, is_probed, _to_coarse(grids, apply(v)), strict=True)
        return [total + is_own * image**2 for total, is_own, image in each]

    zeros = [jnp.zeros((size, like.shape[-1])) for size in sizes]
    squares = lax.fori_loop(0, _PROBES * len(grids), add, zeros)
    return [jnp.sqrt(total / _PROBES) for total in squares[1:]]


class Multilevel(NamedTuple):
    """With no coarse grids it is Jacobi's preconditioner."""

    grids: tuple[CoarseGrid, ...]
    weights: tuple[Vector, ...]  # on each grid, the finest first

    @classmethod
    def of(
        cls, grids: tuple[CoarseGrid, ...], stiffness: Map, inertia: Vector, whole: Vector
    ) -> "Multilevel":
        """`inertia` is the diagonal of the shifted mass, and `whole` that of the whole matrix."""
        weights = [1 / whole]
        if grids:
            like = jnp.zeros((len(whole), lane_count((grids, whole))))
            masses = _to_coarse(grids, inertia + like)[1:]
            for mass, size in zip(masses, _row_sizes(grids, stiffness, like), strict=True):
                # A grid on which the mass dominates has no smooth error left to remove.
                weights.append(size / (size + abs(mass)) / (size + mass))
        return cls(grids, tuple(weights))

    def times(self, v: Vector) -> Vector:
        each = zip(self.weights, _to_coarse(self.grids, v), strict=True)
        return _to_fine(self.grids, [weight * own for weight, own in each])
