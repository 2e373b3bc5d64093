"""Search for one model's parameters, in programs that take the model and the data as arguments."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._jax.tracing import as_real
from ..fit import weighted_data
from ..objective import Limits, Objective
from ..parameters import Box
from ..search import Plan, minimise
from ..uncertainty import Assessment, Stop
from .curve import PARAMETERS, Curve, as_vector, weight_of_memory
from .starts import Front, candidates
from .thinning import representative_rows

_STARTS = 4
_SCREENED_TIMES = 32
_TRIAL, _FINAL = Limits(20, 1e-4), Limits(400)
_LEAST_ORDER = 0.01
# Multiplying all of these by one number changes no curve.
_COEFFICIENTS = ("capacity", "diffusion", "reaction", "storage", "velocity")
_LEAST_SHARE = 1e-8  # of the storage or the memory; with less, the curve is that of none
_STEP_BACK = 1e-2  # from zero, as a share of the trial value
_CAPACITY, _DIFFUSION, _MASS, _ORDER, _STORAGE = map(
    PARAMETERS.index, ("capacity", "diffusion", "mass", "order", "storage")
)


class Record(NamedTuple):
    """Readings with their noise, and the model's curve at their times."""

    curve: Curve
    values: np.ndarray
    sigma: np.ndarray

    def thinned(self, count: int) -> "Record":
        rows = representative_rows(self.values, count)
        curve = dataclasses.replace(self.curve, t=self.curve.t[rows])
        return Record(curve, self.values[rows], self.sigma[rows])


def follow(
    record: Record,
    start: np.ndarray,
    names: Collection[str],
    plan: Plan,
    limits: Limits = _FINAL,
    least_size: Any = 0.0,
) -> Assessment:
    """Fit the named parameters, and hold the others where they start."""
    free, is_order = np.isin(PARAMETERS, list(names)), np.equal(PARAMETERS, "order")
    low = np.where(free, np.where(is_order, _LEAST_ORDER, 0.0), -np.inf)
    # The storage is free only as a share.
    high = np.where(free & np.isin(PARAMETERS, ("order", "storage")), 1.0, np.inf)
    box = Box(*map(as_real, (low, high, start, np.broadcast_to(least_size, start.shape))))
    data = weighted_data(as_real(record.values), record.sigma)
    objective = Objective(record.curve, None, box, free, np.zeros(0), *data)
    return jax.device_get(minimise(objective, limits, plan))


def is_near_the_series_limit(record: Record, theta: Any, plan: Plan) -> bool:
    """Whether the series fails for a front that is a little sharper than this one."""
    sharper = np.array(theta)
    sharper[_DIFFUSION] /= 2
    sharper[_ORDER] += (1 - sharper[_ORDER]) / 4
    return bool(follow(record, sharper, ["mass"], plan, Limits(1)).stop == Stop.NOT_FINITE)


def _screen(record: Record, trials: np.ndarray, names: Collection[str]) -> np.ndarray:
    """Keep the best trial of each order, so that the starts differ where fits go astray."""
    curve, values, sigma = record.thinned(_SCREENED_TIMES)
    shapes, trials = curve.of_each(trials) / sigma, trials.copy()
    if "mass" in names:
        overlap, size = shapes @ (values / sigma), (shapes**2).sum(1)
        trials[:, _MASS] = np.maximum(overlap / np.maximum(size, 1e-300), 1e-30)
        shapes = shapes * trials[:, _MASS, None]
    ranked = np.argsort(((shapes - values / sigma) ** 2).sum(1))
    _, leaders = np.unique(trials[ranked, _ORDER], return_index=True)
    others = np.setdiff1d(np.arange(len(ranked)), leaders)
    return trials[ranked[np.r_[leaders, others][:_STARTS]]]


def _can_rescale(names: Collection[str], held: Mapping[str, float]) -> bool:
    """Whether holding the storage does nothing but set the scale of the other coefficients."""
    return held.get("storage", 0.0) > 0 and all(
        name in names or (name != "capacity" and held.get(name, 0.0) == 0)
        for name in _COEFFICIENTS
        if name != "storage"
    )


def _scaled(params: Mapping[str, Any], factor: Any) -> dict[str, Any]:
    return {**params, **{name: factor * params[name] for name in _COEFFICIENTS}}


def _balanced(theta: Any, rate: float) -> np.ndarray:
    """Scale the coefficients so that the storage and the memory sum to 1."""
    params = dict(zip(PARAMETERS, theta, strict=True))
    total = params["storage"] + params["capacity"] * weight_of_memory(params, rate)
    return as_vector(_scaled(params, 1 / total))


def _unbalanced(theta: Any, rate: float, storage: float) -> np.ndarray:
    """Invert `_balanced`, for a model that holds this storage."""
    params = dict(zip(PARAMETERS, theta, strict=True))
    share = np.clip(params["storage"], _LEAST_SHARE, 1 - _LEAST_SHARE)
    params |= {"storage": share, "capacity": (1 - share) / weight_of_memory(params, rate)}
    return as_vector(_scaled(params, storage / share) | {"storage": storage})  # without rounding


def _race(record: Record, starts: Any, names: Collection[str], plan: Plan) -> Assessment:
    """Give each start a few steps, and follow the best one to its end."""
    tried = [follow(record, start, names, plan, _TRIAL) for start in starts]
    leader = min(tried, key=lambda end: np.nan_to_num(end.loss, nan=np.inf))
    # A parameter that starts all but at zero could never leave it.
    start = np.maximum(leader.theta, np.where(leader.at_bound, _STEP_BACK * starts[0], -np.inf))
    end = follow(record, start, names, plan)
    return end._replace(steps=leader.steps + end.steps)


def from_front(
    record: Record,
    front: Front,
    names: tuple[str, ...],
    held: dict[str, float],
    plan: Plan,
) -> Assessment:
    """Search from the trial values whose fronts resemble the measured one."""
    trials = candidates(front, float(record.curve.distance), names, held)
    starts = _screen(record, np.array([as_vector(trial | held) for trial in trials]), names)
    if not _can_rescale(names, held):
        return _race(record, starts, names, plan)
    # With the storage held, each coefficient moves the front, so the valley is narrow and bent,
    # and for data that want no storage it has no end. The storage's share leaves the front alone.
    rate = 1 / front.arrival
    balanced = record._replace(curve=dataclasses.replace(record.curve, balanced_at=rate))
    shares = {*names, "storage"} - {"capacity"}
    starts = np.array([_balanced(start, rate) for start in starts])
    near = _race(balanced, starts, shares, plan)
    theta = _unbalanced(near.theta, rate, held["storage"])
    at_bound = np.array(near.at_bound)
    at_bound[_CAPACITY] = at_bound[_STORAGE]  # a share of 1 is a capacity of 0
    end = follow(record, theta, names, plan, least_size=np.where(at_bound, starts[0], 0.0))
    return end._replace(steps=near.steps + end.steps)
