"""Stand a few times in for a long record."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.interpolation import lagrange_weights

_BINS = 8192


def representative_rows(c: np.ndarray, count: int) -> np.ndarray:
    """Choose rows: half evenly, and half by how far the curve moves, so that no peak is lost."""
    if len(c) <= count:
        return np.arange(len(c))
    edges = np.unique(np.linspace(0, len(c), min(_BINS, len(c)) + 1).astype(int))
    means = np.add.reduceat(c, edges[:-1]) / np.diff(edges)
    moves = abs(np.gradient(means))
    # Noise moves the curve everywhere, and would otherwise claim most of the rows.
    travel = np.r_[0.0, np.cumsum(np.maximum(moves - 3 * np.median(moves), 0))]
    measure = edges / len(c) + travel / (travel[-1] or 1.0)
    rows = np.interp(np.linspace(0, measure[-1], count), measure, edges)
    return np.unique(np.minimum(rows.astype(int), len(c) - 1))


class Interpolant(NamedTuple):
    """Cubic interpolation from `knots` to fixed times."""

    knots: np.ndarray
    first: np.ndarray
    weights: np.ndarray

    def __call__(self, values: Array) -> Array:
        return (values[self.first + np.arange(4)[:, None]] * self.weights).sum(0)


def interpolant(knots: np.ndarray, t: np.ndarray) -> Interpolant:
    first = np.clip(np.searchsorted(knots, t) - 2, 0, len(knots) - 4)
    weights = lagrange_weights([knots[first + k] for k in range(4)], t)
    return Interpolant(knots, first, np.array(weights))
