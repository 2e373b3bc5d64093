"""The memory of a model, in which each part may have its own."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.equation import Model
from .memory import Memory, Resolution
from .tempered import Ordinary, Tempered


def _stacked(values: list[Array]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*values), -2)


class ByPart(NamedTuple):
    """The symbol and the modes have an axis of parts before the lanes."""

    memories: list[Memory]

    @property
    def order(self) -> Array:
        return functools.reduce(jnp.minimum, (memory.order for memory in self.memories))

    @property
    def is_caputo(self) -> Array:
        return jnp.zeros(1, bool)

    @property
    def steepness(self) -> Array:
        return functools.reduce(jnp.maximum, (memory.steepness for memory in self.memories))

    def symbol(self, z: Array) -> Array:
        return _stacked([memory.symbol(z) for memory in self.memories])

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        rates, weights = zip(*(m.modes(longest, resolution) for m in self.memories), strict=True)
        return _stacked(list(rates)), _stacked(list(weights))


def memories_of(model: Model) -> list[Memory]:
    each = [Tempered(p.order, p.storage, p.capacity, p.tempering) for p in model.parts]
    return [Ordinary(memory) if model.is_ordinary else memory for memory in each]


def memory_of(model: Model) -> Memory:
    memories = memories_of(model)
    return ByPart(memories) if len(memories) > 1 else memories[0]
