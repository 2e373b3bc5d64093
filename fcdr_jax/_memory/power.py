"""The kernel of one Caputo derivative, whose symbol is z^order."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .exponentials import exponentials
from .kernel import Resolution

_SOME_ORDER = 0.5


class Power(NamedTuple):
    order: Array
    weight: Array | float = 1.0

    def transform(self, z: Array) -> Array:
        size = self.weight * jnp.exp((self.order - 1) * jnp.log(abs(z)))
        if not jnp.iscomplexobj(z):
            return size
        # In polar form this compiles to a quarter of the code of a complex exp and log.
        angle = (self.order - 1) * jnp.arctan2(z.imag, z.real)
        return lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        rates, weights = exponentials(self.order.ravel(), resolution, 1.0)
        weights = weights.T.reshape(*self.order.shape, -1)
        return rates / longest[..., None], weights * (self.weight * longest**-self.order)[..., None]

    def above_one(self) -> "Power":
        counts = self.order > 1
        return Power(jnp.where(counts, self.order - 1, _SOME_ORDER), self.weight * counts)


class Instant(NamedTuple):
    """The same where the order is known to be 1, so that no mode has weight."""

    order: Array

    def transform(self, z: Array) -> Array:
        return jnp.ones_like(z)

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        return jnp.zeros((1, 1)), jnp.zeros((1, 1))

    def above_one(self) -> Power:
        return Power(self.order).above_one()
