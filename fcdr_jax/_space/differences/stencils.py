"""Fourth-order rows of the operator, in the interior and beside the left end.

The right end uses the same rows in a mirror. Arrays are [time, node or cell, lane].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.lanes import combine, matmul
from ..._jax.shapes import Float, Vectors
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


def _weigh(table: np.ndarray, values: Array) -> Float[Array, "time column lane"]:
    """Return Σ_k values[:, k] table[k]."""
    if values.shape[1] == 1:
        return values * table.sum(0)[:, None]
    return matmul(table.T, values)


def _steps(node: int) -> np.ndarray:
    return _NODES[node + np.array(OFFSETS)] - _NODES[node]


def convection_row(node: int, *, wide: bool) -> np.ndarray:
    """Return h u_x at node 1, 2 or 3, over nodes 0 … 5."""
    if node == 1:
        return (_WIDE_AT_NODE_1 if wide else _NARROW_AT_NODE_1)[0] @ _CELL_DIFFERENCES
    return _CONVECTION @ _steps(node)


def diffusion_row_1() -> np.ndarray:
    """Return the wide −h² u_xx at node 1, over nodes 0 … 5."""
    return -_WIDE_AT_NODE_1[1] @ _CELL_DIFFERENCES


class Coefficients(NamedTuple):
    """The operator's coefficients in grid units: q/h² on cells, p/h and g on nodes."""

    conductance: Float[Array, "time cell lane"]
    centroid: Float[Array, "time cell lane"] | None
    drift: Vectors
    reaction: Vectors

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

    def interior(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the off-diagonal entries and the sums of the rows for nodes start … stop−1."""
        drift = part(self.drift, start, stop)[:, None]
        if self.centroid is None:
            links = self.conductance[:, None]
        else:
            links = jnp.stack(self._links(start, stop), axis=1)
        neighbours = _DIFFUSION[:, None, None] * links + _CONVECTION[:, None, None] * drift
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
        """Return q u_x / h at node 0, over nodes 0 … 5."""
        return self._on_nodes(_VALUE_AT_NODE_0)

    def flux_past_node_2(self) -> Array:
        """Return the −q u_x / h that the interior rows pass from node 2 to 3, over nodes 0 … 5."""
        _, _, near, far = self._links(2, 3)
        straddling = self._links(3, 4)[0]
        steps = _DIFFUSION[[2, 3, 3], None] * (_NODES[[3, 4, 3]] - _NODES[[2, 2, 1]])
        return combine([near, far, straddling], steps[..., None])

    def diffusion(self, node: int, *, wide: bool) -> Array:
        """Return −(q u_x)_x at node 1, 2 or 3, over nodes 0 … 5."""
        if node == 1:
            return self._on_nodes(-(_WIDE_AT_NODE_1 if wide else _NARROW_AT_NODE_1)[1])
        return combine(self._links(node, node + 1), (_DIFFUSION[:, None] * _steps(node))[..., None])

    def rows(self, nodes: range, *, wide: bool) -> Float[Array, "time row 6 lane"]:
        """Return the rows of some of nodes 1, 2 and 3, over nodes 0 … 5."""
        diffusion = jnp.broadcast_arrays(*(self.diffusion(node, wide=wide) for node in nodes))
        local = [part(v, nodes.start, nodes.stop)[:, :, None] for v in (self.drift, self.reaction)]
        stencils = np.array([[convection_row(node, wide=wide) for node in nodes], _NODES[nodes]])
        return jnp.stack(diffusion, axis=1) + combine(local, stencils[..., None])
