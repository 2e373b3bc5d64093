"""Fit one set of readings: the model at a few knots, corrected to the model at all."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ..._analytic.breakthrough import MOST_TERMS, TERMS_IF_MEASURED
from ..._analytic.inlet import Inlet
from ..._jax.shapes import AnyArray, Keywords
from ..._jax.tracing import as_real, epsilon
from ..._model.data import Series
from ..result import Fit, shared_figures, undetermined_at_zero
from ..search import Minimiser
from ..uncertainty import Assessment, Stop
from ..weights import fit_with_weights
from .curve import PARAMETERS, Curve, as_vector
from .models import POSITIVE, Unknowns
from .readings import Readings
from .search import Record, Search, is_near_the_series_limit, padded_length, values_at
from .starts import Front
from .thinning import Interpolant, interpolant, representative_rows

_SEARCH_POINTS = 192
_KNOTS, _MORE_KNOTS = 128, 16  # on each curve, and the factor by which a check has more
# A record that costs more than twice the sample is worth a second compiled search.
_READINGS_A_KNOT = 40  # which cost the same
_MOST_CORRECTIONS = 4
_MORE_TERMS = 4
_TERMS_A_WIDTH = 12  # of a front, in the span of a measured inlet
_SLIP = 0.05  # standard errors, by which interpolation may move a parameter
_ROUNDING = 0.55  # the power of the machine's epsilon to which the series gives a curve
_LARGEST_DEFECT = 0.02  # of the readings' range, past which the knots are too few to correct


class FitOptions(NamedTuple):
    """What the members of a batch share. `length` is the most readings that any has."""

    inlet: str | Series
    concentration: str
    unknowns: Unknowns
    weights: str
    minimiser: Minimiser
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

    def by_name(figures: AnyArray, of_held: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        return dict(zip(names, figures[free], strict=True)) | dict(of_held)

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
    blank: Keywords = dict.fromkeys(Assessment._fields, np.float64(np.nan))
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
    def __init__(self, readings: Readings, front: Front, options: FitOptions) -> None:
        self._readings, self._options = readings, options
        self._search = Search(front, options.unknowns, options.minimiser)
        self._terms, self._knots = options.terms, _KNOTS
        self._inlets: dict[int, Inlet] = {}
        self._interpolants: dict[int, Interpolant | None] = {}
        self._defect = np.zeros(len(readings.t))  # what interpolation misses of the model

    def _interpolant(self, knots: int) -> Interpolant | None:
        if knots not in self._interpolants:
            readings = self._readings
            place = readings.x if readings.are_profiles else readings.t
            self._interpolants[knots] = interpolant(place, readings.curve, readings.values, knots)
        return self._interpolants[knots]

    def _curve(self, rows: np.ndarray | slice) -> Curve:
        readings, options, terms = self._readings, self._options, self._terms
        if terms not in self._inlets:
            self._inlets[terms] = Inlet.of(options.inlet, readings.t, terms)
        return Curve(
            as_real(readings.t[rows]),
            as_real(readings.x[rows]),
            self._inlets[terms],
            terms,
            resident=options.concentration == "resident",
            has_zone=options.unknowns.has("rate"),
            velocity_is_mean=options.unknowns.velocity_is_mean,
        )

    def _record(self, rows: np.ndarray | slice, noise: np.ndarray, length: int) -> Record:
        values, curves = self._readings.values[rows], self._readings.curve[rows]
        return Record(self._curve(rows), values, noise[rows], curves, padded_length(length))

    def _sample(self, noise: np.ndarray) -> Record:
        rows = representative_rows(self._readings.values, _SEARCH_POINTS)
        return self._record(rows, noise, _SEARCH_POINTS)

    def _whole(self, noise: np.ndarray) -> Record:
        record = self._record(slice(None), noise, self._options.length)
        if (onwards := self._interpolant(self._knots)) is None:
            return record
        curve = dataclasses.replace(self._curve(onwards.knots), onwards=onwards)
        return record._replace(curve=curve, values=record.values - self._defect)

    def _from_front(self, noise: np.ndarray, may_retry: bool = True) -> Assessment:
        whole, sample = self._whole(noise), self._sample(noise)
        is_dear = len(whole.curve.t) + len(noise) / _READINGS_A_KNOT > 2 * _SEARCH_POINTS
        record = sample if is_dear else whole
        end = self._search.from_starts(record, self._search.starts(sample))
        # A search that stalls may have met a front too sharp for the series.
        may_retry &= int(end.stop) != Stop.CONVERGED and _MORE_TERMS * self._terms <= MOST_TERMS
        if may_retry and is_near_the_series_limit(record, end.theta, self._options.minimiser):
            self._terms *= _MORE_TERMS
            return self._from_front(noise, may_retry=False)
        return self._onwards(end, noise) if is_dear else end

    def _onwards(self, earlier: Assessment, noise: np.ndarray) -> Assessment:
        end = self._search.from_earlier(self._whole(noise), earlier.theta)
        return end._replace(steps=earlier.steps + end.steps)

    def _finer_model(self, theta: np.ndarray) -> np.ndarray:
        if (finer := self._interpolant(_MORE_KNOTS * self._knots)) is None:
            return values_at(self._curve(slice(None)), theta)
        return finer(values_at(self._curve(finer.knots), theta))

    def _corrected(self, end: Assessment, noise: np.ndarray) -> Assessment:
        """Take what the knots miss off the readings, and fit again until that changes no more."""
        values = self._readings.values
        if self._interpolant(self._knots) is None or not np.isfinite(end.loss):
            return end
        rounding = epsilon() ** _ROUNDING * np.linalg.norm(values / noise)
        for _ in range(_MOST_CORRECTIONS):
            change = self._finer_model(np.asarray(end.theta)) - (values - end.residuals)
            scatter = np.sqrt(np.mean((end.residuals / noise) ** 2))
            if np.linalg.norm(change / noise) <= _SLIP * scatter + rounding:
                return end
            if not abs(change).max() <= _LARGEST_DEFECT * np.ptp(values):
                break
            self._defect = self._defect + change
            end = self._onwards(end, noise)
        self._knots, self._defect = _MORE_KNOTS * self._knots, np.zeros(len(values))
        return self._corrected(self._from_front(noise), noise)

    def search(self, noise: np.ndarray, earlier: Fit | None) -> Fit:
        if earlier is None:
            end = self._from_front(noise)
        else:
            end = self._search.from_earlier(self._whole(noise), as_vector(earlier.params))
        return _as_fit(self._corrected(end, noise), self._options.unknowns)


def fit_record(readings: Readings, front: Front, options: FitOptions) -> Fit:
    """Its arrays are NumPy's, and its residuals are in the order of the readings."""
    fitter, unknowns = _Fitter(readings, front, options), options.unknowns
    fit = fit_with_weights(fitter.search, readings.values, options.weights, readings.sigma)
    fit = undetermined_at_zero(fit, [name for name in unknowns.names if name in POSITIVE])
    return _with_mobile_velocity(fit) if unknowns.velocity_is_mean else fit
