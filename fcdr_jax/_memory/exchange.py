"""First-order exchange, whose symbol is Σ β k z / (z + k). Each zone is one mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.lanes import added_up
from .._jax.shapes import Float
from .kernel import Resolution


class Zones(NamedTuple):
    rates: Float[Array, "zone lane"]
    capacities: Float[Array, "zone *site lane"]

    @property
    def order(self) -> Array:
        return jnp.zeros(1)

    def transform(self, z: Array) -> Array:
        return added_up(jax.vmap(lambda k, beta: beta * k / (z + k))(*self))

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        return self.rates.T, jax.vmap(jnp.multiply, out_axes=-1)(*self)

    def above_one(self) -> "Zones":
        return Zones(self.rates, jnp.zeros_like(self.capacities))
