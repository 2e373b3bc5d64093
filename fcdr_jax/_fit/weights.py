"""Weights that give the small values of a heavy tail more say."""

from typing import Any

import numpy as np

from .._model import checks

WEIGHTS = {"none": 0.0, "sqrt": 0.5, "relative": 1.0}
_FLOOR = 1e-3


def noise_shape(values: np.ndarray, weights: str, sigma: Any) -> tuple[Any, bool]:
    """Return `sigma` and `absolute_sigma` for `fit`.

    The noise is taken to grow as a power of the value, down to a floor: a thousandth of the
    peak, or three times the most negative reading, since that can only be noise.
    """
    checks.choice("weights", weights, WEIGHTS)
    if sigma is not None:
        if weights != "none":
            raise ValueError("sigma already sets the weights; give one or the other")
        return sigma, True
    peak = np.nanmax(abs(values), initial=0.0) or 1.0
    floor = max(_FLOOR, -3 * np.nanmin(values, initial=0.0) / peak)
    return np.fmax(abs(values) / peak, floor) ** WEIGHTS[weights], False
