"""The elements along one axis.

Along it an array holds the nodes, in the order of `condensed`, or it is *local* and holds the
nodes or Gauss points of every element, with the element running fastest.
"""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.lanes import over_lanes, take
from ..._jax.reductions import rank_in
from ..._jax.shapes import AnyArray, Float, Map
from ..._jax.tracing import epsilon
from ..._linalg import condensed
from .reference import Reference, within_elements

_INSIDE = 256  # roundings from an edge, at which a function has its value for that side


class Numbering(NamedTuple):
    """Operations along one dimension of an array. `dim` counts back from the lanes, at −1."""

    degree: int
    periodic: bool
    dim: int

    def to_local(self, v: Array) -> Array:
        return self._along(lambda line: condensed.to_elements(line, self.degree), v)

    def changes(self, v: Array) -> Array:
        """Return it local, less each element's first value. So a small slope keeps its digits."""

        def of_line(line: Array) -> Array:
            local = condensed.to_elements(line, self.degree)
            return local - local[:, :1]

        return self._along(of_line, v)

    def assemble(self, local: Array) -> Array:
        assemble = functools.partial(condensed.assemble, ring=self.periodic)
        return self._along(lambda line: assemble(_split(line, self.degree + 1)), local)

    def within(self, table: AnyArray, local: Array) -> Array:
        """Apply a matrix to every element."""
        return self._along(lambda line: within_elements(table, _split(line, table.shape[1])), local)

    def lay(self, values: Float[Array, "entry lane"]) -> Array:
        """Turn [entry, lane] so that it runs along this dimension."""
        return values.reshape(len(values), *[1] * (-2 - self.dim), -1)

    def _along(self, function: Map, v: Array) -> Array:
        before, after = v.shape[: self.dim], v.shape[self.dim + 1 :]
        line = v.reshape(math.prod(before), -1, math.prod(after))
        return function(line).reshape(*before, -1, *after)


def _split(line: Array, rows: int) -> Array:
    return line.reshape(len(line), rows, -1, line.shape[-1])


class Axis:
    """Continuous polynomials of one degree between `edges`. Its arrays are [entry, lane].

    Attributes:
        x: every node from left to right. On a periodic axis the last is the first again.
        in_order: the unknown that each of those is.
        inside: the nodes of each element, its ends moved just inside it. Local, like the next five.
        points: the Gauss points.
        widths: the width of the element.
        lengths: the Gauss weights in it.
        weights: the Gauss weights on (0, 1), times the radial weight.
        local_masses: the weights of the nodes.
        masses: their sums, for the unknowns.
    """

    def __init__(
        self,
        edges: Float[Array, "edge lane"],
        numbering: Numbering,
        tables: Reference,
        radial_power: int,
    ) -> None:
        self.edges, self.numbering, self._power = edges, numbering, radial_power
        degree, count = numbering.degree, len(edges) - 1
        self._tables = tables
        self._widths = widths = jnp.diff(edges, axis=0)
        vertices = count + (not numbering.periodic)
        interior = vertices + np.arange((degree - 1) * count).reshape(-1, count)
        self.in_order = np.r_[np.vstack([np.arange(count), interior]).T.ravel(), count % vertices]
        self.size = vertices + interior.size

        def flat(local: AnyArray) -> Array:
            full = jnp.broadcast_to(local, (degree + 1, count, local.shape[-1]))
            return full.reshape(-1, local.shape[-1])

        nodes = edges[:-1] + tables.nodes[:, None, None] * widths
        self.x = jnp.concatenate(
            [nodes[:-1].swapaxes(0, 1).reshape(count * degree, -1), edges[-1:]]
        )
        inset = jnp.minimum(_INSIDE * epsilon() * abs(edges).max(0), tables.nodes[1] * widths / 2)
        inward = np.r_[1.0, np.zeros(degree - 1), -1.0][:, None, None]
        self.inside = flat(nodes + inward * lax.stop_gradient(inset))
        self.points = self.at_shares(tables.points)
        self.widths = flat(widths)
        self.lengths = flat(tables.weights[:, None, None] * widths)
        self.weights = self.weighted(flat(jnp.asarray(tables.weights)[:, None, None]), self.points)
        self.local_masses = flat(
            self.weighted(cast(Array, tables.masses)[:, None, None] * widths, nodes)
        )
        self.masses = numbering._replace(dim=-2).assemble(self.local_masses)

    def at_shares(self, shares: AnyArray) -> Float[Array, "entry lane"]:
        """Return the places at these shares of each element, as a local array."""
        places = self.edges[:-1] + shares[:, None, None] * self._widths
        return places.reshape(-1, places.shape[-1])

    def weighted(self, values: Array, x: Array) -> Array:
        """Multiply by the area, but for a constant, of the surface through x."""
        return values * x**self._power if self._power else values

    def end(self, side: int) -> int:
        """Return the unknown at the start or the end."""
        return int(self.in_order[-side])

    @property
    def numbers(self) -> np.ndarray:
        """The place of each unknown in `x`."""
        return np.argsort(self.in_order[: self.size])

    def basis_at(
        self, xs: Float[Array, "point lane"], *, slope: bool = False
    ) -> tuple[Array, Array]:
        """Return the places in `x` of the polynomials that reach each point, and their values.

        Their `slope` on an edge is that of the element after it.
        """
        degree = self.numbering.degree
        after = over_lanes(functools.partial(rank_in, side="right"), self.edges, xs)
        element = jnp.clip(after - 1, 0, len(self._widths) - 1)
        width = take(self._widths, element)
        share = (xs - take(self.edges, element)) / width
        places = element * degree + np.arange(degree + 1)[:, None, None]
        if slope:
            return places, jax.jvp(self._tables.basis, (share,), (jnp.ones_like(share),))[1] / width
        return places, self._tables.basis(share)

    def delta(self, x: Array, *, slope: bool = False) -> Array:
        """Return each unknown's polynomial, or its slope, at one point."""
        places, values = self.basis_at(x[None], slope=slope)
        reached = jnp.asarray(self.in_order)[places] == np.arange(self.size)[:, None]
        return jnp.where(reached, values, 0).sum(0)

    def off_centre(self) -> Float[Array, "node 1"]:
        """Return the weights that extrapolate to the first node from the rest of its element."""
        weights = jnp.pad(self._tables.off_centre, (0, len(self.in_order)))
        return weights[self.numbers][:, None]
