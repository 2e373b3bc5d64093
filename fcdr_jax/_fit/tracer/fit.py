"""Fit one transport model to one curve, from several starts."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from ..._analytic.breakthrough import MOST_TERMS, parse_inlet
from ..._jax.tracing import as_real
from ..._model import checks
from ..._model.problem import Problem
from ..._model.status import AccuracyWarning
from ..fit import weighted_data
from ..result import Fit, shared_figures
from ..search import Plan
from ..uncertainty import Assessment, Stop
from ..weights import noise_shape
from .curve import PARAMETERS, Curve
from .search import Record, follow, from_front, is_near_the_series_limit
from .starts import MODELS, rising_front
from .thinning import interpolant, representative_rows

_SEARCH_POINTS = 200
_KNOTS = 1500


def model_parameters(
    model: str, inlet: str, fixed: Mapping[str, float], free: Collection[str]
) -> tuple[tuple[str, ...], dict[str, float]]:
    """Return the names that a fit frees, and the values that it holds."""
    checks.choice("model", model, MODELS)
    names, held = MODELS[model]
    for name in free:
        checks.choice("parameter to free", name, (*names, "mass"))
    for name in fixed:
        checks.choice(f"parameter of the {model} model", name, (*names, "reaction", "mass"))
    if parse_inlet(inlet)[0] == "slug" or "mass" in free:
        names = (*names, "mass")
    return tuple(name for name in names if name not in fixed), {**held, **fixed}


def _check_held(held: Mapping[str, float]) -> None:
    """They reach `breakthrough` traced, when it can no longer say what is wrong."""
    values = {name: checks.real_number(name, value) for name, value in held.items()}
    fields: dict[str, Any] = {"order": 1.0} | values
    fields.pop("mass", None)
    Problem(**fields)._check_alone()
    message = "breakthrough needs reaction ≥ 0, got {}; use solve"
    checks.require(lambda g: g >= 0, message, values.get("reaction", 0.0))


def _result(end: Assessment, names: Collection[str], held: Mapping[str, float]) -> Fit:
    """Leave out the parameters that this model does not have."""
    free = np.isin(PARAMETERS, list(names))
    names = tuple(sorted(names))

    def by_name(figures: Any, of_held: Mapping[str, Any]) -> dict[str, Any]:
        values = dict(zip(names, figures[free], strict=True)) | dict(of_held)
        return {name: jax.device_put(value) for name, value in values.items()}

    return Fit(
        params=by_name(end.theta, held),
        stderr=by_name(end.stderr, dict.fromkeys(held, 0.0)),
        at_bound=by_name(end.at_bound, dict.fromkeys(held, False)),
        undetermined=by_name(end.undetermined, dict.fromkeys(held, False)),
        correlation=jax.device_put(end.correlation[free][:, free]),
        residuals=jax.device_put(end.residuals),
        names=names,
        **jax.device_put(shared_figures(end)),
    )


def _checked_data(t: Any, values: Any, sigma: Any) -> tuple[np.ndarray, ...]:
    t, values = np.asarray(checks.real_vector("t", t), float), np.asarray(values, float)
    if values.shape != t.shape or np.isinf(values).any():
        raise ValueError(f"values must be {len(t)} finite numbers or NaN, one for each time")
    rows = np.flatnonzero(~np.isnan(values))
    return t, values, np.broadcast_to(sigma, t.shape), rows[np.argsort(t[rows], kind="stable")]


def fit_breakthrough(
    t: Any,
    values: Any,
    distance: float,
    inlet: str = "slug",
    model: str = "caputo",
    *,
    weights: str = "none",
    sigma: Any = None,
    fixed: Mapping[str, float] | None = None,
    free: Collection[str] = (),
    progress: bool = False,
) -> Fit:
    """Fit `breakthrough` to a curve measured at one distance, with no starting values.

    Args:
        t: the times since the release.
        values: the concentrations, with NaN for a missing one.
        distance: from the inlet.
        inlet: "slug", "step" or "pulse:DURATION".
        model: "classical", "caputo", "mobile-immobile" or "tempered".
        weights: "none", or "sqrt" or "relative" to give a heavy tail more say.
        sigma: the known standard deviation of the noise, in place of `weights`.
        fixed: values to hold, by name.
        free: ["mass"] also fits the height of a step or a pulse, which is otherwise 1.
        progress: as in `fit`.

    Returns:
        A `Fit` whose `params` are the fitted keywords of `breakthrough`, and the held ones.
    """
    names, held = model_parameters(model, inlet, fixed or {}, free)
    if not names:
        raise ValueError(f"every parameter of the {model} model is held; leave at least one to fit")
    _check_held(held)
    distance = checks.real_number("distance", distance)
    checks.require(lambda x: x > 0, "distance must be positive, got {}", distance)
    noise, absolute = noise_shape(np.asarray(values, float), weights, sigma)
    t, c, noise, rows = _checked_data(t, values, noise)
    if len(np.unique(t[rows][t[rows] > 0])) <= len(names):
        raise ValueError(f"the {model} model needs more than {len(names)} times after the release")
    few = rows[representative_rows(c[rows], _SEARCH_POINTS)]
    weighted_data(c, noise)  # refuses a bad sigma before anything divides by it
    kind, duration = parse_inlet(inlet)
    front = rising_front(t[few], c[few], kind)
    plan = Plan(absolute, progress)

    def curve(times: np.ndarray, terms: int | None) -> Curve:
        return Curve(as_real(times), as_real(distance), as_real(duration), kind, terms)

    terms = 32 * int(np.ceil((40 + 6 * np.sqrt(front.peclet)) / 32))
    record = Record(curve(t[few], terms), c[few], noise[few])
    end = from_front(record, front, names, held, plan)
    # A search that stalls may have met a front too sharp for the series.
    may_retry = end.stop != Stop.CONVERGED and 4 * terms <= MOST_TERMS
    if may_retry and is_near_the_series_limit(record, end.theta, plan):
        terms *= 4
        end = from_front(record._replace(curve=curve(t[few], terms)), front, names, held, plan)

    whole, theta = curve(t, terms), np.asarray(end.theta)
    if len(np.unique(t)) > 2 * _KNOTS:
        to_times = interpolant(np.unique(t[rows[representative_rows(c[rows], _KNOTS)]]), t)
        whole = dataclasses.replace(curve(to_times.knots, terms), onwards=to_times)
        probes = np.minimum(few + 1, len(t) - 1)
        slip = abs(whole(theta)[probes] - curve(t[probes], None)(theta)).max()
        if slip > 0.05 * end.rmse + 1e-6 * np.nanmax(c):
            message = "the curve is too narrow for so long a record; fit only the rows around it"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
    if len(few) < len(t) or (np.diff(few) < 0).any():
        end = follow(Record(whole, c, noise), theta, names, plan)
    if "mass" not in (*names, *held) and np.nanmax(c[few]) > 1.5:
        message = "the values pass 1 but the inlet's height is held at 1; free or fix the mass"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return _result(end, names, held)
