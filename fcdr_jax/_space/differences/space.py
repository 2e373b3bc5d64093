"""The `Space` of the differences, whose unknowns are the nodes that no end gives."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.lanes import combine, take
from ..._jax.reductions import largest_of
from ..._jax.shapes import ByLane, Flags, Map, Times, Vectors
from ..._linalg.banded.matrix import Banded, block_times, join_rows, last_rows
from ..._linalg.matrix import Matrix
from ..._memory.sites import OnNodes, Sites
from ..._model.equation import End
from ..._model.field import Field
from ..._model.interpolation import lagrange_weights
from ..._model.model import Model
from ..._model.observables import Observable
from ..._model.reaction import Floor, Reaction
from ..grids import Points
from ..space import Extremes, Gauge, Nonlinearity, Operator
from .cells import Cells, sample_cells
from .gauges import DifferenceOutlet, linear_map
from .stencils import Coefficients, part
from .walls import QUADRATURE, WallCondition, wall_rows

_POINTS_IN_X = 6  # two more than order 4 needs, so that interpolating adds no visible error
_PILE_AS_ZIGZAG = 0.005  # so a pile counts from a fifth of the range of u
_AMBIGUOUS_MASS = 0.01
# What the trapezoid rule, and Gregory's rule of the next order, add to the quadrature at a wall.
_TO_TRAPEZOID = np.array([1 / 2, 1, 1, 1]) - np.append(QUADRATURE, 1)
_TO_NEXT_ORDER = 19 / 720 * np.array([-1, 3, -3, 1])

BoundaryData: TypeAlias = tuple[Array, Array]
"""The given values at each end, as [time, node, lane], outermost first."""


class _Wall(NamedTuple):
    """The two rows at one end."""

    block: Array  # over the unknowns
    lift: Array  # and over the end's given values
    mass: Array | None  # of the wall's node, if that is an unknown


def known_nodes(end: End) -> int:
    return {"prescribed": 2, "dirichlet": 1}.get(end.kind, 0)


def _at_walls(values: Array, chosen: Array, replacement: Map) -> Array:
    """Replace the value at each chosen end, given the values in order from that end."""
    size = values.shape[-2]
    row = np.arange(size)[:, None]
    left, right = (replacement(part) for part in (values[..., :4, :], last_rows(values, 4)))
    values = jnp.where((row == 0) & chosen[0], left, values)
    return jnp.where((row == size - 1) & chosen[1], right, values)


def _neighbour(values: Array) -> Array:
    return values[..., 1:2, :]


def _extrapolated(values: Array) -> Array:
    return 3 * (values[..., 1:2, :] - values[..., 2:3, :]) + values[..., 3:4, :]


def _is_negative(values: Vectors) -> Array:
    # A positive entry may have a smaller negative one beside it, from the wide stencil.
    padded = jnp.pad(jnp.maximum(values, 0.0), ((0, 0), (1, 1), (0, 0)))
    return ~(values + jnp.maximum(padded[:, :-2], padded[:, 2:]) >= 0).all((0, 1))[None]


class DifferenceSpace:
    spectrum = None

    def __init__(self, model: Model, nx: int, lanes: int) -> None:
        self.equation = equation = model.parts[0]
        self.parts, self.iterates, self._nonlinear = 1, False, model.nonlinear
        self.linearised: Callable[[Operator, Array, Array], Matrix] | None = None
        ((start, end),) = model.intervals
        share = np.linspace(0.0, 1.0, nx + 1)[:, None]
        self.x = jnp.where(share == 1, end, start + (end - start) * share)
        self.nodes: tuple[Array, ...] = (self.x,)
        self.edges: tuple[Array, ...] = self.nodes
        self._width = (end - start) / nx
        self._ends = left, right = equation.sides[0]
        self._start, self._stop = known_nodes(left), nx + 1 - known_nodes(right)
        self.size = self._stop - self._start
        self._has_flux_wall = not all(end.holds_u for end in self._ends)
        # Known nodes repeat their neighbour, so that a coefficient like 1/x stays finite there.
        self._inner_x = self.x[np.clip(np.arange(nx + 1), self._start, self._stop - 1)]
        initial = equation.initial.sample(self.x, jnp.zeros((1, 1)))[0]
        self._initial_nodes = jnp.broadcast_to(initial, (nx + 1, lanes))
        self.initial = self._initial_nodes[self._start : self._stop]
        self._singular = self._singular_source = jnp.zeros((2, 1), bool)
        if self._has_flux_wall:
            undefined = ~jnp.isfinite(self.initial[:: self.size - 1])
            self.initial = _at_walls(self.initial, undefined, _extrapolated)
            self._singular, self._singular_source = self._find_singular_walls()
        self.sites: Sites = OnNodes(1, self.size, self._initial_rate())
        f, x = model.nonlinear, self._points(self._singular)[self._start : self._stop]
        self._term = None if f is None else Reaction(f, (x,))
        self.reaction: Nonlinearity | None = self._term
        varies = equation.operator_varies_in_t
        self.constant_operator = None if varies else self._assemble(jnp.zeros((1, 1)))

    def operator(self, t: Times) -> Operator[Banded]:
        return self.constant_operator or self._assemble(t)

    def boundary_data(self, t: Times) -> BoundaryData:
        def at(end: End, x: Array) -> Array:
            count = max(known_nodes(end), 1)
            values = end.value.sample(x[:count], t)
            return jnp.broadcast_to(values, (len(t), count, values.shape[-1]))

        return at(self._ends[0], self.x), at(self._ends[1], self.x[::-1])

    def residual(
        self, operator: Operator[Banded], t: Times, data: BoundaryData, v: Vectors, memory: Vectors
    ) -> Vectors:
        """Return b(t) − A(t) v − M memory."""
        left, right = (
            block_times(wall.lift, values)
            for wall, values in zip(operator.walls, data, strict=True)
        )
        source = self._sample(self.equation.source, t, self._singular_source, _extrapolated)
        forcing = operator.matrix.weigh(part(source, self._start, self._stop) - memory)
        return operator.matrix.subtract_from(forcing, v, (left, right))

    def nonlinear(
        self, operator: Operator[Banded], t: Times, v: Vectors, floor: Floor | None = None
    ) -> Vectors:
        values = jnp.zeros_like(v) if self._term is None else self._term.values(t, v, floor)
        return operator.matrix.weigh(values)

    def starts_negative(self) -> Array:
        return _is_negative(self.initial[None])

    def pulls_down(
        self, operator: Operator[Banded], t: Times, data: BoundaryData, force: Vectors
    ) -> Array:
        zero = jnp.zeros_like(force)
        return _is_negative(self.residual(operator, t, data, zero, zero) + force)

    def on_nodes(self, t: Times, v: Vectors) -> Vectors:
        """Add the known nodes to the unknown ones."""

        def outermost(wall: _Wall, data: Array, inside: Array) -> Array:
            if wall.mass is None:
                return data
            # A node without mass has no history, so an interpolant in time would lag behind it.
            follows, row = wall.mass == 0, wall.block[:, :1]
            misfit = block_times(row, inside) + wall.lift[:, 0] * data
            step = misfit / jnp.where(follows, row[:, :, 0], 1.0)
            return inside[:, :1] - jnp.where(follows, step, 0.0)

        inside = (v[:, :5], last_rows(v, 5))
        left, right = map(outermost, self.operator(t).walls, self.boundary_data(t), inside)
        first, last = (0 if end.holds_u else 1 for end in self._ends)
        return join_rows(left, v[:, first : self.size - last], right[:, ::-1])

    def at_points(self, u: Vectors, points: Points) -> Array:
        (xs,), x, nx = points.coordinates, self.x, len(self.x) - 1
        if xs is None:
            return u
        position = (xs - x[0]) / (x[-1] - x[0]) * nx
        first = jnp.clip(jnp.floor(position) - (_POINTS_IN_X // 2 - 1), 0, nx + 1 - _POINTS_IN_X)
        weights = lagrange_weights(np.arange(_POINTS_IN_X).tolist(), position - first)
        nodes = [take(u.swapaxes(0, 1), first.astype(int) + k) for k in range(_POINTS_IN_X)]
        return combine([weight[:, None] for weight in weights], nodes).swapaxes(0, 1)

    def initial_at(self, points: Points | None) -> Array:
        if points is None:
            return self._initial_nodes
        return self.at_points(self._initial_nodes[None], points)[0]

    def gauge(self, quantity: Observable, points: Points) -> Gauge:
        read = linear_map(quantity, self.x, points, self.at_points)
        initial = read(self._initial_nodes[None])[0]
        return Gauge(lambda t, v: read(self.on_nodes(t, v)), initial, jnp.ones(1))

    def outlet(self, quantity: Observable) -> DifferenceOutlet:
        def coefficients(t: Times) -> Coefficients:
            return self._coefficients(t)[0]

        return DifferenceOutlet(quantity, self.equation, self.x, coefficients, self._initial_nodes)

    def wiggle(self, u: Vectors) -> ByLane:
        bend = jnp.diff(u, 2, axis=1)
        before, here, after = bend[:, :-2], bend[:, 1:-1], bend[:, 2:]
        size = jnp.minimum(abs(here), jnp.minimum(abs(before), abs(after)))
        alternates = ((here > 0) != (before > 0)) & ((here > 0) != (after > 0))
        largest = largest_of(jnp.where(alternates, size, 0.0), (0, 1))
        # A flux wall does not zigzag, but piles what flows to it on its last node.
        for end, beside in zip(self._ends, (bend[:, :2], last_rows(bend, 2)), strict=True):
            if not end.holds_u:
                largest = jnp.maximum(
                    largest, _PILE_AS_ZIGZAG * abs(beside[:, 0] - beside[:, 1]).max(0)
                )
        return largest

    def unresolved_initial(self) -> Flags:
        """Return whether the initial data is too rough beside a flux wall to have one mass.

        No linear rule gives a lone node its trapezoid mass and smooth data the fourth order. The
        mass is in doubt if rules of both lower and higher order disagree with the one conserved.
        """
        u, doubt = self.initial, jnp.zeros(self.initial.shape[-1])
        for end, beside in zip(self._ends, (u[:4], last_rows(u, 4)), strict=True):
            if end.holds_u:
                continue
            gaps = [abs(combine(rule.tolist(), beside)) for rule in (_TO_TRAPEZOID, _TO_NEXT_ORDER)]
            passes = (
                end.robin[1].sample(self.x, jnp.zeros((1, 1)))[0, 0] != 0 if end.robin else True
            )
            doubt += jnp.where(passes, jnp.minimum(*gaps), 0.0)
        return doubt > _AMBIGUOUS_MASS * abs(u).sum(0)

    def _initial_rate(self) -> Array | None:
        if self.equation.initial_rate is None:
            return None
        values = self.equation.initial_rate.sample(self.x, jnp.zeros((1, 1)))[0]
        return jnp.broadcast_to(values, (len(self.x), values.shape[-1]))[self._start : self._stop]

    def _at_nodes(self, field: Field, nodes: list[int], t: Times) -> Array:
        if field.on_nodes:
            return field.sample(self.x, t)[:, np.array(nodes)]
        return field.sample(self.x[np.array(nodes)], t)

    def _find_singular_walls(self) -> tuple[Array, Array]:
        """Return, as [end, lane], whether the operator and whether the source is undefined."""
        equation, nodes = self.equation, [0, -1, 1, -2]
        t = equation.t_final[None]

        def singular(samples: list[Array]) -> Array:
            found = jnp.zeros((2, 1), bool)
            for values in samples:
                finite = jnp.isfinite(lax.stop_gradient(values))
                found |= (finite[:, 2:] & ~finite[:, :2]).any(0)
            return found & np.array([[not end.holds_u] for end in self._ends])

        def sampled(*fields: Field) -> list[Array]:
            return [self._at_nodes(field, nodes, t) for field in fields if field.varies_in_x]

        operator = sampled(equation.velocities[0], equation.reaction)
        if self._nonlinear is not None:
            u = self.initial[None, np.array([1, -2, 1, -2])]
            operator.append(Reaction(self._nonlinear, (self.x[np.array(nodes)],)).values(t, u))
        return singular(operator), singular(sampled(equation.source))

    def _points(self, avoided: Array) -> Array:
        """Return where to sample for each node, keeping off the avoided walls."""
        if not self._has_flux_wall:
            return self._inner_x
        return _at_walls(self._inner_x, avoided, _neighbour)

    def _sample(self, field: Field, t: Times, avoided: Array, replacement: Map) -> Array:
        values = field.sample(self.x if field.on_nodes else self._points(avoided), t)
        if self._has_flux_wall and field.varies_in_x:
            return _at_walls(values, avoided, replacement)
        return values

    def _coefficients(self, t: Times) -> tuple[Coefficients, Cells, Array]:
        """Also return what they were made from: the cells, and the velocity."""
        equation, h = self.equation, self._width
        cells = sample_cells(equation.diffusion(0), self.x, t)
        velocity, reaction = (
            self._sample(field, t, self._singular, _neighbour)
            for field in (equation.velocities[0], equation.reaction)
        )
        coefficients = Coefficients(cells.mean / h**2, cells.centroid, velocity / h, reaction)
        return coefficients, cells, velocity

    def _assemble(self, t: Times) -> Operator[Banded]:
        equation, h = self.equation, self._width
        coefficients, cells, velocity = self._coefficients(t)
        walls = (
            self._wall(0, coefficients, cells.ends[:, :1], t),
            self._wall(-1, coefficients.mirrored(), cells.ends[:, -1:], t),
        )
        inner = coefficients.interior(self._start + 2, self._stop - 2)
        if (
            self._has_flux_wall
            and equation.velocities[0].varies_in_x
            and not equation.velocities[0].on_nodes
        ):
            # A velocity like 1/(x + ε) is huge at the wall on any grid, and harmless.
            velocity = _at_walls(velocity, jnp.ones(2, bool), _neighbour)
        speed = jnp.maximum(abs(part(velocity, 0, -1)), abs(part(velocity, 1, len(self.x))))
        extremes = Extremes(
            -cells.least, (speed * h / cells.mean).max((0, 1)), -coefficients.reaction.min((0, 1))
        )
        mass = None
        if self._has_flux_wall:
            first, last = (jnp.ones((1, 1, 1)) if w.mass is None else w.mass for w in walls)
            mass = join_rows(first, jnp.ones((1, self.size - 2, 1)), last)
        matrix = Banded(*inner, walls[0].block, walls[1].block, self.size, mass)
        return Operator(matrix, walls, extremes)

    def _wall(self, side: int, coefficients: Coefficients, q: Array, t: Times) -> _Wall:
        """Return the rows at the left end for `side` = 0 and at the right for −1."""
        end = self._ends[side]
        if end.holds_u:
            known = known_nodes(end)
            rows = coefficients.rows(range(known, known + 2), wide=False)
            return _Wall(rows[:, :, known : known + 4], rows[:, :, :known], None)
        inward, h = 1 if side == 0 else -1, self._width
        if not end.robin:
            velocity = self._at_nodes(self.equation.velocities[0], [side], t)
            condition = WallCondition(inward * velocity, h)
        else:
            a, b = (field.sample(self.x, t) for field in end.robin)
            condition = WallCondition(a, -inward * h * b / q)
        wall = wall_rows(coefficients, condition, self._singular[side])
        is_outer = np.array([True, False])[:, None, None]
        block = jnp.where(is_outer, wall.outer[:, None, :5], wall.inner[:, None, :5])
        return _Wall(block, jnp.where(is_outer, -wall.gain[:, None], 0.0), wall.mass)
