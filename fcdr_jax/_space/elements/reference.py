"""The polynomials of one element, on (0, 1)."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ..._jax.lanes import mix
from ..._jax.tracing import as_real


class Reference(NamedTuple):
    """Tables for one degree.

    Coefficients are read at Gauss points. Those lie strictly inside, so a jump or a singularity
    on an edge is never touched.

    Attributes:
        nodes: the Gauss–Lobatto points, which carry the unknowns.
        masses: their weights, which are the diagonal mass matrix.
        points: the Gauss points.
        weights: their weights.
        values: each node's polynomial at each point, as [point, node].
        slopes: likewise its derivative.
        tail: the rows that give the last two Legendre coefficients from the nodes.
    """

    nodes: np.ndarray
    masses: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    tail: np.ndarray

    def basis(self, at: Array) -> Array:
        """Return each node's polynomial at `at`, along a new first axis."""
        same = np.eye(len(self.nodes), dtype=bool)
        gaps = np.where(same, 1.0, self.nodes[:, None] - self.nodes)
        factors = jnp.where(
            same, 1.0, (jnp.asarray(at)[..., None, None] - as_real(self.nodes)) / gaps
        )
        return jnp.moveaxis(factors.prod(-1), -1, 0)


@functools.cache
def reference(degree: int) -> Reference:
    nodes = np.r_[-1.0, np.sort(legendre.Legendre.basis(degree).deriv().roots().real), 1.0]
    points, weights = legendre.leggauss(degree + 1)
    to_legendre = np.linalg.inv(legendre.legvander(nodes, degree))
    values = legendre.legvander(points, degree) @ to_legendre
    slopes = 2 * legendre.legvander(points, degree - 1) @ legendre.legder(to_legendre)
    masses = weights / 2 @ values
    return Reference(
        (nodes + 1) / 2, masses, (points + 1) / 2, weights / 2, values, slopes, to_legendre[-2:]
    )


def within_elements(table: Any, local: Array) -> Array:
    """Apply a matrix to every element of [time, node or point, element, lane]."""
    return mix(table, local.swapaxes(0, 1)).swapaxes(0, 1)
