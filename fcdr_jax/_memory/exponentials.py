"""The Caputo kernel as a sum of exponentials.

    t^(−λ) / Γ(1−λ) = sin(πλ)/π ∫ s^λ exp(−st) d(log s)

The trapezoid rule in log s converges geometrically. Its endless tail of slow rates is
interpolated onto a few Chebyshev rates, so the rates do not depend on λ and the weights are
smooth in it: shapes stay static under `vmap` and `grad`.

Above order 1 the same sum holds for every positive lag, with negative weights. There the endless
tail of fast rates counts too: a mode of rate s holds u′/s, and a step recalls 1/s of it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lanes import matmul
from .._jax.shapes import ByLane, Float
from .._model.interpolation import lagrange_weights
from .kernel import Resolution

_SLOW_RATES = 7
_TAIL_TERMS = 80
_MOST_RATES = 200
_THIN_OVER = 3  # rates
_THIN_PAST = 8.5  # a rate times the lags that it still matters to
_SERIES_BELOW = 1e-2
_FADED = 24.0  # exp(−24) is below the error of the rule


def _log_rates(index: np.ndarray, resolution: Resolution) -> tuple[np.ndarray, np.ndarray]:
    """Return log(s · farthest) at each index, and its slope, which is the step of the rule."""
    spacing, thinned_below = resolution.spacing, resolution.thinned_below
    if not thinned_below:
        return spacing * index, np.full(len(index), spacing)
    past = (index - round(np.log(_THIN_PAST / thinned_below) / spacing)) / _THIN_OVER
    logs = spacing * (index + _THIN_OVER * np.logaddexp(0, past))
    return logs, spacing + spacing / (1 + np.exp(-past))


def exponentials(
    order: ByLane, resolution: Resolution, farthest: float
) -> tuple[np.ndarray, Float[Array, "mode lane"]]:
    """Return rates s and weights w with Σ w exp(−st) the kernel up to a time."""
    logs, steps = _log_rates(np.arange(-_TAIL_TERMS, _MOST_RATES), resolution)
    kept = logs < np.log(_FADED / resolution.nearest)
    logs, steps = logs[kept] - np.log(farthest), steps[kept]
    tail, fast = np.split(np.exp(logs), [_TAIL_TERMS])
    slow = tail[-1] * np.sin(np.linspace(0, np.pi / 2, _SLOW_RATES)) ** 2

    terms = steps[:, None] * jnp.exp(order * logs[:, None])
    lumped = matmul(np.array(lagrange_weights(list(slow), tail)), terms[:_TAIL_TERMS])
    # Below the tail the rates are as good as zero, and their weights form a geometric series.
    lumped += (slow == 0)[:, None] * terms[:1] / jnp.expm1(resolution.spacing * order)
    sine = jnp.sin(np.pi * jnp.where(order < 0.5, order, 1 - order))
    weights = jnp.concatenate([lumped, terms[_TAIL_TERMS:]]) * (sine / np.pi)
    if resolution.above_one:
        weights = weights.at[-1].add(terms[-1] * _fast_tail(order, resolution.spacing))
    return np.concatenate([slow, fast]), weights


def _fast_tail(order: Array, spacing: float) -> Array:
    """Return sin(πλ)/π Σ exp(−k spacing (2 − λ)) over k ≥ 1, which is finite at order 2."""
    x = spacing * (2 - order)
    is_small = x < _SERIES_BELOW
    safe = jnp.where(is_small, 1.0, x)
    ratio = jnp.where(is_small, 1 - x / 2 + x**2 / 12 - x**4 / 720, safe / jnp.expm1(safe))
    return -jnp.sinc(2 - order) * ratio / spacing
