"""One equation on a mesh: its coefficients, loads and initial values."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._analysis.switches import may_jump
from ..._jax.reductions import largest_of
from ..._jax.shapes import ByLane, Float, Times
from ..._model.equation import Equation, Spike
from ..._model.field import Field
from ..._model.model import Model
from ..space import Extremes
from .mesh import Mesh, Sampler
from .modal import stand_in_for
from .walls import Rows, Side, SideRows, Wall, condition_of, rows_of, sides_of

_FULL_ANGLES = (1.0, 2 * math.pi, 4 * math.pi)  # by the power of the radius


class PartTerms(NamedTuple):
    """A part's share of an `ElementMatrix`, with its walls and extremes."""

    conductance: list[Array]
    stand_in: list[Array]  # for it, in the modal inverse
    drift: list[Array | None]
    rows: Rows
    row_sum: Float[Array, "time *axes lane"]
    extremes: Extremes
    unevenness: ByLane  # minus the least q over the largest


class Part:
    """`steady` is its `steady_load`, which a step need not work out again."""

    def __init__(self, mesh: Mesh, model: Model, equation: Equation, steady: Array | None) -> None:
        self.mesh, self.equation, self.model = mesh, equation, model
        self.sides = sides_of(mesh, equation)
        self._may_stay_put = model.names is not None or equation.flux is not None
        self.full_angle = _FULL_ANGLES[model.radial_power]  # which the masses leave out
        self._points = [axis.points for axis in mesh.axes]
        self._steady = steady

    def steady_load(self) -> Array | None:
        source = self.equation.source
        return None if source.varies_in_t else self._load(source, jnp.zeros((1, 1)))

    def initial(self) -> Float[Array, "time *axes lane"]:
        return self._projected(self.equation.initial, self.equation.point_release)

    def initial_rate(self) -> Float[Array, "time *axes lane"]:
        return self._projected(self.equation.rate_or_zero, None)

    def _projected(self, field: Field, spike: Spike | None) -> Array:
        masses, start = self.mesh.masses, jnp.zeros((1, 1))
        amounts, released = self._load(field, start), self._spike_load(spike, start)
        if not self.model.radial_power:
            return (amounts + released) / masses
        # The centre has no mass. Its neighbours take its share of a Point, and give it its value.
        axis = self.mesh.axes[0]
        weights, has_mass = axis.numbering.lay(axis.off_centre()), masses > 0
        released += weights * jnp.where(has_mass, 0.0, released).sum(1, keepdims=True)
        values = (amounts + released) / jnp.where(has_mass, masses, 1.0)
        return jnp.where(has_mass, values, (weights * values).sum(1, keepdims=True))

    def source(self, t: Times) -> Float[Array, "time *axes lane"]:
        spread = self._load(self.equation.source, t) if self._steady is None else self._steady
        return spread + self._spike_load(self.equation.point_source, t)

    def lumped(self, field: Field, spike: Spike | None, t: Times) -> Array:
        """Return a load from values at the nodes. Unlike a projection, it keeps their signs."""
        return self.mesh.lump(field.on_grid(self.mesh.coordinates(), t)) + self._spike_load(
            spike, t
        )

    def _load(self, field: Field, t: Times) -> Array:
        if field.varies_in_t:  # and so is read at every step
            return self.mesh.integrate(self.mesh.field(field, self._points, t))
        return self.spread_load(field, lambda axes: field.on_grid(axes, t))

    def spread_load(self, field: Field, sample: Sampler) -> Array:
        """Integrate a field's profiles. In a box it may jump along a curve, which has no edges."""
        if len(self.mesh.axes) > 1 and may_jump(field) and not self.mesh.averages(field):
            return self.mesh.integrate_finely(sample)
        return self.mesh.integrate(self.mesh.sample(sample, [field], self._points))

    def point_load(self, x: Array) -> Array:
        return self.mesh.axes[0].delta(x) / self.full_angle

    def condition(self, side: Side, t: Times) -> SideRows:
        return condition_of(side, self.equation, t, self._may_stay_put)

    def side_load(self, index: int, wall: Wall, values: Array) -> Array:
        return wall.share * self.sides[index].lump(wall.gain * values)

    def transport(self, axis: int, t: Times) -> list[Array]:
        """Return q and p along an axis, at its Gauss points and the nodes of the others."""
        coordinates = self.mesh.coordinates(axis, self.mesh.axes[axis].points)
        q = self.mesh.field(self.equation.diffusion(axis), coordinates, t, signed=False)
        return [q, self.mesh.field(self.equation.velocities[axis], coordinates, t)]

    def reaction(self, t: Times) -> Float[Array, "time *axes lane"]:
        return self.mesh.field(self.equation.reaction, self._points, t)

    def coefficients(self, t: Times) -> PartTerms:
        mesh, everywhere = self.mesh, tuple(range(1 + len(self.mesh.axes)))
        rows = rows_of(mesh, self.equation, t, self._may_stay_put)
        g, tiny = self.reaction(t), float(jnp.finfo(t.dtype).tiny) ** 0.5
        conductance, stand_in, drift, least, peclet, unevenness = [], [], [], [], [], []
        for index, axis in enumerate(mesh.axes):
            q, p = self.transport(index, t)
            weights, widths = map(axis.numbering.lay, (axis.weights, axis.widths))
            conductance.append(mesh.lump(weights * q / widths, index))
            stand_in.append(mesh.lump(weights * self._stand_in(index, q) / widths, index))
            drift.append(mesh.lump(weights * p, index) if index in self.model.flow_axes else None)
            q = jnp.where(q == 0, tiny, q) if self._may_stay_put else q
            least.append(largest_of(-q, everywhere))
            unevenness.append(least[-1] / largest_of(q, everywhere))
            peclet.append(largest_of(abs(p) * widths / (axis.numbering.degree * q), everywhere))
        extremes = Extremes(
            jnp.where(rows.is_ill_posed, 0.0, largest_among(least, -tiny)),
            largest_among(peclet, 0.0),
            largest_of(-g, everywhere),
        )
        row_sum = rows.scale * mesh.integrate(g) + rows.diagonal
        uneven = largest_among(unevenness)
        return PartTerms(conductance, stand_in, drift, rows, row_sum, extremes, uneven)

    def _stand_in(self, axis: int, q: Array) -> Array:
        if not has_inclusions(self.equation, axis):
            return q
        return lax.stop_gradient(stand_in_for(q, self.mesh))

    def _spike_load(self, spike: Spike | None, t: Times) -> Array:
        if spike is None:
            return jnp.zeros(())
        return spike.amount.sample(jnp.zeros((1, 1)), t) * self.point_load(spike.x)


def has_inclusions(equation: Equation, axis: int) -> bool:
    """Whether q along an axis may jump, and in more than one direction."""
    field = equation.diffusion(axis)
    return field.varying_axes > 1 and may_jump(field)


def largest_among(values: Sequence[ByLane], otherwise: float = 0.0) -> ByLane:
    """Return the largest of several arrays, if there are any."""
    return functools.reduce(jnp.maximum, values) if values else jnp.full(1, otherwise)
