"""Search for one model's parameters, in programs that take the model and the data as arguments."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._analytic.breakthrough import Parameters
from ..._jax.shapes import AnyArray
from ..._jax.tracing import as_real
from ..objective import Limits, Objective, Records
from ..observations import weighted_data
from ..parameters import Box
from ..search import Minimiser, minimise
from ..uncertainty import Assessment, Stop
from .curve import PARAMETERS, Curve, as_vector, weight_of_memory
from .models import LEAST_ORDER, POSITIVE, SIGNED, Unknowns
from .starts import Front, candidates
from .thinning import Interpolant, representative_rows

_STARTS = 4
_SCREENED_TIMES = 32
_TRIAL, _FINAL = Limits(20, 1e-4), Limits(400)
_NEARLY_ZERO = 1e-12  # of its start: the bound of a parameter for which 0 is no value
_LENGTHS_AN_OCTAVE = 4
# Multiplying all of these by one number changes no curve.
_COEFFICIENTS = ("capacity", "diffusion", "reaction", "storage", "velocity")
_LEAST_SHARE = 1e-8  # of the storage or the memory; with less, the curve is that of none
_STEP_BACK = 1e-2  # from zero, as a share of the trial value
_STUCK = 1e-6  # at zero, likewise
_LEAST_MASS = 1e-30  # of a trial whose curve misses the measured one
_BACKGROUND, _CAPACITY, _DIFFUSION, _DRIFT, _MASS, _ORDER, _RATE, _STORAGE = map(
    PARAMETERS.index,
    ("background", "capacity", "diffusion", "drift", "mass", "order", "rate", "storage"),
)


def padded_length(count: int) -> int:
    """Round up, so that records of like length share their compiled code."""
    step = max(2 ** (count.bit_length() - 1) // _LENGTHS_AN_OCTAVE, 8)
    return -(-count // step) * step


def _filled(count: int, length: int) -> np.ndarray:
    """Return indices that repeat the last up to a length."""
    return np.minimum(np.arange(length), count - 1)


class Record(NamedTuple):
    """Readings with their noise and the `station` of each, and the model's curve there.

    A search pads them to `length`.
    """

    curve: Curve
    values: np.ndarray
    sigma: np.ndarray
    station: np.ndarray
    length: int

    def padded(self) -> "Record":
        count, curve = len(self.values), self.curve
        rows = _filled(count, self.length)
        if curve.onwards is None:
            curve = curve.at_rows(rows)
        else:
            knots = _filled(len(curve.t), padded_length(len(curve.t)))
            onwards = Interpolant(knots, curve.onwards.first[rows], curve.onwards.weights[:, rows])
            curve = dataclasses.replace(curve.at_rows(knots), onwards=onwards)
        values = np.where(np.arange(self.length) < count, self.values[rows], np.nan)
        return Record(curve, values, self.sigma[rows], self.station[rows], self.length)


def _box(record: Record, start: np.ndarray, free: np.ndarray, least_size: ArrayLike) -> Box:
    low = np.where(np.isin(PARAMETERS, POSITIVE), _NEARLY_ZERO * start, 0.0)
    low[_ORDER] = LEAST_ORDER
    low = np.where(free & ~np.isin(PARAMETERS, SIGNED), low, -np.inf)
    # The storage is free only as a share.
    high = np.where(free & np.isin(PARAMETERS, ("order", "storage")), 1.0, np.inf)
    size = np.broadcast_to(least_size, start.shape).copy()
    size[_BACKGROUND] = np.ptp(record.values)
    size[_DRIFT] = size[_BACKGROUND] / abs(record.curve.t).max()
    return Box(*map(as_real, (low, high, start, size)))


def follow(
    record: Record,
    start: np.ndarray,
    names: Collection[str],
    minimiser: Minimiser,
    limits: Limits = _FINAL,
    least_size: ArrayLike = 0.0,
) -> Assessment:
    """Fit the named parameters, and hold the others where they start."""
    free = np.isin(PARAMETERS, list(names))
    curve, values, sigma, station, length = record.padded()
    box, records = _box(record, start, free, least_size), Records(np.arange(length), station)
    data = weighted_data(as_real(values), sigma)
    objective = Objective(curve, None, box, free, np.zeros(0), *data, records)
    end = jax.device_get(minimise(objective, limits, minimiser))
    return end._replace(residuals=end.residuals[: len(record.values)])


def is_near_the_series_limit(record: Record, theta: ArrayLike, minimiser: Minimiser) -> bool:
    """Whether the series fails for a front that is a little sharper than this one."""
    sharper = np.array(theta)
    sharper[_DIFFUSION] /= 2
    sharper[_ORDER] += (1 - sharper[_ORDER]) / 4
    return bool(follow(record, sharper, ["mass"], minimiser, Limits(1)).stop == Stop.NOT_FINITE)


def values_at(curve: Curve, theta: np.ndarray) -> np.ndarray:
    """Evaluate a curve in pieces, with the program that screens the trials."""
    count = len(curve.t)
    pieces = _filled(count, count + -count % _SCREENED_TIMES).reshape(-1, _SCREENED_TIMES)
    return np.concatenate([curve.at_rows(rows).of_each(theta[None])[0] for rows in pieces])[:count]


def _screen(record: Record, trials: np.ndarray, scales: bool) -> np.ndarray:
    """Keep the best trial of each order or rate, so that the starts differ where fits go astray."""
    rows = representative_rows(record.values, _SCREENED_TIMES)
    rows = rows[_filled(len(rows), _SCREENED_TIMES)]
    curve, sigma, trials = record.curve.at_rows(rows), record.sigma[rows], trials.copy()
    beneath = trials[0, _BACKGROUND] + trials[0, _DRIFT] * curve.t
    values = (record.values[rows] - beneath) / sigma
    shapes = (curve.of_each(trials) - beneath) / sigma
    if scales:
        overlap, size = shapes @ values, (shapes**2).sum(1)
        trials[:, _MASS] = np.maximum(overlap / np.maximum(size, np.finfo(float).tiny), _LEAST_MASS)
        shapes = shapes * trials[:, _MASS, None]
    ranked = np.argsort(((shapes - values) ** 2).sum(1))
    _, leaders = np.unique(trials[ranked][:, [_ORDER, _RATE]], axis=0, return_index=True)
    others = np.setdiff1d(np.arange(len(ranked)), leaders)
    return trials[ranked[np.r_[leaders, others][:_STARTS]]]


def _can_rescale(names: Collection[str], held: Mapping[str, float]) -> bool:
    """Whether holding the storage does nothing but set the scale of the other coefficients."""
    return held.get("storage", 0.0) > 0 and all(
        name in names or (name != "capacity" and held.get(name, 0.0) == 0)
        for name in _COEFFICIENTS
        if name != "storage"
    )


def _scaled(params: Parameters, factor: ArrayLike) -> Parameters:
    return {**params, **{name: factor * params[name] for name in _COEFFICIENTS}}


def _balanced(theta: np.ndarray, rate: float, has_zone: bool) -> np.ndarray:
    """Scale the coefficients so that the storage and the memory sum to 1."""
    params = dict(zip(PARAMETERS, theta, strict=True))
    total = params["storage"] + params["capacity"] * weight_of_memory(params, rate, has_zone)
    return as_vector(_scaled(params, 1 / total))


def _unbalanced(theta: AnyArray, rate: float, has_zone: bool, storage: float) -> np.ndarray:
    """Invert `_balanced`, for a model that holds this storage."""
    params = dict(zip(PARAMETERS, theta, strict=True))
    share = np.clip(params["storage"], _LEAST_SHARE, 1 - _LEAST_SHARE)
    params |= {"storage": share, "capacity": (1 - share) / weight_of_memory(params, rate, has_zone)}
    return as_vector(_scaled(params, storage / share) | {"storage": storage})  # without rounding


def _race(
    record: Record,
    starts: Sequence[np.ndarray] | np.ndarray,
    names: Collection[str],
    minimiser: Minimiser,
) -> Assessment:
    """Give each start a few steps, and follow the best one to its end."""
    tried = [follow(record, start, names, minimiser, _TRIAL) for start in starts]
    leader = min(tried, key=lambda end: np.nan_to_num(end.loss, nan=np.inf))
    # A parameter that starts all but at zero could never leave it.
    start = np.maximum(leader.theta, np.where(leader.at_bound, _STEP_BACK * starts[0], -np.inf))
    end = follow(record, start, names, minimiser)
    return end._replace(steps=leader.steps + end.steps)


def _go_on(
    record: Record,
    starts: Sequence[np.ndarray] | np.ndarray,
    names: Collection[str],
    minimiser: Minimiser,
) -> Assessment:
    """Follow the second start. The first is of a typical size."""
    typical, theta = starts
    may_stick = np.isin(PARAMETERS, list(set(names) - {"mass", *SIGNED}))
    start = np.where(may_stick & (theta < _STUCK * typical), _STEP_BACK * typical, theta)
    return follow(record, start, names, minimiser)


class Search(NamedTuple):
    """The search for one model's parameters, in any record of one front."""

    front: Front
    unknowns: Unknowns
    minimiser: Minimiser

    def _trials(self) -> np.ndarray:
        trials = candidates(self.front, self.unknowns)
        return np.unique([as_vector(trial) for trial in trials], axis=0)

    def starts(self, sample: Record) -> np.ndarray:
        """Return the trial values whose fronts most resemble the measured one."""
        scales = "mass" in self.unknowns.names and "mass" not in self.unknowns.start
        return _screen(sample, self._trials(), scales)

    def from_starts(self, record: Record, starts: np.ndarray) -> Assessment:
        return self._run(_race, record, starts)

    def from_earlier(self, record: Record, theta: ArrayLike) -> Assessment:
        return self._run(_go_on, record, np.array([np.median(self._trials(), axis=0), theta]))

    def _run(
        self, descend: Callable[..., Assessment], record: Record, starts: np.ndarray
    ) -> Assessment:
        names, held, minimiser = self.unknowns.names, self.unknowns.held, self.minimiser
        if not _can_rescale(names, held):
            return descend(record, starts, names, minimiser)
        # With the storage held, each coefficient moves the front, so the valley is narrow and
        # bent, and for data that want no storage it has no end. The storage's share leaves the
        # front alone.
        rate, has_zone = 1 / self.front.arrival, self.unknowns.has("rate")
        balanced = record._replace(curve=dataclasses.replace(record.curve, balanced_at=rate))
        shares = {*names, "storage"} - {"capacity"}
        starts = np.array([_balanced(start, rate, has_zone) for start in starts])
        near = descend(balanced, starts, shares, minimiser)
        theta = _unbalanced(near.theta, rate, has_zone, held["storage"])
        at_bound = np.array(near.at_bound)
        at_bound[_CAPACITY] = at_bound[_STORAGE]  # a share of 1 is a capacity of 0
        end = follow(record, theta, names, minimiser, least_size=np.where(at_bound, starts[0], 0.0))
        return end._replace(steps=near.steps + end.steps)
