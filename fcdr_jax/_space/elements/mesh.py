"""The product of up to three axes. Its arrays are [..., x, y, z, lane].

An array may have length 1 on an axis that it does not vary on.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._features.tables import entries_along, table_sizes
from ..._jax.lanes import combine, over_lanes_read, take
from ..._jax.shapes import Float, Inexact, Times, Vectors
from ..._jax.tracing import as_real
from ..._model.field import Field
from ..._model.model import Model
from ..grids import DEFAULT_DEGREE, Points
from .axis import Axis, Numbering
from .projection import Projection
from .reference import Reference

_FINE_POINTS, _MOST_PIECES = 4e6, 32
_PROJECTED_POINTS = 2e7
_UNROLLED_TERMS = 16  # XLA hands a sum to a library that is slow on so few

Sampler = Callable[[Sequence[Array]], Array]
"""Maps coordinates on each axis to values on their product, after one leading axis."""


class Mesh:
    """Methods with `skip` leave that axis alone, and so work on the faces or lines of the mesh.

    Along the `averaged` axes, the entries of long tables have no edges.
    """

    def __init__(
        self,
        model: Model,
        edges: Sequence[Float[Array, "edge lane"]],
        tables: Reference,
        averaged: Sequence[int] = (),
    ) -> None:
        # JAX remembers the precision in which it first saw an array, so each gets its own.
        self.tables = tables = Reference(*map(as_real, tables))
        self.numberings = tuple(
            Numbering(tables.degree, periodic, index - len(edges) - 1)
            for index, periodic in enumerate(model.periodic)
        )
        self.axes = [
            Axis(own, numbering, tables, model.radial_power if index == 0 else 0)
            for index, (own, numbering) in enumerate(zip(edges, self.numberings, strict=True))
        ]
        self._averaged, self._is_radial = averaged, model.radial_power > 0
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)
        self.masses = self.lump(jnp.ones((1,) * (len(edges) + 1)))

    def others(self, skip: int | None) -> list[Axis]:
        return [axis for index, axis in enumerate(self.axes) if index != skip]

    def coordinates(self, axis: int | None = None, own: Array | None = None) -> list[Array]:
        """Return where `lump` wants its values, with other places on one axis."""
        return [own if k == axis and own is not None else a.inside for k, a in enumerate(self.axes)]

    def projections(self, *fields: Field) -> dict[int, Projection]:
        """Return one for each axis on which the tables of these fields must be averaged."""
        cuts = {}
        for axis in self._averaged:
            tabled = [field.content for field in fields if table_sizes(field.content, axis)]
            if tabled:
                cuts[axis] = over_lanes_read(
                    lambda own, k=axis: jnp.concatenate([entries_along(f, k) for f in own]), tabled
                )
        pieces = math.prod(len(own) + len(self.axes[k].edges) for k, own in cuts.items())
        affordable = max(int((_PROJECTED_POINTS / pieces) ** (1 / max(len(cuts), 1))), 2)
        points = min(max(self.tables.degree, DEFAULT_DEGREE) // 2 + 1, affordable)
        return {k: Projection(self.axes[k], self.tables, own, points) for k, own in cuts.items()}

    def sample(
        self,
        sample: Sampler,
        fields: Sequence[Field],
        places: Sequence[Array],
    ) -> Array:
        """Evaluate a function of some fields, with their long tables averaged.

        On each axis the `places` are its nodes `inside`, its Gauss `points`, or those of a side.
        """
        pairs = self.projections(*fields).items()
        projections = {k: own for k, own in pairs if len(places[k]) > 1}
        values = sample(
            [projections[k].places if k in projections else x for k, x in enumerate(places)]
        )
        for k, project in projections.items():
            values, axis = project(values), self.axes[k]
            if places[k] is axis.points:
                values = axis.numbering.within(self.tables.values, values)
        return values

    def field(
        self, field: Field, places: Sequence[Array], t: Times, *, signed: bool = True
    ) -> Array:
        """Likewise for one field. Unless it is `signed`, an average may not undershoot by much."""
        values = self.sample(lambda axes: field.on_grid(axes, t), [field], places)
        if signed or not self.averages(field):
            return values
        least = field.on_grid(places, t) / 2
        return jnp.where(least > 0, jnp.maximum(values, least), 2 * least)

    def averages(self, *fields: Field) -> bool:
        return any(table_sizes(field.content, axis) for field in fields for axis in self._averaged)

    def lump(self, local: Array, skip: int | None = None) -> Array:
        """Integrate against each node's polynomial, from values at the nodes of each element."""
        for axis in self.others(skip):
            along = axis.numbering
            if local.shape[along.dim] == 1:
                local = local * along.lay(axis.masses)
            else:
                local = along.assemble(local * along.lay(axis.local_masses))
        return local

    def integrate(self, values: Array) -> Array:
        """Likewise from values at the Gauss points."""
        for axis in self.axes:
            along = axis.numbering
            if values.shape[along.dim] == 1:
                values = values * along.lay(axis.masses)
            else:
                weighted = values * along.lay(axis.weights * axis.widths)
                values = along.assemble(along.within(self.tables.values.T, weighted))
        return values

    def integrate_finely(self, sample: Sampler) -> Array:
        """Likewise for a function that may jump inside an element, from many more points."""
        pieces = int((_FINE_POINTS / self.size) ** (1 / len(self.axes)))
        pieces = min(max(pieces, 1), _MOST_PIECES)
        shares = ((np.arange(pieces)[:, None] + self.tables.points) / pieces).ravel()
        table = self.tables.basis(as_real(shares)) * jnp.tile(self.tables.weights, pieces) / pieces
        places = [axis.at_shares(shares) for axis in self.axes]
        values = sample(places)
        for axis, x in zip(self.axes, places, strict=True):
            along, widths = axis.numbering, jnp.tile(jnp.diff(axis.edges, axis=0), (len(shares), 1))
            weighted = values * along.lay(axis.weighted(widths, x))
            values = along.assemble(along.within(table, weighted))
        return values

    def means(self, local: Array) -> Inexact[Array, "k part *axes lane"]:
        """Return each node's mean, by mass, of the values that its elements have for it."""
        has_mass = self.masses > 0
        means = self.lump(local) / jnp.where(has_mass, self.masses, 1.0)
        if not self._is_radial:
            return means
        # The centre of a sphere or a cylinder has no mass, and keeps its own value.
        centre = self.lump(local[:, :, :1], 0) / self.lump(jnp.ones_like(local[:1, :1, :1]), 0)
        return jnp.where(has_mass, means, centre)

    def to_local(self, v: Array, skip: int | None = None) -> Array:
        for axis in self.others(skip):
            v = axis.numbering.to_local(v)
        return v

    def is_on_side(self, axis: int, side: int) -> np.ndarray:
        along = self.axes[axis]
        return along.numbering.lay((np.arange(along.size) == along.end(side))[:, None])  # type: ignore[return-value]

    def flat(self, by_part: Sequence[Float[Array, "time *axes lane"]]) -> Vectors:
        """Join the parts' values."""
        return self.flat_of(stacked(by_part))

    def flat_of(self, joined: Float[Array, "time part *axes lane"]) -> Vectors:
        full = jnp.broadcast_to(joined, (*joined.shape[:2], *self.shape, joined.shape[-1]))
        return full.reshape(len(full), -1, full.shape[-1])

    def unflat(self, v: Vectors) -> Inexact[Array, "time part *axes lane"]:
        return v.reshape(len(v), -1, *self.shape, v.shape[-1])

    def of_part(self, v: Vectors, part: int) -> Vectors:
        return v[:, part * self.size : (part + 1) * self.size]

    def listed(self, points: Points) -> Points:
        """Put in the nodes of the axes for which the points stand for those."""
        pairs = zip(self.axes, points.coordinates, strict=True)
        return Points(tuple(axis.x if xs is None else xs for axis, xs in pairs), points.scattered)

    def in_order(self, v: Array) -> Array:
        """Return the unknowns on the product of the axes' `x`, flattened."""
        v = self.unflat(v)
        for axis in self.axes:
            v = jnp.take(v, axis.in_order, axis.numbering.dim, mode="clip")
        return v.reshape(len(v), -1, v.shape[-1])

    def from_order(self, u: Array) -> Array:
        u = u.reshape(len(u), -1, *(len(axis.in_order) for axis in self.axes), u.shape[-1])
        for axis in self.axes:
            u = jnp.take(u, axis.numbers, axis.numbering.dim, mode="clip")
        return u.reshape(len(u), -1, u.shape[-1])

    def reader(
        self, points: Points, along: int | None = None
    ) -> Callable[[Vectors], Inexact[Array, "time point lane"]]:
        """Return the map from the unknowns to u at the points, or to its slope `along` an axis."""
        pairs = enumerate(zip(self.axes, points.coordinates, strict=True))
        bases = [self._basis(*pair, slope=index == along) for index, pair in pairs]
        dims = [numbering.dim for numbering in self.numberings]
        if points.scattered:
            bases, dims = [self._product(bases)], [-2]

        def read(v: Array) -> Array:
            v = (
                v.reshape(len(v), -1, self.size, v.shape[-1])
                if points.scattered
                else self.unflat(v)
            )
            for (nodes, weights), dim in zip(bases, dims, strict=True):
                near = take(jnp.moveaxis(v, dim, 0), nodes)
                spread = weights.reshape(*weights.shape[:2], *[1] * (v.ndim - 2), -1)
                is_short = len(near) <= _UNROLLED_TERMS
                total = combine(spread, near) if is_short else (spread * near).sum(0)
                v = jnp.moveaxis(total, 0, dim)
            return v.reshape(len(v), -1, v.shape[-1])

        return read

    def tails(self, v: Vectors) -> Float[Array, "time part element lane"]:
        """Return the size of the highest polynomials.

        The elements of one axis follow those of the one before, and have their mean across it,
        since a singular point matters only by its extent.
        """
        v, found = self.unflat(v), []
        for index, along in enumerate(self.numberings):
            sizes = abs(along.within(self.tables.tail, along.changes(v)))
            for other in self.others(index):
                shares = other.numbering.lay(other.masses / other.masses.sum(0))
                sizes = (sizes * shares).sum(other.numbering.dim, keepdims=True)
            found.append(sizes.reshape(*v.shape[:2], 2, -1, sizes.shape[-1]).sum(2))
        return jnp.concatenate(found or [jnp.zeros_like(v.real)[:, :, None]], 2)

    @staticmethod
    def _basis(axis: Axis, xs: Array | None, *, slope: bool) -> tuple[Array, Array]:
        unknowns = jnp.asarray(axis.in_order)
        if xs is None:
            return unknowns[None, :, None], jnp.ones((1, len(unknowns), 1))
        places, weights = axis.basis_at(xs, slope=slope)
        return unknowns[places], weights

    def _product(self, bases: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        nodes, weights = bases[0]
        for (own_nodes, own_weights), size in zip(bases[1:], self.shape[1:], strict=True):
            pairs = nodes[:, None] * size + own_nodes, weights[:, None] * own_weights
            nodes, weights = (pair.reshape(-1, *pair.shape[2:]) for pair in pairs)
        return nodes, weights


def stacked(by_part: Sequence[Float[Array, "time *axes lane"]]) -> Array:
    """Stack arrays that broadcast together along a new second axis."""
    return jnp.stack(jnp.broadcast_arrays(*by_part), 1)
