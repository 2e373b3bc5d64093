"""Weights that give the small values of a heavy tail more say.

The noise is taken to grow as a power of the value. Weights from the readings themselves would
favour those that came out low, so they are taken from the fitted curve, and the fit is repeated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._model import checks
from .result import Fit

WEIGHTS = {"none": 0.0, "sqrt": 0.5, "relative": 1.0}
_FLOOR = 1e-3  # of the peak
_NEGATIVE_READINGS = 3.0  # the floor, in depths of the lowest, since that can only be noise
_MOST_ROUNDS, _UNDAMPED_ROUNDS = 12, 3
_SETTLED = 0.01  # the largest change in the logarithm of a weight
_LEAST_SPARE_POINTS = 5


def check_weights(weights: str, sigma: Any) -> None:
    checks.choice("weights", weights, WEIGHTS)
    if sigma is not None and weights != "none":
        raise ValueError("sigma already sets the weights; give one or the other")


def _floor(values: np.ndarray) -> float:
    peak = abs(values).max() or 1.0
    return max(_FLOOR * peak, -_NEGATIVE_READINGS * values.min())


def _noise(curve: np.ndarray, values: np.ndarray, weights: str) -> np.ndarray:
    return (np.fmax(abs(curve), _floor(values)) / (abs(values).max() or 1.0)) ** WEIGHTS[weights]


def _judged_above_the_floor(fit: Fit, values: np.ndarray, noise: np.ndarray) -> Fit:
    """Readings below it may be far quieter than assumed, and would shrink the errors."""
    residuals, count = np.asarray(fit.residuals), len(fit.names)
    above = abs(values - residuals) > _floor(values)
    spare, squares = above.sum() - count, (residuals / noise) ** 2
    if spare < _LEAST_SPARE_POINTS or not squares.sum() > 0:
        return fit
    ratio = squares[above].sum() / spare / (squares.sum() / (len(values) - count))
    stderr = {name: error * np.sqrt(max(ratio, 1.0)) for name, error in fit.stderr.items()}
    return dataclasses.replace(fit, stderr=stderr, dof=np.minimum(fit.dof, spare))


def fit_with_weights(
    search: Callable[[Any, Fit | None], Fit], values: np.ndarray, weights: str, sigma: Any
) -> Fit:
    """search(noise, earlier) fits these values, none missing, and may go on from an earlier fit."""
    if weights == "none":
        return search(np.ones_like(values) if sigma is None else sigma, None)
    noise = _noise(values, values, weights)
    fit = search(noise, None)
    for rounds in range(_MOST_ROUNDS):
        wanted = _noise(values - np.asarray(fit.residuals), values, weights)
        if not np.isfinite(fit.loss) or abs(np.log(wanted / noise)).max() < _SETTLED:
            break
        trial = wanted if rounds < _UNDAMPED_ROUNDS else np.sqrt(wanted * noise)
        again = search(trial, fit)
        if not np.isfinite(again.loss):
            break
        fit, noise = dataclasses.replace(again, steps=fit.steps + again.steps), trial
    # Each model has its own weights, so their likelihoods must count them.
    fit = dataclasses.replace(fit, aic=fit.aic + 2 * np.log(noise).sum())
    return _judged_above_the_floor(fit, values, noise)
