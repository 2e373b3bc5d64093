"""The equation after discretising x: memory(v) + A(t) v = b(t) for the unknown nodes v."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.lanes import over_lanes
from ..._jax.staging import Staged
from ..._linalg.banded.matrix import Banded, block_times, join_rows, last_rows
from ..._model.equation import End, Equation, Field
from .cells import sample_cells
from .stencils import Coefficients, part

BoundaryData: TypeAlias = tuple[Array, Array]
"""The given values at each end, as [time, known node, lane], outermost first."""


class Extremes(NamedTuple):
    """The largest values met so far, as [lane]. The checks after a march read them."""

    minus_diffusion: Array
    cell_peclet: Array
    growth_rate: Array


class _Wall(NamedTuple):
    """One end, where known nodes = gain · data + closure · the first four unknowns."""

    block: Array  # the first two rows over those unknowns
    lift: Array  # and over the known nodes
    gain: Array
    closure: Array | None


class Operator(NamedTuple):
    """The operator at several times, or at one if it does not vary."""

    matrix: Banded
    walls: tuple[_Wall, _Wall]
    extremes: Extremes


class Space:
    """All that a time scheme knows of x. Arrays are [time, node, lane]."""

    def __init__(self, equation: Equation, nx: int, lanes: int) -> None:
        self.equation = equation
        start, end = equation.domain
        share = np.linspace(0.0, 1.0, nx + 1)[:, None]
        self.x = jnp.where(share == 1, end, start + (end - start) * share)
        self._width = (end - start) / nx
        self._ends = (equation.left, equation.right)
        self._start, self._stop = equation.left.known_nodes, nx + 1 - equation.right.known_nodes
        self.size = self._stop - self._start
        # Known nodes repeat their neighbour, so that a coefficient like 1/x stays finite there.
        self._inner_x = self.x[np.clip(np.arange(nx + 1), self._start, self._stop - 1)]
        initial = equation.initial.sample(self.x, jnp.zeros((1, 1)))[0]
        self.initial_nodes = jnp.broadcast_to(initial, (nx + 1, lanes))
        self.initial = self.initial_nodes[self._start : self._stop]
        fields = [equation.diffusion, equation.velocity, equation.reaction]
        fields += [field for end in self._ends for field in (end.a, end.b) if field is not None]
        varies = any(field.varies_in_t for field in fields)
        self.constant_operator = None if varies else self._assemble(jnp.zeros((1, 1)))

    def operator(self, t: Array) -> Operator:
        return self.constant_operator or self._assemble(t)

    def boundary_data(self, t: Array) -> BoundaryData:
        def at(end: End, x: Array) -> Array:
            values = end.value.sample(x[: end.known_nodes], t)
            return jnp.broadcast_to(values, (len(t), end.known_nodes, values.shape[-1]))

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
        return operator.matrix.subtract_from(source - memory, v, (left, right))

    def nonlinear(self, t: Array, v: Array) -> Array:
        def at(u: Array, x: Array, t: Array) -> Array:
            return over_lanes(Staged.__call__, self.equation.nonlinear, u, x, t)

        x = self.x[self._start : self._stop]
        return jax.vmap(jax.vmap(at, (0, 0, None)), (0, None, 0))(v, x, t)

    def with_boundary(self, t: Array, v: Array) -> Array:
        """Add the known nodes to the unknown ones."""

        def known(wall: _Wall, data: Array, inside: Array) -> Array:
            if wall.closure is None:
                return wall.gain * data
            return wall.gain * data + (wall.closure * inside).sum(1, keepdims=True)

        inside = (v[:, :4], last_rows(v, 4))
        left, right = map(known, self.operator(t).walls, self.boundary_data(t), inside)
        return join_rows(left, v, right[:, ::-1])

    def net_growth(self, extremes: Extremes) -> Array:
        """Return the fastest local growth rate, less what diffusion drains through fixed ends."""
        fixed_ends = sum(end.b is None for end in self._ends)
        wavenumber = fixed_ends * jnp.pi / 2 / (self.x[-1] - self.x[0])
        return extremes.growth_rate + extremes.minus_diffusion * wavenumber**2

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
        return Operator(Banded(*inner, walls[0].block, walls[1].block), walls, extremes)

    def _wall(self, end: End, coefficients: Coefficients, flux_to_slope: Array, t: Array) -> _Wall:
        known = end.known_nodes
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
