"""Where a space keeps the memory. Arrays there are [k, part, site, lane]."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from .._model.field import Field


class Sites(Protocol):
    """The nodes, or where the memory varies, each element's own copy of them.

    Attributes:
        initial_rate: u_t at t = 0, unless no part has one.
        initial_jump: by how much the initial data at a site exceeds that of its node, or None.
    """

    initial_rate: Array | None
    initial_jump: Array | None

    def read(self, field: Field, t: Array) -> Array:
        """Return a field as [time, site, lane], with length 1 on an axis that it is constant on."""

    def spread(self, v: Array) -> Array:
        """Copy [k, node, lane] to the sites."""

    def gather(self, values: Array) -> Array:
        """Return each node's mean as [k, node, lane], or one value if that is all there is."""


class OnNodes:
    """The sites of a memory that is the same everywhere and always."""

    def __init__(self, parts: int, unknowns: int, initial_rate: Array | None) -> None:
        self._shape = parts, unknowns // parts
        self.initial_rate = None if initial_rate is None else self.spread(initial_rate[None])
        self.initial_jump: Array | None = None

    def read(self, field: Field, t: Array) -> Array:
        assert isinstance(field.content, Array)
        return field.content[None, None]

    def spread(self, v: Array) -> Array:
        return v.reshape(len(v), *self._shape, v.shape[-1])

    def gather(self, values: Array) -> Array:
        if self._shape[0] > 1:
            values = jnp.broadcast_to(values, (len(values), *self._shape, values.shape[-1]))
        return values.reshape(len(values), -1, values.shape[-1])
