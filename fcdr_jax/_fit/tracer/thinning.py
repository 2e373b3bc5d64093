"""Stand a few times in for a long record."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.interpolation import lagrange_weights

_BINS = 8192
_LEAST_KNOTS = 4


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
    """Cubic interpolation from the readings that are `knots` to all of them."""

    knots: np.ndarray
    first: np.ndarray
    weights: np.ndarray

    def __call__(self, values: Array) -> Array:
        return (values[self.first + np.arange(4)[:, None]] * self.weights).sum(0)


def interpolant(
    t: np.ndarray, curve: np.ndarray, values: np.ndarray, count: int
) -> Interpolant | None:
    """Give each curve its share of so many knots, unless one is too short. They are in order."""
    parts, offset = [], 0
    for rows in np.split(np.arange(len(t)), np.flatnonzero(np.diff(curve)) + 1):
        chosen = rows[representative_rows(values[rows], count * len(rows) // len(t) + _LEAST_KNOTS)]
        times, unique = np.unique(t[chosen], return_index=True)
        if len(times) < _LEAST_KNOTS:
            return None
        first = np.clip(np.searchsorted(times, t[rows]) - 2, 0, len(times) - 4)
        weights = lagrange_weights([times[first + k] for k in range(4)], t[rows])
        parts.append((chosen[unique], offset + first, np.array(weights)))
        offset += len(times)
    return Interpolant(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))
