"""The `Space` of the elements, in which every node of every part is an unknown."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._features.lines import PROBES
from ..._jax.lanes import spread
from ..._jax.reductions import largest_of
from ..._jax.shapes import ByLane, Flags, Float, PyTree, Times, Vector, Vectors
from ..._jax.tracing import as_real
from ..._linalg.matrix import Matrix
from ..._memory.sites import OnNodes, Sites
from ..._model.equation import Equation
from ..._model.field import Field
from ..._model.model import Model
from ..._model.observables import Observable
from ..._model.reaction import Floor
from ..grids import Points
from ..space import Gauge, LinearOutflow, Nonlinearity, Operator, Spectrum, Transport
from . import gauges
from .matrix import ElementMatrix
from .mesh import Mesh
from .modal import Modes, find_modes
from .nonlinear import NonlinearTerms
from .outflow import ElementOutlet
from .part import Part, PartTerms, has_inclusions
from .reference import Reference
from .sites import InElements
from .snapshot import Snapshot
from .spectrum import spectrum
from .walls import Side, Wall, sides_of

_RIPPLE = 1e-9
_PROBED_SHARES = (0.03, 0.31, 0.57, 0.88)  # of each element


def _leaders(model: Model) -> list[list[int] | None]:
    """Choose whose modes each part takes on each axis. Coupling is exact only in shared ones."""

    def of_axis(axis: int) -> list[int]:
        moving = [k for k, axes in enumerate(model.still_axes) if axis not in axes] or [0]
        kinds = {k: model.parts.kinds[model.parts.kind_of(k)] for k in moving}
        held = {k: [end.holds_u for end in kind.sides[axis]] for k, kind in kinds.items()}
        alike = [[j for j in moving if held[j] == held.get(k)] for k in range(len(model.parts))]
        return [(candidates or moving)[0] for candidates in alike]

    return [
        None if axis in model.flow_axes[:1] else of_axis(axis) for axis in range(model.dimensions)
    ]


class ElementSpace:
    """Continuous polynomials of one degree between the edges of each axis."""

    def __init__(
        self,
        model: Model,
        edges: Sequence[Float[Array, "edge lane"]],
        tables: Reference,
        lanes: int,
        averaged: Sequence[int] = (),
    ) -> None:
        self._model, self.mesh = model, Mesh(model, edges, tables, averaged)
        self.edges, self.nodes = tuple(edges), tuple(axis.x for axis in self.mesh.axes)
        self.parts, self.iterates = len(model.parts), model.dimensions > 1
        self._part = functools.partial(Part, self.mesh, model)
        self._steady = model.parts.by_kind(lambda own: self._part(own, None).steady_load())
        initial = self._flat(Part.initial)[0]
        self.initial = jnp.broadcast_to(initial, (len(initial), lanes))
        rate = None
        if model.has_initial_rate:
            rate = self._flat(Part.initial_rate)[0]
        self.sites: Sites = OnNodes(self.parts, len(initial), rate)
        if model.memory_varies:
            self.sites = InElements(self.mesh, model, rate)

        self._terms = NonlinearTerms(self.mesh, model)
        self.reaction: Nonlinearity | None = self._terms if model.nonlinear_terms() else None
        self.linearised: Callable[..., Matrix] | None = None
        if self.reaction is not None and not self._terms.is_pointwise:
            self.linearised = self._linearised

        self._modes: Modes | None = None
        if model.dimensions > 1:
            typical = self._assemble(PROBES[0] * model.t_final[None])
            self._modes = find_modes(typical.matrix.simplified(), _leaders(model))
        varies = model.operator_varies_in_t
        self.constant_operator = None if varies else self._assemble(jnp.zeros((1, 1)))

    def _by_kind(
        self, function: Callable[..., PyTree], *arguments: Sequence[PyTree]
    ) -> list[PyTree]:
        """Call a function of a `Part`, as `Parts.by_kind` does."""

        def of_equation(equation: Equation, steady: Array | None, *others: PyTree) -> PyTree:
            return function(self._part(equation, steady), *others)

        return self._model.parts.by_kind(of_equation, self._steady, *arguments)

    def _flat(self, function: Callable[..., Array], *arguments: Sequence[PyTree]) -> Vectors:
        return self.mesh.flat_of(self._model.parts.joined(self._by_kind(function, *arguments), 1))

    def _one(self, index: int) -> Part:
        parts = self._model.parts
        return self._part(parts[index], parts.pick(self._steady, index))

    def snapshot(self, v: Vector, at_sites: Float[Array, "k part site lane"]) -> Snapshot:
        mesh = self.mesh
        if self._model.memory_varies:
            local = at_sites.reshape(*at_sites.shape[:2], *map(len, mesh.coordinates()), -1)
        else:
            local = mesh.to_local(mesh.unflat(at_sites))
        return Snapshot(jnp.concatenate([mesh.to_local(mesh.unflat(v[None])), local]), self.edges)

    def restored(self, snapshot: Snapshot) -> tuple[Vector, Float[Array, "k part site lane"]]:
        local = spread(snapshot.on(self.mesh), self.initial.shape[-1])
        on_nodes = self.mesh.means(local).reshape(len(local), -1, local.shape[-1])
        at_sites = self.sites.spread(on_nodes)
        return on_nodes[0], (
            local.reshape(at_sites.shape) if self._model.memory_varies else at_sites
        )[1:]

    def everywhere(self) -> Points:
        return Points(tuple(axis.at_shares(as_real(_PROBED_SHARES)) for axis in self.mesh.axes))

    def operator(self, t: Times) -> Operator[ElementMatrix]:
        return self.constant_operator or self._assemble(t)

    def boundary_data(self, t: Times) -> list[list[Array]]:
        def on(side: Side) -> Array:
            values = self.mesh.field(side.end.value, side.coordinates, t)
            shape = (len(t), *map(len, side.coordinates), values.shape[-1])
            return jnp.broadcast_to(values, shape).reshape(len(t), -1, values.shape[-1])

        return self._by_kind(lambda part: list(map(on, part.sides)))

    def residual(
        self, operator: Operator[ElementMatrix], t: Times, data: PyTree, v: Vectors, memory: Vectors
    ) -> Vectors:
        matrix = operator.matrix
        forcing = matrix.row_scale * self._flat(lambda part: part.source(t)) + self._given(
            operator, data
        )
        return matrix.add_to(forcing - matrix.weigh(memory), -v)

    def nonlinear(
        self, operator: Operator[ElementMatrix], t: Times, v: Vectors, floor: Floor | None = None
    ) -> Vectors:
        return self._terms.values(operator.matrix.row_scale, t, v, floor)

    def starts_negative(self) -> Array:
        start = jnp.zeros((1, 1))
        loads = self._flat(lambda p: p.lumped(p.equation.initial, p.equation.point_release, start))
        return self._is_negative(loads)

    def pulls_down(
        self, operator: Operator[ElementMatrix], t: Times, data: PyTree, force: Vectors
    ) -> Array:
        loads = self._flat(lambda p: p.lumped(p.equation.source, p.equation.point_source, t))
        inside = operator.matrix.row_scale * loads
        return self._is_negative(inside + self._given(operator, data) + force)

    def _is_negative(self, loads: Vectors) -> Array:
        """Return whether a part's are, by more than a formula's rounding. NaN counts as well."""
        inner = by_part = self.mesh.unflat(loads)
        for side in sides_of(self.mesh, self._model.parts.kinds[0]):
            inner = jnp.where(self.mesh.is_on_side(side.axis, side.side), 0.0, inner)
        everywhere = (0, *range(2, inner.ndim - 1))
        ripple = _RIPPLE * jnp.expand_dims(largest_of(inner, everywhere), everywhere)
        return largest_of(~(by_part >= -ripple), everywhere)

    def on_nodes(self, t: Times, v: Vectors) -> Vectors:
        operator = self.operator(t)
        # A step's polynomial only approximates the values that a side is given.
        misfit = self._given(operator, self.boundary_data(t)) - v
        v = v + lax.stop_gradient(jnp.where(operator.matrix.row_scale == 0, misfit, 0))
        return self.mesh.in_order(v)

    def at_points(self, u: Vectors, points: Points) -> Array:
        return self.mesh.reader(points)(self.mesh.from_order(u))

    def initial_at(self, points: Points | None) -> Array:
        points = self.mesh.listed(points or Points((None,) * len(self.nodes)))
        places, scattered = points.coordinates, points.scattered
        values = self._model.parts.map(lambda own: own.initial.listed(places, scattered=scattered))
        return spread(values.reshape(-1, values.shape[-1]), self.initial.shape[-1])

    def gauge(self, quantity: Observable, points: Points) -> Gauge:
        part = self._one(quantity.part)
        if quantity.weight is None:
            return gauges.at_points(quantity, part, points)
        return gauges.integral(quantity, quantity.weight, part)

    def outlet(self, quantity: Observable) -> ElementOutlet:
        size = largest_of(abs(self.mesh.of_part(self.initial[None], quantity.part)), (0, 1))
        part, terms = self._one(quantity.part), self._terms
        return ElementOutlet(quantity, part, terms, lambda t: self.operator(t).matrix, size)

    def reader(self, points: Points) -> Callable[[Vectors], Array]:
        return self.mesh.reader(points)

    def tails(self, v: Vectors) -> Float[Array, "time part element lane"]:
        return self.mesh.tails(v)

    def may_grow(self) -> Array:
        """Return whether a constant could. No mode grows otherwise."""
        ones, matrix = jnp.ones((1, *self.initial.shape)), self.operator(jnp.zeros((1, 1))).matrix
        return ~(matrix.add_to(0 * ones, ones) >= 0).all()

    def outgrows(self, shifts: Array) -> Flags:
        return self.operator(jnp.zeros((1, 1))).matrix.outgrows(shifts)

    def transport(self, shift: ByLane) -> Transport:
        peclet, reached = jnp.zeros(()), jnp.zeros(())
        for index in self._model.flow_axes:
            axis = self.mesh.axes[index]
            q, p = self._one(0).transport(index, jnp.zeros((1, 1)))
            peclet += (axis.numbering.lay(axis.lengths) * abs(p) / q).sum(axis.numbering.dim).max()
            reached += (p / q * p).max() / shift[0]
        # A flow that can go round has complex eigenvalues, at an angle of up to atan(Pe / 2π).
        circulates = self._model.periodic != (False,)
        return Transport(peclet * (1 + peclet) if circulates else peclet, reached)

    def loads(self, profiles: Callable[[Field, Sequence[Array]], Array]) -> list[Vectors]:
        part, operator = self._one(0), self.operator(jnp.zeros((1, 1)))
        (*given, inside), (walls,) = self._profiles(profiles), operator.walls
        loads = [part.side_load(index, walls[index], own) for index, own in enumerate(given)]
        loads.append(self.mesh.unflat(operator.matrix.row_scale)[:, 0] * inside)
        return [self.mesh.flat([load]) for load in loads]

    def linear_outflow(
        self, outlet: ElementOutlet, profiles: Callable[[Field, Sequence[Array]], Array]
    ) -> LinearOutflow:
        return outlet.linear(self._profiles(profiles))

    def _profiles(self, profiles: Callable[[Field, Sequence[Array]], Array]) -> list[Array]:
        """Return those of the data on each side, and last the loads of the source's."""
        part = self._one(0)
        (*given, source), spike = part.equation.data, part.equation.point_source
        on_sides = [
            self.mesh.sample(functools.partial(profiles, f), [f], side.coordinates)
            for f, side in zip(given, part.sides, strict=True)
        ]
        if spike is None:
            return [*on_sides, part.spread_load(source, functools.partial(profiles, source))]
        return [*on_sides, profiles(source, [jnp.zeros((1, 1))]) * part.point_load(spike.x)]

    def wiggle(self, u: Vectors) -> ByLane:
        return self.mesh.tails(self.mesh.from_order(u)).max((0, 1, 2))

    def unresolved_initial(self) -> Flags:
        return jnp.zeros(1, bool)  # it is integrated, and not read at the nodes

    def spectrum(self, matrix: ElementMatrix, shift: Array, steepness: ByLane) -> Spectrum:
        return spectrum(matrix, self.mesh, shift, steepness)

    def _linearised(
        self, operator: Operator[ElementMatrix], t: Times, v: Vectors, floor: Floor | None
    ) -> Matrix:
        return self._terms.linearised(operator.matrix, t, v, floor)

    def _given(self, operator: Operator[ElementMatrix], data: list[list[Array]]) -> Array:
        """Return what the data on the sides adds to b."""

        def of_part(part: Part, walls: Sequence[Wall], data: list[Array]) -> Array:
            total = jnp.zeros((1,) * (len(self.nodes) + 2))
            for index, (wall, values) in enumerate(zip(walls, data, strict=True)):
                total += part.side_load(index, wall, part.sides[index].shaped(values))
            return total

        return self._flat(of_part, operator.walls, data)

    def _assemble(self, t: Times) -> Operator[ElementMatrix]:
        mesh, parts = self.mesh, self._model.parts
        each = self._by_kind(lambda part: part.coefficients(t))

        def joined(pick: Callable[[PartTerms], PyTree]) -> PyTree:
            return parts.joined(list(map(pick, each)), 1)

        def largest(pick: Callable[[PartTerms], PyTree]) -> PyTree:
            return jax.tree.map(lambda own: own.max(0), parts.joined(list(map(pick, each))))

        axes, scale = range(len(mesh.axes)), joined(lambda own: own.rows.scale)
        inclusions = any(has_inclusions(kind, axis) for kind in parts.kinds for axis in axes)
        matrix = ElementMatrix(
            conductance=tuple(joined(lambda own: own.conductance)),
            drift=tuple(joined(lambda own: own.drift)),
            carriage=(None,) * len(axes),
            row_scale=mesh.flat_of(scale),
            row_sum=mesh.flat_of(joined(lambda own: own.row_sum)),
            mass=mesh.flat_of(scale * mesh.masses),
            exchange=None,
            basis=jnp.stack([mesh.tables.values, mesh.tables.slopes])[None, ..., None],
            shape=(self.parts, *mesh.shape),
            numberings=mesh.numberings,
            links=self._model.links,
            modes=self._modes,
            evenness=None if self._modes is None else -largest(lambda own: own.unevenness)[None],
            stand_in=tuple(joined(lambda own: own.stand_in)) if inclusions else None,
        )
        return Operator(matrix, [own.rows.walls for own in each], largest(lambda own: own.extremes))
