"""Fit one set of readings: search on a few of them, and then follow on all."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._analytic.breakthrough import MOST_TERMS, TERMS_IF_MEASURED
from ..._analytic.inlet import Inlet
from ..._jax.tracing import as_real
from ..._model.data import Series
from ..._model.status import AccuracyWarning
from ..result import Fit, shared_figures, undetermined_at_zero
from ..search import Plan
from ..uncertainty import Assessment, Stop
from ..weights import fit_with_weights
from .curve import PARAMETERS, Curve, as_vector
from .models import POSITIVE, Unknowns
from .readings import Readings
from .search import Record, follow, from_front, is_near_the_series_limit, padded_length, values_at
from .starts import Front
from .thinning import interpolant, representative_rows

_SEARCH_POINTS = 192
_KNOTS = 768
_MORE_TERMS = 4
_TERMS_A_WIDTH = 12  # of a front, in the span of a measured inlet
_SLIP = 0.05  # of the noise, that interpolation may be off by
_LEAST_SLIP = 1e-6  # of the peak


class Setting(NamedTuple):
    """What the members of a batch share. `length` is the most readings that any has."""

    inlet: str | Series
    concentration: str
    unknowns: Unknowns
    weights: str
    plan: Plan
    terms: int = 0
    length: int = 0


def series_length(readings: Readings, front: Front, inlet: str | Series) -> int:
    """Return the terms that follow such a front at every station."""
    if not isinstance(inlet, Series):
        peclet = front.peclet * max(readings.x.max() / front.distance, 1.0)
        return 32 * int(np.ceil((40 + 6 * np.sqrt(peclet)) / 32))
    nearest = 1.0 if readings.are_profiles else readings.x.min() / front.distance
    widths = (readings.t.max() - np.asarray(inlet.t)[0]) / (front.width * np.sqrt(nearest))
    wanted = 2 ** np.ceil(np.log2(max(_TERMS_A_WIDTH * widths, 1.0)))
    return int(np.clip(wanted, TERMS_IF_MEASURED // 2, MOST_TERMS // _MORE_TERMS))


def _as_fit(end: Assessment, unknowns: Unknowns) -> Fit:
    """Leave out the parameters that this model does not have."""
    free, names = np.isin(PARAMETERS, unknowns.names), tuple(sorted(unknowns.names))
    held = {name: np.float64(value) for name, value in unknowns.held.items()}

    def by_name(figures: Any, of_held: dict[str, Any]) -> dict[str, Any]:
        return dict(zip(names, figures[free], strict=True)) | of_held

    return Fit(
        params=by_name(end.theta, held),
        stderr=by_name(end.stderr, dict.fromkeys(held, np.float64(0))),
        at_bound=by_name(end.at_bound, dict.fromkeys(held, np.False_)),
        undetermined=by_name(end.undetermined, dict.fromkeys(held, np.False_)),
        correlation=end.correlation[free][:, free],
        residuals=end.residuals,
        names=names,
        **shared_figures(end),
    )


def failed_fit(unknowns: Unknowns) -> Fit:
    blank: dict[str, Any] = dict.fromkeys(Assessment._fields, np.float64(np.nan))
    each, no = np.full(len(PARAMETERS), np.nan), np.zeros(len(PARAMETERS), bool)
    blank |= {"theta": each, "stderr": each, "correlation": np.outer(each, each)}
    blank |= {"at_bound": no, "undetermined": no, "points": 0, "steps": 0}
    blank["stop"] = Stop.NOT_FINITE.value
    return _as_fit(Assessment(**blank), unknowns)


def _with_mobile_velocity(fit: Fit) -> Fit:
    mean, stderr = fit.params["velocity"], fit.stderr["capacity"]
    params = fit.params | {"velocity": mean * (1 + fit.params["capacity"])}
    return dataclasses.replace(fit, params=params, stderr=fit.stderr | {"velocity": mean * stderr})


class _Fitter:
    def __init__(self, readings: Readings, front: Front, setting: Setting) -> None:
        self._readings, self._front, self._setting = readings, front, setting
        self._few = representative_rows(readings.values, _SEARCH_POINTS)
        self._terms = setting.terms
        self._to_readings = None
        if len(np.unique(readings.t)) > 2 * _KNOTS:
            self._to_readings = interpolant(readings.t, readings.curve, readings.values, _KNOTS)
        self._inlets: dict[int, Inlet] = {}

    def _curve(self, rows: np.ndarray) -> Curve:
        readings, setting, terms = self._readings, self._setting, self._terms
        if terms not in self._inlets:
            self._inlets[terms] = Inlet.of(setting.inlet, readings.t, terms)
        return Curve(
            as_real(readings.t[rows]),
            as_real(readings.x[rows]),
            self._inlets[terms],
            terms,
            resident=setting.concentration == "resident",
            has_zone=setting.unknowns.has("rate"),
            velocity_is_mean=setting.unknowns.velocity_is_mean,
        )

    def _record(self, rows: np.ndarray, noise: np.ndarray, most: int) -> Record:
        readings, length = self._readings, padded_length(min(self._setting.length, most))
        values, curves = readings.values[rows], readings.curve[rows]
        return Record(self._curve(rows), values, noise[rows], curves, length)

    def _whole(self, noise: np.ndarray) -> Record:
        record = self._record(np.arange(len(noise)), noise, self._setting.length)
        if self._to_readings is None:
            return record
        knots = self._curve(self._to_readings.knots)
        return record._replace(curve=dataclasses.replace(knots, onwards=self._to_readings))

    def _from_front(self, noise: np.ndarray) -> Assessment:
        unknowns, plan = self._setting.unknowns, self._setting.plan
        record = self._record(self._few, noise, _SEARCH_POINTS)
        end = from_front(record, self._front, unknowns, plan)
        # A search that stalls may have met a front too sharp for the series.
        may_retry = end.stop != Stop.CONVERGED and _MORE_TERMS * self._terms <= MOST_TERMS
        if may_retry and is_near_the_series_limit(record, end.theta, plan):
            self._terms *= _MORE_TERMS
            record = self._record(self._few, noise, _SEARCH_POINTS)
            end = from_front(record, self._front, unknowns, plan)
        return end

    def search(self, noise: np.ndarray, earlier: Fit | None) -> Fit:
        unknowns, plan = self._setting.unknowns, self._setting.plan
        if earlier is not None:
            theta = as_vector(earlier.params)
        else:
            end = self._from_front(noise)
            if len(self._few) == len(noise):
                return _as_fit(end, unknowns)
            theta = np.asarray(end.theta)
        return _as_fit(follow(self._whole(noise), theta, unknowns.names, plan), unknowns)

    def check_interpolation(self, fit: Fit) -> None:
        if self._to_readings is None:
            return
        values = self._readings.values
        probes = np.minimum(self._few + 1, len(values) - 1)
        exact = values_at(self._curve(probes), as_vector(fit.params))
        slip = abs((values - fit.residuals)[probes] - exact).max()
        if slip > _SLIP * fit.rmse + _LEAST_SLIP * abs(values).max():
            message = "the curve is too narrow for so long a record; fit a --window around it"
            warnings.warn(message, AccuracyWarning, stacklevel=4)


def fit_record(readings: Readings, front: Front, setting: Setting) -> Fit:
    """Its arrays are NumPy's, and its residuals are in the order of the readings."""
    fitter, unknowns = _Fitter(readings, front, setting), setting.unknowns
    fit = fit_with_weights(fitter.search, readings.values, setting.weights, readings.sigma)
    fitter.check_interpolation(fit)
    fit = undetermined_at_zero(fit, [name for name in unknowns.names if name in POSITIVE])
    return _with_mobile_velocity(fit) if unknowns.velocity_is_mean else fit
