"""The readings of one fit, in order along their curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._jax.shapes import Keywords
from ..._model import checks
from ..._model.data import Series
from ..observations import weighted_data

_FEWEST_LEVEL, _SHARE_LEVEL = 3, 0.05  # of the readings, which show the level before the rise
_QUIET = 0.2  # their range, as a share of that level and of the rise
_VISIBLE = 0.005  # the level, as a share of the rise


class Readings(NamedTuple):
    """None is missing.

    Attributes:
        t: their times.
        x: their distances.
        values: the concentrations.
        sigma: their known noise, or None.
        rows: where each stood among those given.
        curve: counts the stations, or the times if they are profiles.
        are_profiles: whether a curve runs along x, and not along t.
    """

    t: np.ndarray
    x: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None
    rows: np.ndarray
    curve: np.ndarray
    are_profiles: bool

    def only(self, kept: np.ndarray) -> "Readings":
        arrays: Keywords = {
            n: v[kept] for n, v in self._asdict().items() if isinstance(v, np.ndarray)
        }
        return self._replace(**arrays)

    def longest_curve(self) -> "Readings":
        """Return it with the front first, so that a profile runs upstream."""
        weight = np.bincount(self.curve) * (np.bincount(self.curve, self.t > 0) > 0)
        (kept,) = np.nonzero(self.curve == np.flatnonzero(weight == weight.max())[-1])
        return self.only(kept[::-1] if self.are_profiles else kept)


def along_curves(t: np.ndarray, station: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return each reading's curve, its place along that, and whether the curves are profiles."""
    times, stations = (np.unique(values, return_inverse=True)[1] for values in (t, station))
    if stations.max(initial=0) > times.max(initial=0):
        return times, stations, True
    return stations, times, False


def in_window(t: np.ndarray, window: Sequence[float | None] | None) -> np.ndarray:
    if window is None:
        return np.ones(t.shape, bool)
    try:
        start, stop = (
            default if end is None else float(end)
            for end, default in zip(window, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(f"window must be (start, stop), got {window!r}") from None
    kept = (start <= t) & (t <= stop)
    if not kept.any():
        raise ValueError(
            f"the window from {start:g} to {stop:g} holds no reading; the times run from "
            f"{np.nanmin(t):g} to {np.nanmax(t):g}"
        )
    return kept


def readings_of(
    t: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    sigma: np.ndarray | None,
    *,
    window: Sequence[float | None] | None,
) -> Readings:
    """The arrays are flat and equally long."""
    weighted_data(values, sigma)  # refuses a bad sigma before anything divides by it
    (rows,) = np.nonzero(~np.isnan(values))
    checks.real_vector("t", t[rows])
    checks.require(lambda x: (x > 0) & (x < np.inf), "distance must be positive, got {}", x[rows])
    rows = rows[in_window(t[rows], window)]
    curve, place, are_profiles = along_curves(t[rows], x[rows])
    given = Readings(t, x, values, sigma, np.arange(len(t)), np.zeros(len(t), int), are_profiles)
    return given.only(rows)._replace(curve=curve).only(np.lexsort((place, curve)))


def leading_level(values: np.ndarray) -> tuple[float, bool]:
    """Return the level before a curve rises, and whether that is plainly a background."""
    early = values[: max(_FEWEST_LEVEL, int(_SHARE_LEVEL * len(values)))]
    level = float(np.median(early))
    spread, rise = np.ptp(np.percentile(early, [10, 90])), values.max() - level
    is_level = spread < _QUIET * min(abs(level), rise) and abs(level) > _VISIBLE * rise
    # A record that starts in the midst of a slug later falls far below its first readings.
    stays_up = np.percentile(values, 5) > level - abs(level) / 2
    return level, bool(is_level and stays_up)


def above_its_background(inlet: Series, background: object) -> Series:
    """Another logger made it, so it has a level of its own, unless the `background` is 0."""
    values = np.asarray(inlet.values)
    level, is_plain = leading_level(values)
    return Series(inlet.t, values - level, inlet.hold) if is_plain and background != 0 else inlet
