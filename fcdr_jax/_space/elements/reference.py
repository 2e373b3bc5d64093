"""The polynomials of one element, on (0, 1)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ..._jax.lanes import mix
from ..._jax.shapes import AnyArray
from ..._jax.tracing import as_real
from ..._model.interpolation import lagrange_weights


class Reference(NamedTuple):
    """Tables for one degree. They are NumPy's arrays, or traced where the degree is data.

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
        off_centre: the weights that extrapolate to the first node from the others.
        gaps: the denominators of each node's polynomial, and 0 where it has no such factor.
        heights: the value of each at its own node.
    """

    nodes: AnyArray
    masses: AnyArray
    points: AnyArray
    weights: AnyArray
    values: AnyArray
    slopes: AnyArray
    tail: AnyArray
    off_centre: AnyArray
    gaps: AnyArray
    heights: AnyArray

    @property
    def degree(self) -> int:
        return len(self.nodes) - 1

    def basis(self, at: Array) -> Array:
        """Return each node's polynomial at `at`, along a new first axis."""
        absent, distances = self.gaps == 0, jnp.asarray(at)[..., None, None] - as_real(self.nodes)
        factors = jnp.where(absent, 1.0, distances / (self.gaps + absent))
        return jnp.moveaxis(factors.prod(-1) * self.heights, -1, 0)


@functools.cache
def reference(degree: int) -> Reference:
    roots = np.r_[-1.0, np.sort(legendre.Legendre.basis(degree).deriv().roots().real), 1.0]
    nodes, (points, weights) = (roots + 1) / 2, legendre.leggauss(degree + 1)
    to_legendre = np.linalg.inv(legendre.legvander(roots, degree))
    values = legendre.legvander(points, degree) @ to_legendre
    return Reference(
        nodes=nodes,
        masses=weights / 2 @ values,
        points=(points + 1) / 2,
        weights=weights / 2,
        values=values,
        slopes=2 * legendre.legvander(points, degree - 1) @ legendre.legder(to_legendre),
        tail=to_legendre[-2:],
        off_centre=np.r_[0.0, lagrange_weights(nodes[1:].tolist(), 0.0)],
        gaps=nodes[:, None] - nodes,
        heights=np.ones(degree + 1),
    )


@functools.cache
def embedded(degree: int, within: int) -> Reference:
    """Return the element of a lower degree in the shapes of a higher one.

    One compiled solve then serves both. Some inner nodes become twins, each with half of the mass
    and of the polynomial, so twins obey one equation and stay equal. As many Gauss points become
    twins too. Their slopes differ by a multiple of the difference between two twin nodes, which
    cancels in every term but diffusion. There it is a spring that keeps the twins together.
    """
    own, extra = reference(degree), within - degree
    split = (degree + 1 - extra) // 2 + np.arange(extra)
    original = np.sort(np.r_[np.arange(degree + 1), split])
    heights = np.where(np.isin(original, split), 0.5, 1.0)
    is_second = np.diff(original, prepend=-1) == 0
    signs = np.where(is_second, -1.0, 1.0) * (heights < 1)
    spring = 2 * degree * np.outer(signs, signs) * (original[:, None] == original)

    def square(table: AnyArray) -> AnyArray:
        return table[np.ix_(original, original)]

    return Reference(
        nodes=own.nodes[original],
        masses=own.masses[original] * heights,
        points=own.points[original],
        weights=own.weights[original] * heights,
        values=square(own.values) * heights,
        slopes=square(own.slopes) * heights + spring,
        tail=own.tail[:, original] * heights,
        off_centre=own.off_centre[original] * heights,
        gaps=square(own.gaps) * ~is_second,
        heights=heights,
    )


def within_elements(table: AnyArray, local: Array) -> Array:
    """Apply a matrix to every element of [time, node or point, element, lane]."""
    return mix(table, local.swapaxes(0, 1)).swapaxes(0, 1)
