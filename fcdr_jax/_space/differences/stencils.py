"""Fourth-order rows of the operator, in the interior and beside the left end.

The right end uses the same rows in a mirror. Arrays are [time, node or cell, lane].
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._jax.lanes import combine, matmul
from ..._linalg.banded.matrix import OFFSETS

# Diffusion is 4/3 of the three-point flux form at spacing h minus 1/3 of it at 2h. Each entry
# multiplies the conductance between the node and its neighbour at that offset.
_DIFFUSION = np.array([1, -16, -16, 1]) / 12
_CONVECTION = np.array([1, -8, 8, -1]) / 12

# Weights on the means of a function over cells 0 … 3, in units of the cell width.
_VALUE_AT_NODE_0 = np.array([25, -23, 13, -3]) / 12
# The value and the slope at node 1. Beside a given value of u the narrow pair keeps the global
# order at 4, and nears it more steadily; beside a given flux it would leave order 3.
_NARROW_AT_NODE_1 = np.array([2, 5, -1, 0]) / 6, np.array([-1.0, 1, 0, 0])
_WIDE_AT_NODE_1 = np.array([3, 13, -5, 1]) / 12, np.array([-11, 9, 3, -1]) / 12
_SLOPE_IN_EACH_CELL = np.array([[-3, 4, -1, 0], [-1, 0, 1, 0], [0, -1, 0, 1], [0, 1, -4, 3]]) / 2

_NODES = np.eye(6)
_CELL_DIFFERENCES = np.diff(_NODES, axis=0)[:4]


def part(values: Array, start: int, stop: int) -> Array:
    """Slice along x, unless one value stands for every node."""
    return values if values.shape[1] == 1 else values[:, start:stop]


def _weigh(table: np.ndarray, values: Array) -> Array:
    """Return Σ_k values[:, k] table[k] as [time, column, lane]."""
    if values.shape[1] == 1:
        return values * table.sum(0)[:, None]
    return matmul(table.T, values)


class Coefficients(NamedTuple):
    """The operator's coefficients in grid units: q/h² on cells, p/h and g on nodes."""

    conductance: Array
    centroid: Array | None
    drift: Array
    reaction: Array

    def mirrored(self) -> "Coefficients":
        flipped = jax.tree.map(lambda values: values[:, ::-1], self)
        centroid = None if flipped.centroid is None else -flipped.centroid
        return flipped._replace(centroid=centroid, drift=-flipped.drift)

    def _links(self, start: int, stop: int) -> tuple[Array, ...]:
        """Return the conductances from nodes start … stop−1 to their neighbours at `OFFSETS`."""
        if self.centroid is None:
            return (self.conductance,) * 4
        a, b, c, d = (self.conductance[:, start + k : stop + k] for k in range(-2, 2))
        return 2 * a * (b / (a + b)), b, c, 2 * c * (d / (c + d))

    def interior(self, start: int, stop: int) -> tuple[tuple[Array, ...], Array]:
        """Return the off-diagonal entries and the sums of the rows for nodes start … stop−1."""
        drift = part(self.drift, start, stop)
        entries = zip(_DIFFUSION, self._links(start, stop), _CONVECTION, strict=True)
        neighbours = tuple(float(a) * link + float(b) * drift for a, link, b in entries)
        return neighbours, part(self.reaction, start, stop)

    def _on_nodes(self, on_flux: np.ndarray) -> Array:
        """Turn weights on the plain means of the flux over cells 0 … 3 into weights on u.

        A cell gives the mean weighted by 1/q; moving it back from its centroid gives the plain
        one. The flux stays smooth across a jump in q, so these rows do too.
        """
        if self.centroid is None:
            return _weigh(on_flux[:, None] * _CELL_DIFFERENCES, self.conductance)
        moved = _weigh(on_flux[:, None] * _SLOPE_IN_EACH_CELL, self.centroid[:, :4])
        return _weigh(_CELL_DIFFERENCES, (on_flux[:, None] - moved) * self.conductance[:, :4])

    def wall_flux(self) -> Array:
        """Return the weights on nodes 0 … 4 that give q u_x / h at node 0."""
        return self._on_nodes(_VALUE_AT_NODE_0)[:, :5]

    def row(self, node: int, *, wide: bool) -> Array:
        """Return the row of node 1, 2 or 3, over nodes 0 … 5."""
        if node == 1:
            value, slope = _WIDE_AT_NODE_1 if wide else _NARROW_AT_NODE_1
            diffusion, convection = self._on_nodes(-slope), value @ _CELL_DIFFERENCES
        else:
            steps = _NODES[node + np.array(OFFSETS)] - _NODES[node]
            links = self._links(node, node + 1)
            diffusion = combine(links, (_DIFFUSION[:, None] * steps)[..., None])
            convection = _CONVECTION @ steps
        local = [part(values, node, node + 1) for values in (self.drift, self.reaction)]
        return diffusion + combine(local, [convection[:, None], _NODES[node, :, None]])
