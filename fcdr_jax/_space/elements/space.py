"""The `Space` of the elements, in which every node is an unknown."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.folds import largest_of, rank_in
from ..._jax.lanes import over_lanes, take
from ..._jax.tracing import epsilon
from ..._linalg.condensed import assemble, to_elements
from ..._model.equation import End, Equation, Spike
from ..._model.field import Field
from ..._model.reaction import Reaction
from ..space import Extremes, Operator
from .matrix import ElementMatrix
from .reference import reference, within_elements

_INSIDE = 256  # roundings from an edge, at which a function has its value for that side
_RIPPLE = 1e-9


class _Wall(NamedTuple):
    """An end's row is scale · (the equation) + diagonal · u = gain · (its data)."""

    scale: Array | float
    diagonal: Array | float
    gain: Array | float


class ElementSpace:
    """Continuous polynomials of one degree between `edges`, which is [edge, lane]."""

    def __init__(self, equation: Equation, edges: Array, degree: int, lanes: int) -> None:
        self.equation, self.edges, self._degree = equation, edges, degree
        self._tables = tables = reference(degree)
        self._widths = widths = jnp.diff(edges, axis=0)
        count = len(widths)
        # The unknown that each node is, from left to right.
        numbers = np.vstack(
            [np.arange(count), count + 1 + np.arange((degree - 1) * count).reshape(-1, count)]
        )
        self._in_order = np.r_[numbers.T.ravel(), count]
        self._is_end = [np.arange(len(self._in_order))[:, None] == node for node in (0, count)]

        nodes = edges[:-1] + tables.nodes[:, None, None] * widths
        self.x = jnp.concatenate(
            [nodes[:-1].swapaxes(0, 1).reshape(count * degree, -1), edges[-1:]]
        )
        inset = jnp.minimum(_INSIDE * epsilon() * abs(edges).max(0), tables.nodes[1] * widths / 2)
        inward = np.r_[1.0, np.zeros(degree - 1), -1.0][:, None, None]
        self._inside = nodes + inward * lax.stop_gradient(inset)
        self._points = edges[:-1] + tables.points[:, None, None] * widths
        self._local_masses = tables.masses[:, None, None] * widths
        self._masses = assemble(self._local_masses)

        start = jnp.zeros((1, 1))
        amounts = self._load(equation.initial, equation.point_release, start)[0]
        self.initial = jnp.broadcast_to(amounts / self._masses, (len(self._masses), lanes))
        f, inside = equation.nonlinear, self._inside
        x = jnp.concatenate(
            [inside[0], inside[-1, -1:], inside[1:-1].reshape(-1, inside.shape[-1])]
        )
        self.reaction = None if f is None else Reaction(f, x)
        self.constant_operator = None if equation.operator_varies_in_t else self._assemble(start)

    def operator(self, t: Array) -> Operator:
        return self.constant_operator or self._assemble(t)

    def boundary_data(self, t: Array) -> tuple[Array, ...]:
        values = (end.value.sample(self.x[:1], t) for end in self._ends)
        return tuple(jnp.broadcast_to(part, (len(t), *part.shape[1:])) for part in values)

    def residual(
        self, operator: Operator, t: Array, data: tuple[Array, ...], v: Array, memory: Array
    ) -> Array:
        matrix, walls = operator.matrix, operator.walls
        assert isinstance(matrix, ElementMatrix)
        load = self._load(self.equation.source, self.equation.point_source, t)
        given = self._at_ends(
            [wall.gain * values for wall, values in zip(walls, data, strict=True)]
        )
        return matrix.add_to(matrix.row_scale * load + given - matrix.weigh(memory), -v)

    def nonlinear(self, operator: Operator, t: Array, v: Array) -> Array:
        assert self.reaction is not None
        assert isinstance(operator.matrix, ElementMatrix)
        row_scale, first_inside = operator.matrix.row_scale, len(self.edges)
        # An end that is given u borrows another node's value, since f need not exist at its own.
        v = jnp.where(row_scale == 0, v[:, first_inside : first_inside + 1], v)
        if not self.reaction.f.reads(1):
            return operator.matrix.weigh(self.reaction.values(t, v))
        # f may jump on an edge, so each element reads it on its own side.
        local, points = (
            to_elements(v, self._degree),
            self._inside.reshape(-1, self._inside.shape[-1]),
        )
        values = self.reaction._replace(x=points).values(t, local.reshape(len(v), len(points), -1))
        values = values.reshape(len(values), *local.shape[1:3], -1)
        return row_scale * assemble(self._local_masses * values)

    def pulls_down(self, forcing: Array) -> Array:
        # Projecting a positive function leaves small negative entries where it is nearly zero.
        is_end = self._is_end[0] | self._is_end[1]
        ripple = _RIPPLE * largest_of(jnp.where(is_end, 0.0, forcing), (0, 1))
        return largest_of(forcing < -ripple, (0, 1))

    def on_nodes(self, t: Array, v: Array) -> Array:
        walls = self.operator(t).walls
        for is_end, wall, data in zip(self._is_end, walls, self.boundary_data(t), strict=True):
            # A step's polynomial only approximates the values that an end is given.
            v = v + lax.stop_gradient(
                jnp.where(is_end & (wall.scale == 0), wall.gain * data - v, 0)
            )
        return v[:, self._in_order]

    def at_points(self, u: Array, xs: Array) -> Array:
        return _interpolate(*self._basis_at(xs), u)

    def reader(self, xs: Array) -> Callable[[Array], Array]:
        """Return the map from the unknowns to u at the points xs."""
        nodes, weights = self._basis_at(xs)
        return functools.partial(_interpolate, jnp.asarray(self._in_order)[nodes], weights)

    def initial_at(self, xs: Array | None) -> Array:
        xs = self.x if xs is None else xs
        values = self.equation.initial.sample(xs, jnp.zeros((1, 1)))[0]
        return jnp.broadcast_to(values, (len(xs), self.initial.shape[-1]))

    def source_load(self) -> Array:
        """Return what a constant source adds to b. This and the next three are [k, node, lane]."""
        return self._row_scale * self._load(self.equation.source, None, jnp.zeros((1, 1)))

    def spread_load(self, profiles: Callable[[Array], Array]) -> Array:
        """Likewise for several sources of one problem, given as a map from points to [k, point]."""
        values = profiles(self._points.ravel())
        return self._row_scale * self._integrate(values.reshape(-1, *self._points.shape))

    def point_load(self) -> Array:
        """Likewise for a unit amount at the place of the point source."""
        assert self.equation.point_source is not None
        return self._row_scale * self._delta(self.equation.point_source.x)

    def end_load(self, side: int) -> Array:
        """Likewise for a unit value at the left or the right end."""
        assert self.constant_operator is not None
        gains = [wall.gain * (k == side) for k, wall in enumerate(self.constant_operator.walls)]
        return self._at_ends(gains)

    def peclet_numbers(self, shift: Array) -> tuple[Array, Array]:
        """Return ∫ |p| / q dx, and the largest p² / (q shift), as [lane]."""
        q, p, _ = self._coefficients(jnp.zeros((1, 1)))
        lengths, grid = self._tables.weights[:, None, None] * self._widths, (0, 1, 2)
        return (lengths * abs(p) / q).sum(grid), (p / q * p).max(grid) / shift

    def layers(self, shift: Array) -> Array:
        """Return the most thicknesses of a boundary layer that fit in one element, as [lane]."""
        q, p, g = self._coefficients(jnp.zeros((1, 1)))
        by_reaction = jnp.sqrt(shift * (self._widths**2 / q).max((0, 1, 2)))
        local = self._widths * jnp.maximum(abs(p) / q, jnp.sqrt(abs(g) / q))
        return jnp.maximum(by_reaction, local.max((0, 1, 2)))

    def tails(self, v: Array) -> Array:
        """Return the size of the highest polynomials in each element, as [time, element, lane]."""
        local = to_elements(v, self._degree)
        return abs(within_elements(self._tables.tail, local - local[:, :1])).sum(1)

    def wiggle(self, u: Array) -> Array:
        return self.tails(u[:, np.argsort(self._in_order)]).max((0, 1))

    def unresolved_initial(self) -> Array:
        return jnp.zeros(1, bool)  # it is integrated, and not read at the nodes

    @property
    def _ends(self) -> tuple[End, End]:
        return self.equation.left, self.equation.right

    @property
    def _row_scale(self) -> Array:
        assert self.constant_operator is not None
        assert isinstance(self.constant_operator.matrix, ElementMatrix)
        return self.constant_operator.matrix.row_scale

    def _at_ends(self, values: list[Array | float], elsewhere: float = 0.0) -> Array:
        inner = jnp.where(self._is_end[1], values[1], elsewhere)
        spread = jnp.where(self._is_end[0], values[0], inner)
        return spread if spread.ndim == 3 else spread[None]

    def _basis_at(self, xs: Array) -> tuple[Array, Array]:
        """Return the nodes, in order, whose polynomials reach each point, and their values."""
        after = over_lanes(functools.partial(rank_in, side="right"), self.edges, xs)
        element = jnp.clip(after - 1, 0, len(self._widths) - 1)
        share = (xs - take(self.edges, element)) / take(self._widths, element)
        nodes = element * self._degree + np.arange(self._degree + 1)[:, None, None]
        return nodes, self._tables.basis(share)

    def _sample(self, field: Field, t: Array) -> Array:
        """Return a field at the Gauss points, with length 1 on the axes it does not vary on."""
        values = field.sample(self._points.reshape(-1, self._points.shape[-1]), t)
        shape = self._points.shape[:2] if field.varies_in_x else (1, 1)
        return values.reshape(len(values), *shape, -1)

    def _integrate(self, values: Array) -> Array:
        """Return the integral of sampled values against each node's polynomial."""
        if values.shape[1] == 1:
            return values[:, 0] * self._masses
        table = self._tables.values.T * self._tables.weights
        return assemble(self._widths * within_elements(table, values))

    def _load(self, field: Field, spike: Spike | None, t: Array) -> Array:
        load = self._integrate(self._sample(field, t))
        if spike is None:
            return load
        return load + spike.amount.sample(self.x[:1], t) * self._delta(spike.x)

    def _delta(self, x: Array) -> Array:
        """Return each node's polynomial at one point."""
        nodes, weights = self._basis_at(x[None])
        return jnp.where(np.argsort(self._in_order)[:, None] == nodes, weights, 0).sum(0)

    def _coefficients(self, t: Array) -> list[Array]:
        fields = (self.equation.diffusion, self.equation.velocity, self.equation.reaction)
        return [self._sample(field, t) for field in fields]

    def _assemble(self, t: Array) -> Operator:
        equation, weights = self.equation, self._tables.weights[:, None, None]
        q, p, g = self._coefficients(t)
        walls = (
            self._wall(equation.left, self._inside[0, :1], -1.0, t),
            self._wall(equation.right, self._inside[-1, -1:], 1.0, t),
        )
        row_scale = self._at_ends([wall.scale for wall in walls], elsewhere=1.0)
        diagonal = row_scale * self._integrate(g) + self._at_ends([wall.diagonal for wall in walls])
        matrix = ElementMatrix(
            weights * q / self._widths,
            weights * p,
            row_scale,
            diagonal,
            row_scale * self._masses,
            self._degree,
        )
        peclet, grid = abs(p) * self._widths / (self._degree * q), (0, 1, 2)
        return Operator(matrix, walls, Extremes(*(largest_of(v, grid) for v in (-q, peclet, -g))))

    def _wall(self, end: End, x: Array, outward: float, t: Array) -> _Wall:
        """Integrating by parts leaves −outward · q u_x in the row, which the condition gives."""
        if end.kind == "dirichlet":
            return _Wall(0.0, 1.0, 1.0)
        if end.kind == "flux":
            return _Wall(1.0, -outward * self.equation.velocity.sample(x, t), 1.0)
        assert end.a is not None
        assert end.b is not None
        a = end.a.sample(x, t)
        b = outward * end.b.sample(x, t) / self.equation.diffusion.sample(x, t)
        # The row is b · (the equation) + a u = value. Dividing it by b keeps the mass constant.
        gain = 1 / jnp.where(b == 0, a, b)
        return _Wall(jnp.where(b == 0, b * gain, 1.0), a * gain, gain)


def _interpolate(nodes: Array, weights: Array, values: Array) -> Array:
    """Return Σ_k weights[k] values[:, nodes[k]], as [time, point, lane]."""
    return (weights[:, :, None] * take(values.swapaxes(0, 1), nodes)).sum(0).swapaxes(0, 1)
