"""Several Caputo derivatives, whose symbol is Σ w z^a. They share their rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.lanes import added_up
from .kernel import Resolution
from .power import Power


class Powers(NamedTuple):
    """The numbers of `terms` are [term, lane]."""

    terms: Power

    @property
    def order(self) -> Array:
        orders, weights = self.terms
        return jnp.where(weights > 0, orders, orders.min(0)).max(0)

    def transform(self, z: Array) -> Array:
        return added_up(jax.vmap(Power.transform, (0, None))(self.terms, z))

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        rates, weights = self.terms.modes(longest, resolution)
        return rates, weights.sum(0)

    def above_one(self) -> "Powers":
        return Powers(self.terms.above_one())
