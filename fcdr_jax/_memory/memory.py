"""The memory term of one equation, put together from its kernels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.shapes import Float
from .._model.equation import Density, Equation, Terms
from .._model.field import Field
from .distributed import Continuum
from .exchange import Zones
from .kernel import Kernel, Resolution
from .multi_term import Powers
from .power import Instant, Power


class Memory(NamedTuple):
    """φ(z) = z (storage + capacity · kernel(z + tempering) + exchange(z)), in their transforms."""

    kernel: Kernel
    storage: Array
    capacity: Array
    tempering: Array
    exchange: Kernel | None = None

    @property
    def is_bare(self) -> Array:
        """Whether nothing stands beside the kernel or tempers it."""
        return (self.storage == 0) & (self.tempering == 0) & (self.exchange is None)

    @property
    def steepness(self) -> Array:
        """A bound on arg φ(z) / arg z. Above 1, u can oscillate by itself."""
        return jnp.maximum(self.kernel.order, jnp.where(self.is_bare, 0.0, 1.0))

    def symbol(self, z: Array) -> Array:
        """Return φ(z), which the term multiplies the Laplace transform of u − u(0) by."""
        total = self.storage + self.capacity * self.kernel.transform(z + self.tempering)
        return z * (total if self.exchange is None else total + self.exchange.transform(z))

    def modes(
        self, longest: Array, resolution: Resolution
    ) -> tuple[Float[Array, "*outer lane mode"], Float[Array, "*outer lane mode"]]:
        """Return rates and weights. Storage has none."""
        rates, weights = self.kernel.modes(longest, resolution)
        own = rates + self.tempering[..., None], weights * self.capacity[..., None]
        if self.exchange is None:
            return own
        zones = self.exchange.modes(longest, resolution)
        return _joined([own[0], zones[0]]), _joined([own[1], zones[1]])

    def on_initial_rate(self) -> "Memory":
        """Return the memory that, applied to a step of height u_t(0), is taken off the term."""
        return Memory(self.kernel.above_one(), jnp.zeros(1), self.capacity, self.tempering)


def _joined(arrays: Sequence[Array]) -> Array:
    outer = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return jnp.concatenate([jnp.broadcast_to(a, (*outer, a.shape[-1])) for a in arrays], -1)


def memory_of(
    equation: Equation, read: Callable[[Field], Array], *, is_ordinary: bool = False
) -> Memory:
    """`read` gives a field's values wherever the memory is wanted."""
    order = equation.order
    kernel: Kernel
    if isinstance(order, Terms):
        kernel = Powers(Power(*order))
    elif isinstance(order, Density):
        kernel = Continuum(order.weights, order.high)
    else:
        kernel = (Instant if is_ordinary else Power)(read(order))
    exchange = equation.exchange and Zones(*equation.exchange)
    storage, capacity = read(equation.storage), read(equation.capacity)
    return Memory(kernel, storage, capacity, equation.tempering, exchange)
