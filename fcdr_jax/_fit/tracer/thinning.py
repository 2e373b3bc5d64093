"""Stand a few readings in for a long record."""

from typing import NamedTuple

import numpy as np

from ..._jax.shapes import SameArray
from ..._model.interpolation import lagrange_weights

# Fine bins see a narrow peak, and coarse ones a slow rise beneath the noise.
_BINS = (8192, 1024, 128)
_LEAST_KNOTS = 4
_NOISE, _NOISE_A_FOLD = 3.0, 0.7  # median moves: at least, and for each e-fold in the bins


def _travel(c: np.ndarray, bins: int, rows: np.ndarray) -> np.ndarray:
    """Return how far the means of so many bins have moved by each of these rows."""
    edges = np.unique(np.linspace(0, len(c), min(bins, len(c)) + 1).astype(int))
    moves = abs(np.gradient(np.add.reduceat(c, edges[:-1]) / np.diff(edges)))
    # Noise moves the curve everywhere, and the more bins there are, the farther in some of them.
    by_noise = max(_NOISE, _NOISE_A_FOLD * np.log(len(moves))) * np.median(moves)
    return np.interp(rows, edges, np.r_[0.0, np.cumsum(np.maximum(moves - by_noise, 0))])


def representative_rows(c: np.ndarray, count: int) -> np.ndarray:
    """Choose rows: half evenly, and half by how far the curve moves, so that no peak is lost."""
    if len(c) <= count:
        return np.arange(len(c))
    rows = np.arange(len(c) + 1)
    travel = np.sum([_travel(c, bins, rows) for bins in _BINS], axis=0)
    measure = rows / len(c) + travel / (travel[-1] or 1.0)
    chosen = np.interp(np.linspace(0, measure[-1], count), measure, rows)
    return np.unique(np.minimum(chosen.astype(int), len(c) - 1))


class Interpolant(NamedTuple):
    """Cubic interpolation from the readings that are `knots` to all of them."""

    knots: np.ndarray
    first: np.ndarray
    weights: np.ndarray

    def __call__(self, values: SameArray) -> SameArray:
        # Four gathers that XLA fuses are much faster than one gather and a reduction.
        first, *others = (values[self.first + k] * self.weights[k] for k in range(4))
        return sum(others, first)


def interpolant(
    place: np.ndarray, curve: np.ndarray, values: np.ndarray, count: int
) -> Interpolant | None:
    """Give each curve so many knots, if that halves the work. The readings are in order."""
    parts, offset = [], 0
    for rows in np.split(np.arange(len(place)), np.flatnonzero(np.diff(curve)) + 1):
        chosen = rows[representative_rows(values[rows], count)]
        knots, unique = np.unique(place[chosen], return_index=True)
        if len(knots) < _LEAST_KNOTS:
            return None
        first = np.clip(np.searchsorted(knots, place[rows]) - 2, 0, len(knots) - 4)
        weights = lagrange_weights([knots[first + k] for k in range(4)], place[rows])
        parts.append((chosen[unique], offset + first, np.array(weights)))
        offset += len(knots)
    if 2 * offset >= len(place):
        return None
    return Interpolant(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))
