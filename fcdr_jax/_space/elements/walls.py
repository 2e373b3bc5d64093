"""The conditions on the sides of a mesh, as changes to the rows of the nodes there.

Integrating by parts leaves the flux through a side in those rows, which a condition on the
derivative gives. A node that is *held* gives up its equation for u = value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.shapes import Flags, Float, Times
from ..._model.equation import End, Equation
from ..._model.field import Field
from .mesh import Mesh


class Side(NamedTuple):
    """One side of one part. Its arrays have length 1 on its own axis."""

    mesh: Mesh
    axis: int
    side: int
    end: End

    @property
    def outward(self) -> float:
        return 1.0 if self.side else -1.0

    @property
    def coordinates(self) -> list[Array]:
        inside = self.mesh.axes[self.axis].inside
        return self.mesh.coordinates(self.axis, inside[-1:] if self.side else inside[:1])

    def sample(self, field: Field, t: Times) -> Array:
        return field.on_grid(self.coordinates, t)

    def shaped(self, values: Array) -> Array:
        """Give [time, point, lane] the axes of the `coordinates`."""
        return values.reshape(len(values), *map(len, self.coordinates), -1)

    def at_nodes(self, values: Float[Array, "time *axes lane"]) -> Array:
        """Return those of its own nodes."""
        node = self.mesh.axes[self.axis].end(self.side) if values.shape[1 + self.axis] > 1 else 0
        return lax.slice_in_dim(values, node, node + 1, axis=1 + self.axis)

    def of(self, u: Float[Array, "time *axes lane"]) -> Array:
        """Return one part's u at the `coordinates`."""
        return self.mesh.to_local(self.at_nodes(u), self.axis)

    def times_area(self, values: Array) -> Array:
        axis = self.mesh.axes[self.axis]
        return axis.weighted(values, axis.edges[-self.side])

    def lump(self, local: Array) -> Array:
        return self.mesh.lump(local, self.axis)


class Wall(NamedTuple):
    """What the data of a side adds to b: share · lump(gain · data).

    The share is the mesh's size. It is 0 off the side, and ½ where two held sides meet.
    """

    share: Array
    gain: Array


class Rows(NamedTuple):
    """A node's row is scale · (the equation) + diagonal · u = what the walls add.

    `is_ill_posed` is where a flow enters without diffusion, and only the derivative is given.
    """

    scale: Float[Array, "time *axes lane"]
    diagonal: Float[Array, "time *axes lane"]
    walls: tuple[Wall, ...]
    is_ill_posed: Flags


class SideRows(NamedTuple):
    """A side's own rows. The `gain` and where it `applies` are local, and the rest at its nodes."""

    applies: Array
    held: Array
    scale: Array
    diagonal: Array
    gain: Array
    is_ill_posed: Array


def sides_of(mesh: Mesh, equation: Equation) -> list[Side]:
    return [
        Side(mesh, axis, side, end)
        for axis, ends in enumerate(equation.sides)
        for side, end in enumerate(ends)
        if not mesh.numberings[axis].periodic
    ]


def condition_of(side: Side, equation: Equation, t: Times, may_stay_put: bool) -> SideRows:
    end, zero = side.end, jnp.zeros((1,) * (len(side.mesh.axes) + 2))
    q = side.sample(equation.diffusion(side.axis), t)
    outflow = side.outward * side.sample(equation.velocities[side.axis], t)
    # Nothing reaches the centre of a sphere, nor a part that stays put or only flows out.
    applies, stays_put = side.times_area(zero + 1) > 0, zero > 0
    if may_stay_put and equation.flux is None:
        stays_put = q == 0
        applies &= ~stays_put | (outflow < 0)

    held, to_value, tilt, is_ill_posed = zero > 0, zero + 1, zero, zero > 0
    gain, diagonal = zero, zero
    if end.kind == "dirichlet":
        held = applies
    elif end.kind == "flux":
        gain, diagonal = zero + 1, -outflow
    else:
        a, b = (side.sample(field, t) for field in end.robin)
        b = side.outward * b
        held, is_ill_posed = applies & (b == 0), applies & stays_put & (b != 0)
        to_value, gain = 1 / jnp.where(b == 0, a, 1.0), q / jnp.where(b == 0, jnp.inf, b)
        diagonal = a * gain
        # The row is b/q · (the equation) + a u = value, which has a derivative in b even at 0.
        tilt = b * to_value / side.times_area(jnp.where(held & (q > 0), q, jnp.inf))
    gain, diagonal = (side.times_area(jnp.where(applies, part, 0.0)) for part in (gain, diagonal))

    weight = side.lump(held.astype(zero.dtype))
    is_held, weight = weight > 0, jnp.where(weight > 0, weight, 1.0)
    by_holding = jnp.where(held, to_value, 0.0) / side.mesh.to_local(weight, side.axis)
    return SideRows(
        applies=applies,
        held=is_held,
        scale=jnp.where(is_held, side.lump(jnp.where(held, tilt, 0.0)) / weight**2, 1.0),
        diagonal=jnp.where(is_held, 1.0, side.lump(diagonal)),
        gain=jnp.where(side.mesh.to_local(is_held, side.axis), by_holding, gain),
        is_ill_posed=lax.stop_gradient(is_ill_posed).any(tuple(range(zero.ndim - 1))),
    )


def rows_of(mesh: Mesh, equation: Equation, t: Times, may_stay_put: bool) -> Rows:
    sides = sides_of(mesh, equation)
    conditions = [condition_of(side, equation, t, may_stay_put) for side in sides]
    on_sides = [mesh.is_on_side(side.axis, side.side) for side in sides]
    scale = jnp.ones((1,) * (len(mesh.axes) + 2))
    holders, diagonal, is_ill_posed = 0 * scale, 0 * scale, jnp.zeros(1, bool)
    for on_side, condition in zip(on_sides, conditions, strict=True):
        holders += on_side & condition.held
        scale *= jnp.where(on_side, condition.scale, 1.0)
        is_ill_posed |= condition.is_ill_posed
    walls = []
    for on_side, condition in zip(on_sides, conditions, strict=True):
        counts = on_side & (condition.held == (holders > 0))
        walls.append(Wall(jnp.where(counts, 1 / jnp.maximum(holders, 1), 0.0), condition.gain))
        diagonal += walls[-1].share * condition.diagonal
    return Rows(scale, diagonal, tuple(walls), is_ill_posed)
