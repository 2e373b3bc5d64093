"""The Caputo derivative of a given function, by quadrature."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._jax.tracing import as_real
from .._model import checks

# The tanh-sinh rule on (0, 1), which is indifferent to a power law at either end.
_STEP = 1 / 12
_GRID = _STEP * np.arange(-37, 38)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_WEIGHTS = _STEP * np.pi * np.cosh(_GRID) * _NODES * _NODES[::-1]


def derivative(function: Callable[[Array], Any]) -> Callable[[Array], Array]:
    return jax.grad(lambda argument: as_real(jnp.asarray(function(argument))))


def _at_one_time(function: Callable[[Array], Any], t: Array, order: Array, mu: Array) -> Array:
    """Split at t/2, and rewrite each half so that its integrand is bounded."""
    half, alpha = t / 2, 1 - order
    nodes, weights = half * _NODES, half * _WEIGHTS

    def kernel(lag: Array) -> Array:
        return alpha * jnp.exp(-mu * lag) * lag**-order

    # By parts over (0, t/2), where the slope of the function may be infinite.
    middle, lag = function(half), t - nodes
    change = middle - jax.vmap(function)(nodes)
    early = (middle - function(jnp.zeros(()))) * kernel(t)
    early += (weights * change * kernel(lag) * (mu + order / lag)).sum()
    # Over (t/2, t) the kernel is infinite, so the slope at t is integrated exactly.
    slope = derivative(function)
    bend = jnp.exp(-mu * nodes) * jax.vmap(slope)(t - nodes) - slope(t)
    late = slope(t) * half**alpha + alpha * (weights * bend * nodes**-order).sum()
    return (early + late) * jnp.exp(-gammaln(2 - order))


def caputo_derivative(
    function: Callable[[Array], Any], t: ArrayLike, order: ArrayLike, tempering: ArrayLike = 0.0
) -> Array:
    """Return D^{λ,μ} of a scalar function of time, at times t > 0.

    The error is below 1e-10 in float64 for a function that is smooth for t > 0, may start like
    any positive power of t, and has at most about ten oscillations on (0, t).
    """
    t, order = checks.real_array("t", t), checks.real_array("order", order)
    checks.require(lambda t: t > 0, "t must be positive, got {}", t)
    checks.require_order(order)
    arguments = jnp.broadcast_arrays(*map(as_real, (t, order, tempering)))
    return jnp.vectorize(lambda *scalars: _at_one_time(function, *scalars))(*arguments)
