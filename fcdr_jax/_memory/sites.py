"""Where a space keeps the memory."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from .._jax.shapes import Float, Inexact, Times, Vectors
from .._model.field import Field


class Sites(Protocol):
    """The nodes, or where the memory varies, each element's own copy of them.

    Attributes:
        initial_rate: u_t at t = 0, unless no part has one.
        initial_jump: by how much the initial data at a site exceeds that of its node, or None.
    """

    initial_rate: Array | None
    initial_jump: Array | None

    def read(self, field: Field, t: Times) -> Float[Array, "time site lane"]:
        """Return a field, with length 1 on an axis that it is constant on."""

    def spread(self, v: Vectors) -> Inexact[Array, "k part site lane"]:
        """Copy v to the sites."""

    def gather(self, values: Inexact[Array, "k part site lane"]) -> Vectors:
        """Return each node's mean, or one value if that is all there is."""


class OnNodes:
    """The sites of a memory that is the same everywhere and always, or of an array."""

    def __init__(self, parts: int, unknowns: int, initial_rate: Array | None) -> None:
        self._shape = parts, unknowns // parts
        self.initial_rate = None if initial_rate is None else self.spread(initial_rate[None])
        self.initial_jump: Array | None = None

    def read(self, field: Field, t: Times) -> Float[Array, "time site lane"]:
        values = field.on_grid([], t)
        return values.reshape(len(values), -1, values.shape[-1])

    def spread(self, v: Vectors) -> Inexact[Array, "k part site lane"]:
        return v.reshape(len(v), *self._shape, v.shape[-1])

    def gather(self, values: Inexact[Array, "k part site lane"]) -> Vectors:
        if self._shape[0] > 1:
            values = jnp.broadcast_to(values, (len(values), *self._shape, values.shape[-1]))
        return values.reshape(len(values), -1, values.shape[-1])
