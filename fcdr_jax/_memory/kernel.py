"""The Caputo kernel as a sum of exponentials.

    t^(−λ) / Γ(1−λ) = sin(πλ)/π ∫ s^λ exp(−st) d(log s)

The trapezoid rule in log s converges geometrically. Its endless tail of slow rates is
interpolated onto a few Chebyshev rates, so the rates do not depend on λ and the weights are
smooth in it: shapes stay static under `vmap` and `grad`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.interpolation import lagrange_weights
from .._model.lanes import matmul

_LOG_STEP = 0.42
_SLOW_RATES = 7
_TAIL_TERMS = 80
_FADED = 24.0  # exp(−24) is below the error of the rule


def exponentials(order: Array, nearest: float, farthest: float) -> tuple[np.ndarray, Array]:
    """Return rates s and weights w[mode, lane] with Σ w exp(−st) the kernel between two times."""
    fast = np.exp(np.arange(-np.log(farthest), np.log(_FADED / nearest), _LOG_STEP))
    tail = fast[0] * np.exp(-_LOG_STEP * np.arange(1, _TAIL_TERMS + 1))
    slow = tail[0] * np.sin(np.linspace(0, np.pi / 2, _SLOW_RATES)) ** 2

    def powers(rates: np.ndarray) -> Array:
        return jnp.exp(order * np.log(rates)[:, None])

    shares = np.array(lagrange_weights(list(slow), tail))
    lumped = matmul(shares, powers(tail))
    # Past the last term the rates are as good as zero and their weights form a geometric series.
    lumped += (slow == 0)[:, None] * powers(tail[-1:]) / jnp.expm1(_LOG_STEP * order)
    sine = jnp.sin(np.pi * jnp.where(order < 0.5, order, 1 - order))
    weights = jnp.concatenate([lumped, powers(fast)]) * (_LOG_STEP / np.pi * sine)
    return np.concatenate([slow, fast]), weights
