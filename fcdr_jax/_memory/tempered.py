"""Storage and a tempered Caputo derivative: φ(z) = storage z + capacity z (z + μ)^(λ−1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .kernel import exponentials
from .memory import Resolution


class Tempered(NamedTuple):
    order: Array
    storage: Array
    capacity: Array
    tempering: Array

    @property
    def is_caputo(self) -> Array:
        return (self.storage == 0) & (self.capacity == 1) & (self.tempering == 0)

    @property
    def steepness(self) -> Array:
        return jnp.where((self.storage == 0) & (self.tempering == 0), self.order, 1.0)

    def symbol(self, z: Array) -> Array:
        if not jnp.iscomplexobj(z):
            return z * (self.storage + self._fading(z + self.tempering))
        # In polar form this compiles to a quarter of the code of a complex exp and log.
        real, imaginary = jnp.broadcast_arrays(z.real + self.tempering, z.imag)
        size = self._fading(abs(lax.complex(real, imaginary)))
        angle = (self.order - 1) * jnp.arctan2(imaginary, real)
        return z * lax.complex(self.storage + size * jnp.cos(angle), size * jnp.sin(angle))

    def _fading(self, size: Array) -> Array:
        return self.capacity * jnp.exp((self.order - 1) * jnp.log(size))

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        rates, weights = exponentials(self.order, resolution, 1.0)
        return (
            rates[:, None] / longest + self.tempering,
            weights * self.capacity * longest**-self.order,
        )


class Ordinary(NamedTuple):
    """The same where the order is known to be 1, so that its modes have no weight."""

    tempered: Tempered

    @property
    def order(self) -> Array:
        return self.tempered.order

    @property
    def is_caputo(self) -> Array:
        return self.tempered.is_caputo

    @property
    def steepness(self) -> Array:
        return self.tempered.order

    def symbol(self, z: Array) -> Array:
        return (self.tempered.storage + self.tempered.capacity) * z

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        return jnp.zeros((1, 1)), jnp.zeros((1, 1))
