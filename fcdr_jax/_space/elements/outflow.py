"""The flux out through one side of the elements.

Where a condition gives the flux, it is read from that. Where u is held, the row that the node gave
up still says what must flow out for its own mass to balance. That is far more accurate than the
slope of u, and no mass is lost. A corner that two sides hold gives each side the flux of its own
slope, and they share what is left over.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax.shapes import ByLane, Float, PyTree, Times, Vectors
from ..._model.observables import Observable
from ..space import LinearOutflow, first_times, visible_jump
from .matrix import ElementMatrix
from .nonlinear import NonlinearTerms, on_side
from .part import Part
from .walls import Side


def _summed(values: Float[Array, "time *axes lane"]) -> Float[Array, "time lane"]:
    return values.sum(tuple(range(1, values.ndim - 1)))


class ElementOutlet:
    """An `Outlet`, given the operator as a function of time and the size of the initial data."""

    def __init__(
        self,
        quantity: Observable,
        part: Part,
        terms: NonlinearTerms,
        operator: Callable[[Times], ElementMatrix],
        size: ByLane,
    ) -> None:
        self._index, self._part, self._mesh = quantity.part, part, part.mesh
        self._terms, self._matrix_at = terms, operator
        (self._side,) = (
            s for s in part.sides if (s.axis, s.side) == (quantity.axis, quantity.side)
        )
        self._across = [side for side in part.sides if side.axis != quantity.axis]
        self._size = size

    def __call__(
        self, t: Times, data: PyTree, v: Vectors, memory: Vectors
    ) -> Float[Array, "time lane"]:
        load = self._part.source(t) + self._terms.inside(t, v, self._index)
        memory = self._mesh.unflat(jnp.broadcast_arrays(memory, v)[0])[:, self._index]
        return self._flow(
            t, self._part.model.parts.pick(data, self._index), v, load - self._mesh.masses * memory
        )

    def initial(self) -> ByLane:
        side, part = self._side, self._part
        times = first_times(part.equation.t_final)
        start = times[:1]
        u = side.sample(part.equation.initial, start)
        slope = part.equation.initial.slope_on_grid(side.coordinates, side.axis)
        value = side.sample(side.end.value, start)
        finite = _summed(side.lump(jnp.add(*self._by_condition(side, start, value, u, slope))))[0]
        a = side.sample(side.end.robin[0], start) if side.end.robin else 1.0
        held = self._mesh.to_local(part.condition(side, start).held, side.axis)
        jump = jnp.where(
            held, visible_jump(u, side.sample(side.end.value, times) / a, self._size), 0.0
        )
        net, any_jump = _summed(side.lump(jump))[0], _summed(abs(jump))[0] > 0
        return jnp.where(any_jump, jnp.copysign(jnp.inf, net), part.full_angle * finite)

    def norm(self) -> ByLane:
        side, equation = self._side, self._part.equation
        fields = equation.diffusion(side.axis), equation.velocities[side.axis]
        q, p = (abs(side.sample(field, equation.t_final[None])) for field in fields)
        width = self._mesh.axes[side.axis].widths[-side.side]
        return self._part.full_angle * _summed(side.lump(side.times_area(q / width + p)))[0]

    def linear(self, profiles: Sequence[Array]) -> LinearOutflow:
        """`profiles` are those of the sides' data, and last the loads of the source."""
        mesh, start = self._mesh, jnp.zeros((1, 1))
        data = [jnp.zeros((1, *map(len, side.coordinates), 1)) for side in self._part.sides]
        v, load = jnp.zeros((1, mesh.size, 1)), jnp.zeros((1, *mesh.shape, 1))
        on_data, on_v, on_load = jax.grad(
            lambda *given: self._flow(start, *given).sum(), (0, 1, 2)
        )(data, v, load)
        pairs = zip([*on_data, on_load], profiles, strict=True)
        on_memory = (-mesh.masses * on_load).reshape(v.shape)
        return LinearOutflow(on_v[0], on_memory[0], [_summed(row * own) for row, own in pairs])

    def _flow(self, t: Times, data: list[Array], v: Vectors, load: Array) -> Array:
        """`load` holds all the terms of the rows that are not A v or a side's."""
        mesh, part, own = self._mesh, self._part, self._side
        u = mesh.unflat(v)[:, self._index]

        def through(side: Side) -> list[Array]:
            axis, values = mesh.axes[side.axis], data[[s is side for s in part.sides].index(True)]
            slope = jnp.zeros(())  # on a line the row decides alone
            if self._across:
                weights = axis.numbering.lay(axis.delta(axis.edges[-side.side], slope=True))
                slope = mesh.to_local((weights * u).sum(1 + side.axis, keepdims=True), side.axis)
            local = self._by_condition(side, t, side.shaped(values), side.of(u), slope)
            return list(map(side.lump, local))

        conducted, carried = through(own)
        total = _summed(conducted + carried)
        if own.end.kind == "flux":
            return part.full_angle * total

        def spread(side: Side, values: Array) -> Array:
            return own.at_nodes(jnp.where(mesh.is_on_side(side.axis, side.side), values, 0.0))

        left = own.at_nodes(load - self._transport(t, v)) - conducted
        holders = held = part.condition(own, t).held.astype(v.dtype)
        for side in self._across:
            left -= spread(side, through(side)[0])
            holders += spread(side, part.condition(side, t).held)
        shared = jnp.where(held > 0, left / jnp.maximum(holders, 1), 0.0)
        return part.full_angle * (total + _summed(shared))

    def _transport(self, t: Times, v: Vectors) -> Array:
        """Return A v without the conditions on the sides."""
        matrix = self._matrix_at(t)
        bare = dataclasses.replace(matrix, row_scale=jnp.ones(()), row_sum=jnp.zeros(()))
        moved, u = (self._mesh.unflat(x)[:, self._index] for x in (bare.add_to(0 * v, v), v))
        return moved + self._mesh.integrate(self._part.reaction(t)) * u

    def _by_condition(
        self, side: Side, t: Times, value: Array, u: Array, slope: Array
    ) -> tuple[Array, Array]:
        """Return the outward −q u_x + F and p u, times the area. A held side takes the `slope`."""
        equation, end = self._part.equation, side.end
        evaluate = functools.partial(on_side, side, t)
        carried = side.outward * side.sample(equation.velocities[side.axis], t) * u
        if end.kind == "flux":
            inflow = value if end.nonlinear is None else value + evaluate(end.nonlinear, u)
            applies = self._part.condition(side, t).applies
            total = jnp.where(applies, -inflow, carried)
            return side.times_area(total - carried), side.times_area(carried)
        if end.kind == "robin":
            a, b = (side.sample(field, t) for field in end.robin)
            slope = jnp.where(b == 0, slope, (value - a * u) / jnp.where(b == 0, 1.0, b))
        flux = -side.sample(equation.diffusion(side.axis), t) * slope
        if equation.flux is not None:
            flux += evaluate(equation.flux, u, slope)
        return side.times_area(side.outward * flux), side.times_area(carried)
