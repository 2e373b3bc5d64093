"""The `Space` of the differences, whose unknowns are the nodes that no end gives."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.lanes import combine, take
from ..._linalg.banded.matrix import Banded, block_times, join_rows, last_rows
from ..._model.equation import End, Equation
from ..._model.field import Field
from ..._model.interpolation import lagrange_weights
from ..._model.reaction import Reaction
from ..space import Extremes, Operator
from .cells import sample_cells
from .stencils import Coefficients, part

_POINTS_IN_X = 6  # two more than order 4 needs, so that interpolating adds no visible error

BoundaryData: TypeAlias = tuple[Array, Array]
"""The given values at each end, as [time, known node, lane], outermost first."""


class _Wall(NamedTuple):
    """One end, where known nodes = gain · data + closure · the first four unknowns."""

    block: Array  # the first two rows over those unknowns
    lift: Array  # and over the known nodes
    gain: Array
    closure: Array | None


def known_nodes(end: End) -> int:
    return 2 if end.kind == "prescribed" else 1


class DifferenceSpace:
    def __init__(self, equation: Equation, nx: int, lanes: int) -> None:
        self.equation = equation
        start, end = equation.domain
        share = np.linspace(0.0, 1.0, nx + 1)[:, None]
        self.x = self.edges = jnp.where(share == 1, end, start + (end - start) * share)
        self._width = (end - start) / nx
        self._ends = (equation.left, equation.right)
        self._start, self._stop = known_nodes(equation.left), nx + 1 - known_nodes(equation.right)
        self.size = self._stop - self._start
        # Known nodes repeat their neighbour, so that a coefficient like 1/x stays finite there.
        self._inner_x = self.x[np.clip(np.arange(nx + 1), self._start, self._stop - 1)]
        initial = equation.initial.sample(self.x, jnp.zeros((1, 1)))[0]
        self._initial_nodes = jnp.broadcast_to(initial, (nx + 1, lanes))
        self.initial = self._initial_nodes[self._start : self._stop]
        self.is_linear = equation.nonlinear is None
        f, x = equation.nonlinear, self.x[self._start : self._stop]
        self.reaction = None if f is None else Reaction(f, x)
        varies = equation.operator_varies_in_t
        self.constant_operator = None if varies else self._assemble(jnp.zeros((1, 1)))

    def operator(self, t: Array) -> Operator:
        return self.constant_operator or self._assemble(t)

    def boundary_data(self, t: Array) -> BoundaryData:
        def at(end: End, x: Array) -> Array:
            values = end.value.sample(x[: known_nodes(end)], t)
            return jnp.broadcast_to(values, (len(t), known_nodes(end), values.shape[-1]))

        return at(self.equation.left, self.x), at(self.equation.right, self.x[::-1])

    def residual(
        self, operator: Operator, t: Array, data: BoundaryData, v: Array, memory: Array
    ) -> Array:
        """Return b(t) − A(t) v − memory."""
        left, right = (
            block_times(wall.lift, wall.gain * values)
            for wall, values in zip(operator.walls, data, strict=True)
        )
        source = part(self._sample(self.equation.source, t), self._start, self._stop)
        assert isinstance(operator.matrix, Banded)
        return operator.matrix.subtract_from(source - memory, v, (left, right))

    def nonlinear(self, operator: Operator, t: Array, v: Array) -> Array:
        assert self.reaction is not None
        return self.reaction.values(t, v)

    def on_nodes(self, t: Array, v: Array) -> Array:
        """Add the known nodes to the unknown ones."""

        def known(wall: _Wall, data: Array, inside: Array) -> Array:
            if wall.closure is None:
                return wall.gain * data
            return wall.gain * data + (wall.closure * inside).sum(1, keepdims=True)

        inside = (v[:, :4], last_rows(v, 4))
        left, right = map(known, self.operator(t).walls, self.boundary_data(t), inside)
        return join_rows(left, v, right[:, ::-1])

    def at_points(self, u: Array, xs: Array) -> Array:
        x, nx = self.x, len(self.x) - 1
        position = (xs - x[0]) / (x[-1] - x[0]) * nx
        first = jnp.clip(jnp.floor(position) - (_POINTS_IN_X // 2 - 1), 0, nx + 1 - _POINTS_IN_X)
        weights = lagrange_weights(np.arange(_POINTS_IN_X).tolist(), position - first)
        nodes = [take(u.swapaxes(0, 1), first.astype(int) + k) for k in range(_POINTS_IN_X)]
        return combine([weight[:, None] for weight in weights], nodes).swapaxes(0, 1)

    def initial_at(self, xs: Array | None) -> Array:
        if xs is None:
            return self._initial_nodes
        return self.at_points(self._initial_nodes[None], xs)[0]

    def wiggle(self, u: Array) -> Array:
        bend = jnp.diff(u, 2, axis=1)
        before, here, after = bend[:, :-2], bend[:, 1:-1], bend[:, 2:]
        size = jnp.minimum(abs(here), jnp.minimum(abs(before), abs(after)))
        alternates = ((here > 0) != (before > 0)) & ((here > 0) != (after > 0))
        return jnp.where(alternates, size, 0.0).max((0, 1))

    def _sample(self, field: Field, t: Array) -> Array:
        return field.sample(self.x if field.on_nodes else self._inner_x, t)

    def _assemble(self, t: Array) -> Operator:
        equation, h = self.equation, self._width
        cells = sample_cells(equation.diffusion, self.x, t)
        velocity, reaction = (self._sample(f, t) for f in (equation.velocity, equation.reaction))
        coefficients = Coefficients(cells.mean / h**2, cells.centroid, velocity / h, reaction)
        walls = (
            self._wall(equation.left, coefficients, h / cells.ends[:, :1], t),
            self._wall(equation.right, coefficients.mirrored(), -h / cells.ends[:, -1:], t),
        )
        inner = coefficients.interior(self._start + 2, self._stop - 2)
        speed = jnp.maximum(abs(part(velocity, 0, -1)), abs(part(velocity, 1, len(self.x))))
        extremes = Extremes(
            -cells.least, (speed * h / cells.mean).max((0, 1)), -reaction.min((0, 1))
        )
        matrix = Banded(*inner, walls[0].block, walls[1].block, self.size)
        return Operator(matrix, walls, extremes)

    def _wall(self, end: End, coefficients: Coefficients, flux_to_slope: Array, t: Array) -> _Wall:
        known = known_nodes(end)
        outer, inner = (
            coefficients.row(node, wide=end.b is not None)[:, None] for node in (known, known + 1)
        )
        rows = jnp.where(np.array([True, False])[:, None, None], outer, inner)
        block, lift = rows[:, :, known : known + 4], rows[:, :, :known]
        if end.a is None or end.b is None:
            return _Wall(block, lift, jnp.ones((1, 1, 1)), None)
        slope = end.b.sample(self.x, t) * flux_to_slope * coefficients.wall_flux()
        gain = 1 / (end.a.sample(self.x, t) + slope[:, :1])
        closure = -gain * slope[:, 1:]
        return _Wall(block + lift * closure[:, None], lift, gain, closure)
