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
from ..uncertainty import Assessment
from .curve import PARAMETERS, Curve, as_vector
from .thinning import representative_rows

_STARTS = 4
_SCREENED_TIMES = 32
_TRIAL, _FINAL = Limits(20, 1e-4), Limits(400)
_LEAST_ORDER = 0.01
# Multiplying all of these by one number changes no curve.
_COEFFICIENTS = ("capacity", "diffusion", "reaction", "storage", "velocity")
_LEAST_STORAGE = 1e-8  # as a share of the start's; with less the curve is that of no storage
_MASS, _ORDER, _STORAGE = map(PARAMETERS.index, ("mass", "order", "storage"))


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
    record: Record, start: np.ndarray, names: Collection[str], plan: Plan, limits: Limits = _FINAL
) -> Assessment:
    """Fit the named parameters, and hold the others where they start."""
    free, is_order = np.isin(PARAMETERS, list(names)), np.equal(PARAMETERS, "order")
    low = np.where(free, np.where(is_order, _LEAST_ORDER, 0.0), -np.inf)
    high = np.where(free & is_order, 1.0, np.inf)
    box = Box(*map(as_real, (low, high, start)))
    data = weighted_data(as_real(record.values), record.sigma)
    objective = Objective(record.curve, None, box, free, np.zeros(0), *data)
    return jax.device_get(minimise(objective, limits, plan))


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


def _rescaled(theta: Any, storage: float) -> np.ndarray:
    theta = np.array(theta)
    theta[_STORAGE] = max(theta[_STORAGE], _LEAST_STORAGE * storage)
    theta[np.isin(PARAMETERS, _COEFFICIENTS)] *= storage / theta[_STORAGE]
    theta[_STORAGE] = storage
    return theta


def from_trials(
    record: Record,
    trials: list[dict[str, float]],
    names: Collection[str],
    held: Mapping[str, float],
    plan: Plan,
) -> Assessment:
    """Give the best trials a few steps each, and follow the best of those to its end."""
    # Real curves often want no storage. With that held, the other coefficients would crawl towards
    # infinity for hundreds of steps. With the velocity held instead, it falls to zero in a few.
    rescales = _can_rescale(names, held)
    searched = {*names, "storage"} - {"velocity"} if rescales else names
    starts = _screen(record, np.array([as_vector({**trial, **held}) for trial in trials]), names)
    tried = [follow(record, start, searched, plan, _TRIAL) for start in starts]
    leader = min(tried, key=lambda end: np.nan_to_num(end.loss, nan=np.inf))
    end = follow(record, np.asarray(leader.theta), searched, plan)
    steps = leader.steps + end.steps
    if rescales:
        end = follow(record, _rescaled(end.theta, held["storage"]), names, plan)
        steps += end.steps
    return end._replace(steps=steps)
