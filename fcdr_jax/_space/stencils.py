"""Fourth-order rows of the operator, in the interior and beside the left end.

The right end uses the same rows in a mirror. Arrays are [time, node or cell, lane].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.lanes import combine

# Weights on the means of a function over cells 0 … 3, in units of the cell width.
_VALUE_AT_NODE_0 = np.array([25, -23, 13, -3]) / 12
_VALUE_AT_NODE_1 = np.array([3, 13, -5, 1]) / 12
_SLOPE_AT_NODE_1 = np.array([-11, 9, 3, -1]) / 12
_SLOPE_IN_EACH_CELL = np.array([[-3, 4, -1, 0], [-1, 0, 1, 0], [0, -1, 0, 1], [0, 1, -4, 3]]) / 2
_DIFFERENCES = np.diff(np.eye(5), axis=0)


def part(values: Array, start: int, stop: int) -> Array:
    """Slice along x, unless one value stands for every node."""
    return values if values.shape[1] == 1 else values[:, start:stop]


def _in_series(first: Array, second: Array) -> Array:
    return 2 * first * (second / (first + second))


def _weigh(weights: np.ndarray, values: Array) -> Array:
    """Σ_k weights[k] values[:, k], for constant weights that are numbers or rows."""
    weights = weights.reshape(len(weights), -1, 1)
    return combine(jnp.asarray(weights), [values[:, k, None] for k in range(len(weights))])


class Coefficients(NamedTuple):
    """The operator's coefficients in grid units: q/h² on cells, p/h and g on nodes."""

    conductance: Array
    centroid: Array
    drift: Array
    reaction: Array

    def mirrored(self) -> "Coefficients":
        flipped = jax.tree.map(lambda values: values[:, ::-1], self)
        return flipped._replace(centroid=-flipped.centroid, drift=-flipped.drift)

    def interior(self, start: int, stop: int) -> tuple[tuple[Array, ...], Array]:
        """Return the off-diagonal entries and the sums of the rows for nodes start … stop−1.

        Diffusion is 4/3 of the three-point flux form at spacing h minus 1/3 of it at 2h, which
        for constant q is the paper's (1, −16, 30, −16, 1)/12.
        """
        a, b, c, d = (part(self.conductance, start + k, stop + k) for k in range(-2, 2))
        drift = part(self.drift, start, stop)
        neighbours = (
            (_in_series(a, b) + drift) / 12,
            (-16 * b - 8 * drift) / 12,
            (-16 * c + 8 * drift) / 12,
            (_in_series(c, d) - drift) / 12,
        )
        return neighbours, part(self.reaction, start, stop)

    def flux_weights(self, on_means: np.ndarray) -> Array:
        """Turn weights on the plain means of the flux over cells 0 … 3 into weights on u.

        A cell gives the mean weighted by 1/q; moving it back from its centroid gives the plain
        one. The flux stays smooth across a jump in q, so these rows do too.
        """
        weights = jnp.asarray(on_means)[:, None]
        weights = weights - _weigh(_SLOPE_IN_EACH_CELL, weights * part(self.centroid, 0, 4))
        return _weigh(_DIFFERENCES, weights * part(self.conductance, 0, 4))

    def wall_flux(self) -> Array:
        """Return the weights on nodes 0 … 4 that give q u_x / h at node 0."""
        return self.flux_weights(_VALUE_AT_NODE_0)

    def row(self, node: int) -> Array:
        """Return the row of node 1, 2 or 3, over nodes 0 … 5."""
        if node == 1:
            slope = jnp.asarray(_VALUE_AT_NODE_1 @ _DIFFERENCES)[:, None]
            row = part(self.drift, 1, 2) * slope - self.flux_weights(_SLOPE_AT_NODE_1)
            row = row + part(self.reaction, 1, 2) * jnp.eye(5)[1, :, None]
            return jnp.pad(row, ((0, 0), (0, 1), (0, 0)))
        neighbours, row_sum = self.interior(node, node + 1)
        unit = np.eye(6)[..., None]
        patterns = [unit[node + k] - unit[node] for k in (-2, -1, 1, 2)]
        return combine((*neighbours, row_sum), jnp.asarray(np.stack([*patterns, unit[node]])))
