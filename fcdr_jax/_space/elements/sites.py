"""The sites of a memory that varies: the nodes of each element, so that it can jump on an edge."""

import jax.numpy as jnp
from jax import Array

from ..._analysis.switches import may_jump
from ..._jax.shapes import Float, Inexact, Times, Vectors
from ..._model.field import Field
from ..._model.model import Model
from .mesh import Mesh, stacked


class InElements:
    """`Sites`, given the initial rate on the nodes."""

    def __init__(self, mesh: Mesh, model: Model, initial_rate: Array | None) -> None:
        self._mesh, self._parts = mesh, len(model.parts)
        self._shape = tuple(len(x) for x in mesh.coordinates())
        parts = list(model.parts)
        self._initials = [f for part in parts for f in (part.initial, part.initial_rate)]
        self._highest = {id(part.order): part.highest_order for part in parts}
        self.initial_jump = self._jumps([part.initial for part in parts])
        self.initial_rate = None
        if initial_rate is not None:
            jump = self._jumps([part.rate_or_zero for part in parts])
            self.initial_rate = self.spread(initial_rate[None]) + (0.0 if jump is None else jump)

    def read(self, field: Field, t: Times) -> Float[Array, "time site lane"]:
        places = self._mesh.coordinates()
        values = self._mesh.field(field, places, t, signed=any(field is f for f in self._initials))
        if self._mesh.averages(field) and id(field) in self._highest:  # it must not overshoot
            values = jnp.minimum(
                values, jnp.maximum(field.on_grid(places, t), self._highest[id(field)])
            )
        if field.varies_in_x:
            values = jnp.broadcast_to(values, (len(values), *self._shape, values.shape[-1]))
        return values.reshape(len(values), -1, values.shape[-1])

    def spread(self, v: Vectors) -> Inexact[Array, "k part site lane"]:
        local = self._mesh.to_local(self._mesh.unflat(v))
        return local.reshape(len(v), self._parts, -1, v.shape[-1])

    def gather(self, values: Inexact[Array, "k part site lane"]) -> Vectors:
        mesh, (count, _, sites, lanes) = self._mesh, values.shape
        values = jnp.broadcast_to(values, (count, self._parts, sites, lanes))
        shape = self._shape if sites > 1 else (1,) * len(self._shape)
        means = mesh.means(values.reshape(count, self._parts, *shape, lanes))
        return means.reshape(count, -1, means.shape[-1])

    def _jumps(self, fields: list[Field]) -> Array | None:
        if not any(field.varies_in_x and may_jump(field) for field in fields):
            return None
        values = stacked([self.read(field, jnp.zeros((1, 1))) for field in fields])
        return values - self.spread(self.gather(values))
