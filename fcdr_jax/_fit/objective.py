"""One least-squares problem, and what a search of it returns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.interrupts import may_go_on
from .._jax.shapes import PyTree
from .._jax.staging import Staged
from .parameters import Box

_COLUMNS_AT_ONCE = 32


class Records(NamedTuple):
    """The observations in the `order` in which they were taken, and the `record` of each."""

    order: np.ndarray
    record: np.ndarray

    @classmethod
    def sorted_by(cls, record: np.ndarray, along: np.ndarray) -> "Records":
        order = np.lexsort((along, record))
        return cls(order, record[order])


class Objective(NamedTuple):
    """Σ residuals² + penalty. Missing observations have weight zero.

    The model is a pytree that maps θ and `fixed` to predictions, and may `linearise` itself. Where
    `free` is false θ keeps its start, so that searches over different parameters share a program.
    """

    model: Callable[[Array, Array], Array]
    penalty: Staged | None
    box: Box
    free: Array | np.ndarray
    fixed: PyTree
    observed: Array
    weights: Array
    records: Records

    def holding(self, theta: Array) -> Array:
        return jnp.where(self.free, theta, self.box.start)

    def predict(self, theta: Array) -> Array:
        return self.model(self.holding(theta), self.fixed)

    def weighted(self, predicted: Array) -> Array:
        return jnp.where(self.weights > 0, predicted - self.observed, 0.0) * self.weights

    def loss(self, theta: Array) -> Array:
        squares = (self.weighted(self.predict(theta)) ** 2).sum()
        return squares if self.penalty is None else squares + self.penalty(theta, self.fixed)

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        """Return the predictions, and the Jacobian of the weighted residuals."""
        steps = self.model.steps() if isinstance(self.model, Staged) else ()
        if hasattr(self.model, "linearise"):
            predicted, jacobian = self.model.linearise(self.holding(theta))
        elif any(step.primitive.name == "custom_vjp_call" for step in steps):  # no forward mode
            predicted, jacobian = self.predict(theta), jax.jacrev(self.predict)(theta)
        else:
            predicted, push = jax.linearize(self.predict, theta)
            basis = jnp.eye(len(theta))
            jacobian = lax.map(push, basis, batch_size=min(len(theta), _COLUMNS_AT_ONCE)).T
        weights = self.weights[:, None]
        return predicted, jnp.where((weights > 0) & self.free, jacobian, 0.0) * weights

    @property
    def scale(self) -> Array:
        """The norm of the weighted data, which makes tolerances free of units."""
        norm = jnp.linalg.norm(self.observed * self.weights)
        return jnp.where(norm > 0, norm, 1.0)


class Limits(NamedTuple):
    """When a search ends. They are traced, so that new ones do not recompile.

    Levenberg–Marquardt also ends once a step is below `resolution` of the parameters' sizes, or
    is lost in rounding.
    """

    steps: ArrayLike
    resolution: ArrayLike = 0.0
    interrupt: Array | None = None

    def allow(self, steps: Array) -> Array:
        """Whether a search that has made so many steps may make another."""
        return (steps < self.steps) & may_go_on(self.interrupt, steps)


class Minimum(NamedTuple):
    """Where a search ended. It gives the Jacobian there if it has one."""

    theta: Array
    steps: Array
    settled: Array
    linearised: tuple[Array, Array] | None = None
