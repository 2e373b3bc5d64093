"""A density of Caputo derivatives, whose symbol is ∫ density(a) z^a da.

However rough the density is, z^a is smooth in a. So z^a is interpolated from fixed orders, and the
weight of each is the density's integral against its Lagrange polynomial. The error is under 1e-11
while |log z| < 30.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lanes import added_up, matmul
from .._jax.shapes import ByLane, Float
from .kernel import Resolution
from .power import Power

PANELS = 8  # in each unit of order
SHARES = (np.polynomial.legendre.leggauss(14)[0] + 1) / 2  # of a panel, at which its orders lie


def orders_of(panels: int) -> Array:
    return jnp.asarray(np.add.outer(np.arange(panels), SHARES).ravel() / PANELS)


class Continuum(NamedTuple):
    """The panels start at order 0. `order` is the highest with any density."""

    weights: Float[Array, "panel share lane"]
    order: ByLane

    def transform(self, z: Array) -> Array:
        # Equal panels make it a polynomial in z^(1/PANELS), which saves most of the powers.
        stride = Power(jnp.asarray(1 + 1 / PANELS)).transform(z)
        weights = self.weights.reshape(*self.weights.shape[:2], *[1] * (z.ndim - 1), -1)
        total = weights[-1]
        for panel in weights[-2::-1]:
            total = total * stride + panel
        first = Power(jnp.asarray(SHARES / PANELS).reshape(-1, *[1] * z.ndim)).transform(z)
        return added_up(total * first)

    def modes(self, longest: Array, resolution: Resolution) -> tuple[Array, Array]:
        orders = orders_of(len(self.weights))
        rates, of_each = Power(orders).modes(jnp.ones(()), resolution)
        weights = self.weights.reshape(len(orders), -1) * longest ** -orders[:, None]
        return rates / longest[..., None], matmul(weights.T, of_each)

    def above_one(self) -> "Continuum":
        return Continuum(self.weights[PANELS:], self.order - 1)
