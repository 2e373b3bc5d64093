"""One least-squares problem, and what a search of it returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.staging import Staged
from .parameters import Box

_COLUMNS_AT_ONCE = 32


class Objective(NamedTuple):
    """Σ residuals² + penalty. Missing observations have weight zero."""

    model: Staged
    penalty: Staged | None
    box: Box
    fixed: Array
    observed: Array
    weights: Array

    def weighted(self, predicted: Array) -> Array:
        return jnp.where(self.weights > 0, predicted - self.observed, 0.0) * self.weights

    def loss(self, theta: Array) -> Array:
        squares = (self.weighted(self.model(theta, self.fixed)) ** 2).sum()
        return squares if self.penalty is None else squares + self.penalty(theta, self.fixed)

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """Return the predictions, and the Jacobian of the weighted residuals."""

        def predict(theta: Array) -> Array:
            return self.model(theta, self.fixed)

        # A custom_vjp has no forward mode.
        if any(step.primitive.name == "custom_vjp_call" for step in self.model.steps()):
            predicted, jacobian = predict(theta), jax.jacrev(predict)(theta)
        else:
            predicted, push = jax.linearize(predict, theta)
            basis = jnp.eye(len(theta))
            jacobian = lax.map(push, basis, batch_size=min(len(theta), _COLUMNS_AT_ONCE)).T
        weights = self.weights[:, None]
        return predicted, jnp.where(weights > 0, jacobian, 0.0) * weights

    @property
    def scale(self) -> Array:
        """The norm of the weighted data, which makes tolerances free of units."""
        norm = jnp.linalg.norm(self.observed * self.weights)
        return jnp.where(norm > 0, norm, 1.0)


class Found(NamedTuple):
    """Where a search ended. It gives the Jacobian there if it has one."""

    theta: Array
    steps: Array
    settled: Array
    linearised: tuple[Array, Array] | None = None
