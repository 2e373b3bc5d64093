"""Weights that give the small values of a heavy tail more say, or balance unlike quantities.

The noise is taken to grow as a power of the value. Weights from the readings themselves would
favour those that came out low, so they are taken from the fitted curve, and the fit is repeated.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from .._model import checks
from .result import Fit

WEIGHTS = {"none": 0.0, "sqrt": 0.5, "relative": 1.0}
_FLOOR = 1e-3  # of the peak
_NEGATIVE_READINGS = 3.0  # the floor, in depths of the lowest, since that can only be noise
_MOST_ROUNDS, _UNDAMPED_ROUNDS = 12, 3
_SETTLED = 0.01  # the largest change in the logarithm of a weight
_LEAST_SPARE_POINTS = 5
_LEAST_NOISE = 1e-6  # of a peak, as the solver's own error is


def check_weights(weights: str, sigma: npt.ArrayLike | None) -> None:
    checks.choice("weights", weights, WEIGHTS)
    if sigma is not None and weights != "none":
        raise ValueError("sigma already sets the weights; give one or the other")


def _sizes(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak and the floor of each reading's group."""
    peak, floor = np.zeros((2, len(values)))
    for own in (groups == group for group in np.unique(groups)):
        peak[own] = top = abs(values[own]).max() or 1.0
        floor[own] = max(_FLOOR * top, -_NEGATIVE_READINGS * values[own].min())
    return peak, floor


def _levels(shares: np.ndarray, groups: np.ndarray, parameters: int) -> np.ndarray:
    """Return the size of each group's weighted residuals, beside that of all.

    A group so small that the parameters could fit it exactly gets the size of the others.
    """
    counts, squares = np.bincount(groups), np.bincount(groups, shares**2 + _LEAST_NOISE**2)
    enough = counts >= parameters + _LEAST_SPARE_POINTS
    if enough.sum() < 2:
        return np.ones(len(groups))
    pooled = squares[enough].sum() / counts[enough].sum()
    return np.sqrt(np.where(enough, squares / np.maximum(counts, 1) / pooled, 1.0))[groups]


def _judged_above_the_floor(
    fit: Fit, values: np.ndarray, noise: np.ndarray, floor: np.ndarray
) -> Fit:
    """Readings below it may be far quieter than assumed, and would shrink the errors."""
    residuals, count = np.asarray(fit.residuals), len(fit.names)
    above = abs(values - residuals) > floor
    spare, squares = above.sum() - count, (residuals / noise) ** 2
    if spare < _LEAST_SPARE_POINTS or not squares.sum() > 0:
        return fit
    ratio = squares[above].sum() / spare / (squares.sum() / (len(values) - count))
    stderr = {name: error * np.sqrt(max(ratio, 1.0)) for name, error in fit.stderr.items()}
    return dataclasses.replace(fit, stderr=stderr, dof=np.minimum(fit.dof, spare))


def fit_with_weights(
    search: Callable[[np.ndarray, Fit | None], Fit],
    values: np.ndarray,
    weights: str,
    sigma: np.ndarray | None,
    groups: np.ndarray | None = None,
) -> Fit:
    """search(noise, earlier) fits these values, none missing, and may go on from an earlier fit.

    `groups` numbers the readings by their unit. Each group gets the noise that it shows.
    """
    groups = np.zeros(len(values), int) if groups is None else groups
    if sigma is not None or (weights == "none" and not np.ptp(groups)):
        return search(np.ones_like(values) if sigma is None else sigma, None)
    peak, floor = _sizes(values, groups)

    def shaped(curve: np.ndarray) -> np.ndarray:
        return (np.fmax(abs(curve), floor) / peak) ** WEIGHTS[weights] * (peak / peak.max())

    noise = shaped(values)
    fit = search(noise, None)
    for rounds in range(_MOST_ROUNDS):
        residuals = np.asarray(fit.residuals)
        wanted = shaped(values - residuals)
        wanted *= _levels(residuals / wanted / peak.max(), groups, len(fit.names))
        if not np.isfinite(fit.loss) or abs(np.log(wanted / noise)).max() < _SETTLED:
            break
        trial = wanted if rounds < _UNDAMPED_ROUNDS else np.sqrt(wanted * noise)
        again = search(trial, fit)
        if not np.isfinite(again.loss):
            break
        fit, noise = dataclasses.replace(again, steps=fit.steps + again.steps), trial
    # Each model has its own weights, so their likelihoods must count them.
    fit = dataclasses.replace(fit, aic=fit.aic + 2 * np.log(noise).sum())
    return fit if weights == "none" else _judged_above_the_floor(fit, values, noise, floor)
