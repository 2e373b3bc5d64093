"""Project a function that bends or jumps within elements on to their polynomials, axis by axis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.lanes import combine, over_lanes, take
from ..._jax.shapes import Float, Int
from ..._jax.tracing import as_real
from .axis import Axis
from .reference import Reference

OnPieces = Float[Array, "point piece other lane"]


def _pieces(edges: Array, cuts: Array) -> tuple[Array, Int[Array, " piece"]]:
    """Return the ends of the pieces into which cuts divide the elements, and their elements."""
    ends = jnp.concatenate([edges, jnp.clip(cuts, edges[0], edges[-1])])
    order = jnp.argsort(lax.stop_gradient(ends), stable=True)
    return ends[order], jnp.minimum(jnp.cumsum(order < len(edges)) - 1, len(edges) - 2)[:-1]


class Projection:
    """Gauss's rule with so many `points` on each piece between the edges and the `cuts`.

    It is exact for a function that is linear on each piece, if 2 · points ≥ degree + 2.

    Attributes:
        places: where it wants the function, as [point · piece, lane].
        weights: their weights.
    """

    def __init__(self, axis: Axis, tables: Reference, cuts: Array, points: int) -> None:
        self._dim, self._count = axis.numbering.dim, len(axis.edges) - 1
        ends, self._element = over_lanes(_pieces, axis.edges, cuts)
        roots, weights = (
            as_real(a)[:, None, None] for a in np.polynomial.legendre.leggauss(points)
        )
        places = ends[:-1] + jnp.diff(ends, axis=0) * (roots + 1) / 2
        self.weights = (jnp.diff(ends, axis=0) * weights / 2)[:, :, None]
        start, self.widths = (
            take(a, self._element) for a in (axis.edges, jnp.diff(axis.edges, axis=0))
        )
        self._basis = tables.basis((places - start) / self.widths)[:, :, :, None]
        self._shares = self.weights / (
            tables.masses[:, None, None, None, None] * self.widths[:, None]
        )
        # A piece of no length may lie on an edge, where the function need not exist.
        low, high = (
            take(a, self._element)
            for a in (axis.inside[: self._count], axis.inside[-self._count :])
        )
        inside = places + lax.stop_gradient(jnp.clip(places, low, high) - places)
        self.places = inside.reshape(-1, inside.shape[-1])

    def __call__(self, values: Array) -> Array:
        """Map an array with the `places` along its axis to a local one with the nodes there."""
        moved = jnp.moveaxis(values, self._dim, 0)
        on_nodes = self.on_nodes(self.on_pieces(values))
        return jnp.moveaxis(
            on_nodes.reshape(-1, *moved.shape[1:-1], on_nodes.shape[-1]), 0, self._dim
        )

    def on_pieces(self, values: Array) -> OnPieces:
        moved = jnp.moveaxis(values, self._dim, 0)
        return moved.reshape(*self.weights.shape[:2], -1, moved.shape[-1])

    def on_nodes(self, values: OnPieces) -> Float[Array, "node element other lane"]:
        moments = combine((self._basis * self._shares).swapaxes(0, 1), values)
        return self.by_element(jax.ops.segment_sum, moments.swapaxes(0, 1)).swapaxes(0, 1)

    def remainder(self, values: OnPieces) -> OnPieces:
        """Return what the projection leaves out."""
        on_nodes = take(self.on_nodes(values).swapaxes(0, 1), self._element)
        return values - combine(self._basis, on_nodes.swapaxes(0, 1))

    def by_element(
        self, gather: Callable[..., Array], values: Float[Array, "piece *other lane"]
    ) -> Array:
        """Apply one of JAX's reductions over segments to the pieces of each element."""
        options = {"num_segments": self._count, "indices_are_sorted": True}
        return over_lanes(functools.partial(gather, **options), values, self._element)
