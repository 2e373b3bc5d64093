"""The nonlinear terms on a mesh: reactions and coupling, nonlinear walls, and fluxes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.shapes import Map, Times, Vectors
from ..._jax.staging import Staged
from ..._jax.vectorising import Bundle
from ..._model.model import Model
from ..._model.reaction import Floor, Reaction
from .matrix import ElementMatrix
from .mesh import Mesh, stacked
from .walls import Side, sides_of


class _Term(NamedTuple):
    """A function at some points.

    Attributes:
        f: the function.
        read: maps t and v, as [time, part, x, y, z, lane], to its unknowns.
        write: maps its values to what they add to the rows, shaped like v.
        parts: those whose u it takes, or None if it takes all in one array.
    """

    f: Reaction
    read: Callable[[Array, Array], Sequence[Array]]
    write: Map
    parts: slice | None

    def own(self, floor: Floor | None) -> Floor | None:
        return None if floor is None else floor[self.parts]

    def __call__(self, t: Times, v: Array, floor: Floor | None) -> Array:
        return self.write(self.f.values(t, self.read(t, v), self.own(floor)))


class _Grid:
    """The product of coordinates on each axis, as a list of points."""

    def __init__(self, mesh: Mesh, axes: Sequence[Array]) -> None:
        self._shape = tuple(map(len, axes))
        laid = [along.lay(own) for along, own in zip(mesh.numberings, axes, strict=True)]
        self.coordinates = tuple(self.listed(values[None])[0] for values in laid)

    def listed(self, values: Array) -> Array:
        full = jnp.broadcast_to(values, (len(values), *self._shape, values.shape[-1]))
        return full.reshape(len(values), -1, values.shape[-1])

    def shaped(self, values: Array) -> Array:
        """Turn [time, point, (part), lane] into [time, part, x, y, z, lane]."""
        by_part = values[:, None] if values.ndim == 3 else values.swapaxes(1, 2)
        return by_part.reshape(*by_part.shape[:2], *self._shape, -1)


def _only_in(index: int, parts: int, values: Array) -> Array:
    chosen = (np.arange(parts) == index).reshape(-1, *[1] * (values.ndim - 2))
    return jnp.where(chosen, values, 0.0)


def _reaction(mesh: Mesh, f: Staged, parts: int) -> _Term:
    # f may jump on an edge, and then each element reads it on its own side.
    is_local = any(f.program.reads[parts:-1])
    unread = [jnp.zeros((axis.size, 1)) for axis in mesh.axes]
    grid = _Grid(mesh, mesh.coordinates() if is_local else unread)

    def read(t: Array, v: Array) -> list[Array]:
        u = mesh.to_local(v) if is_local else v
        return [jax.vmap(grid.listed, 1, 2)(u) if parts > 1 else grid.listed(u[:, 0])]

    def write(values: Array) -> Array:
        return mesh.lump(grid.shaped(values)) if is_local else mesh.masses * grid.shaped(values)

    if parts == 1:
        return _Term(Reaction(f, grid.coordinates), read, write, slice(None))
    return _Term(Reaction(f, grid.coordinates, bundle=Bundle.of(f)), read, write, None)


def on_side(side: Side, t: Times, f: Staged, *unknowns: Array) -> Array:
    """Return a nonlinear wall or a flux at the coordinates of a side."""
    grid = _Grid(side.mesh, side.coordinates)
    listed = list(map(grid.listed, jnp.broadcast_arrays(*unknowns)))
    return grid.shaped(Reaction(f, grid.coordinates).values(t, listed))[:, 0]


def _through_side(side: Side, f: Staged, index: int, parts: int) -> _Term:
    """Return a nonlinear wall, or the flux F through a side whose condition gives u_x."""
    mesh, end, grid = side.mesh, side.end, _Grid(side.mesh, side.coordinates)

    def read(t: Array, v: Array) -> list[Array]:
        u = side.of(v[:, index])
        if end.kind == "flux":
            return [grid.listed(u)]
        value, a, b = (side.sample(field, t) for field in (end.value, *end.robin))
        return [grid.listed(u), grid.listed((value - a * u) / jnp.where(b == 0, jnp.inf, b))]

    def write(values: Array) -> Array:
        inflow = values if end.kind == "flux" else -side.outward * values
        load = side.times_area(side.lump(grid.shaped(inflow)))
        return _only_in(index, parts, jnp.where(mesh.is_on_side(side.axis, side.side), load, 0.0))

    term = Reaction(f, grid.coordinates, is_flux=end.kind != "flux")
    return _Term(term, read, write, slice(index, index + 1))


def _flux(mesh: Mesh, f: Staged, index: int, parts: int) -> _Term:
    """Return ∫ F w′."""
    (axis,), (along,), tables = mesh.axes, mesh.numberings, mesh.tables

    def read(t: Array, v: Array) -> list[Array]:
        slopes = along.within(tables.slopes, along.changes(v[:, index])) / axis.widths
        return [along.within(tables.values, along.to_local(v[:, index])), slopes]

    def write(values: Array) -> Array:
        load = along.assemble(along.within(tables.slopes.T, axis.weights * values))
        return _only_in(index, parts, load[:, None])

    return _Term(Reaction(f, (axis.points,), is_flux=True), read, write, slice(index, index + 1))


class NonlinearTerms:
    """All the terms of a model."""

    def __init__(self, mesh: Mesh, model: Model) -> None:
        parts = model.parts
        self._mesh, self._parts, self._links = mesh, len(parts), model.links
        self._pointwise: list[_Term] = []
        self._fluxes: dict[int, _Term] = {}
        if model.nonlinear is not None:
            self._pointwise.append(_reaction(mesh, model.nonlinear, len(parts)))
        self._inside = list(self._pointwise)
        # A part with such terms is the only one of its kind.
        for (index, *_), equation in zip(parts.members, parts.kinds, strict=True):
            flux = equation.flux
            if flux is not None:
                self._fluxes[index] = _flux(mesh, flux, index, len(parts))
            for side in sides_of(mesh, equation):
                if (f := flux if side.end.kind == "robin" else side.end.nonlinear) is not None:
                    self._pointwise.append(_through_side(side, f, index, len(parts)))
        self._terms = [*self._pointwise, *self._fluxes.values()]
        self._inside += self._fluxes.values()

    @property
    def is_pointwise(self) -> bool:
        return self._parts == 1 and not self._fluxes

    @property
    def has_edge(self) -> bool:
        return any(term.f.has_edge for term in self._terms)

    @property
    def has_poles(self) -> bool:
        return any(term.f.has_poles for term in self._terms)

    @property
    def has_floor(self) -> bool:
        return any(term.f.has_floor for term in self._terms)

    def values(self, row_scale: Array, t: Times, v: Vectors, floor: Floor | None) -> Vectors:
        if self.is_pointwise:
            # A held node borrows another's value, since f need not exist at its own.
            v = jnp.where(row_scale == 0, v[:, -1:], v)
        return self._sum(self._terms, row_scale, t, v, floor)

    def inside(self, t: Times, v: Vectors, part: int) -> Array:
        """Return what all but the sides add to one part's rows, also to those that are held."""
        loads = [term(t, self._mesh.unflat(v), None)[:, part] for term in self._inside]
        # f need not exist at the value that a side is given.
        return sum((jnp.where(jnp.isfinite(load), load, 0.0) for load in loads), jnp.zeros(()))

    def is_undefined(self, t: Times, u: Array) -> Array:
        return self._where(lambda term, u: term.f.is_undefined(t, u), t, u)

    def crosses_pole(self, t: Times, start: Array, end: Array, floor: Floor | None) -> Array:
        return self._where(
            lambda term, *ends: term.f.crosses_pole(t, *ends, term.own(floor)), t, start, end
        )

    def linearised(
        self, matrix: ElementMatrix, t: Times, v: Vectors, floor: Floor | None
    ) -> ElementMatrix:
        if self._pointwise:
            matrix = self._less_pointwise_slopes(matrix, t, v, floor)
        return self._less_flux_slopes(matrix, t, v, floor) if self._fluxes else matrix

    def _sum(
        self, terms: Sequence[_Term], row_scale: Array, t: Times, v: Array, floor: Floor | None
    ) -> Array:
        first, *rest = (term(t, self._mesh.unflat(v), floor) for term in terms)
        total = sum(rest, first)
        return row_scale * total.reshape(len(total), -1, total.shape[-1])

    def _where(self, test: Callable[..., Array], t: Times, *vs: Array) -> Array:
        found = jnp.zeros(self._mesh.unflat(vs[0]).shape, bool)
        for term in self._terms:
            flags = test(term, *(term.read(t, self._mesh.unflat(v)) for v in vs))
            found |= term.write(flags.astype(t.dtype)) != 0
        return found.reshape(len(found), -1, found.shape[-1])

    def _less_pointwise_slopes(
        self, matrix: ElementMatrix, t: Times, v: Array, floor: Floor | None
    ) -> ElementMatrix:
        def total(v: Array) -> Array:
            return self._sum(self._pointwise, matrix.row_scale, t, v, floor)

        def slopes_in(parts: Array) -> Array:
            direction = jnp.broadcast_to(jnp.repeat(parts, self._mesh.size)[:, None], v.shape)
            return self._mesh.unflat(jax.jvp(total, (v,), (direction,))[1])

        colours = self._links.colours
        has_colour = colours == np.arange(colours.max() + 1)[:, None]
        slopes = jax.vmap(slopes_in, out_axes=2)(jnp.asarray(has_colour, v.dtype))
        is_own = has_colour.T.reshape(*slopes.shape[1:3], *[1] * (slopes.ndim - 3))
        matrix = matrix.add_diagonal(-matrix.flat(jnp.where(is_own, slopes, 0.0).sum(2)))
        if self._parts == 1:
            return matrix
        return dataclasses.replace(matrix, exchange=jnp.where(is_own, 0.0, -slopes))

    def _less_flux_slopes(
        self, matrix: ElementMatrix, t: Times, v: Array, floor: Floor | None
    ) -> ElementMatrix:
        def slopes(index: int, unknown: int) -> Array:
            if index not in self._fluxes:
                return jnp.zeros((1, 1, 1))
            term = self._fluxes[index]
            at = list(term.read(t, self._mesh.unflat(v)))
            direction = [jnp.full_like(value, k == unknown) for k, value in enumerate(at)]
            return jax.jvp(lambda at: term.f.values(t, at, term.own(floor)), (at,), (direction,))[1]

        (axis,) = self._mesh.axes
        in_u, in_slope = (stacked([slopes(i, k) for i in range(self._parts)]) for k in (0, 1))
        conductance = matrix.conductance[0] - axis.weights / axis.widths * in_slope
        return dataclasses.replace(
            matrix, conductance=(conductance,), carriage=(-axis.weights * in_u,)
        )
