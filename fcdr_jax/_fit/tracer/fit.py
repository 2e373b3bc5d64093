"""Fit one transport model to one curve, from several starts."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._analytic.breakthrough import MOST_TERMS, breakthrough, parse_inlet
from ..._jax.members import select
from ..._model import checks
from ..._model.status import AccuracyWarning
from ..fit import fit
from ..result import Fit
from ..weights import noise_shape
from .starts import MODELS, candidates, rising_front
from .thinning import interpolant, representative_rows

_STARTS = 4
_SEARCH_POINTS = 200
_KNOTS = 1500
_TRIAL_STEPS, _FINAL_STEPS = 20, 400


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


def _screen(
    curve: Callable[[Any], Array], trials: list[dict[str, float]], c: Any, sigma: Any, free: Any
) -> list[dict[str, float]]:
    """Keep the best trial of each order, so that the starts differ where fits go astray."""
    table = {name: np.array([trial[name] for trial in trials]) for name in trials[0]}
    shapes = np.asarray(jax.jit(jax.vmap(curve, axis_size=len(trials)))(table)) / sigma
    if "mass" in free:
        overlap, size = shapes @ (c / sigma), (shapes**2).sum(1)
        table["mass"] = np.maximum(overlap / np.maximum(size, 1e-300), 1e-30)
        shapes = shapes * table["mass"][:, None]
    ranked = np.argsort(((shapes - c / sigma) ** 2).sum(1))
    _, leaders = np.unique(table.get("order", np.ones(len(trials)))[ranked], return_index=True)
    others = np.setdiff1d(np.arange(len(ranked)), leaders)
    return [select(table, index) for index in ranked[np.r_[leaders, others][:_STARTS]]]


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
    distance = checks.real_number("distance", distance)
    checks.require(lambda x: x > 0, "distance must be positive, got {}", distance)
    noise, absolute = noise_shape(np.asarray(values, float), weights, sigma)
    t, c, noise, rows = _checked_data(t, values, noise)
    if len(np.unique(t[rows][t[rows] > 0])) <= len(names):
        raise ValueError(f"the {model} model needs more than {len(names)} times after the release")
    few = rows[representative_rows(c[rows], _SEARCH_POINTS)]
    front = rising_front(t[few], c[few], parse_inlet(inlet)[0])
    bounds = {name: (0.01, 1.0) if name == "order" else (0.0, None) for name in names}
    options: dict[str, Any] = {"bounds": bounds, "absolute_sigma": absolute, "progress": progress}

    def curve(times: np.ndarray, terms: int | None) -> Callable[[Any], Array]:
        return lambda params: breakthrough(times, distance, inlet, terms=terms, **(held | params))

    def search(terms: int) -> Fit:
        """Give each start a few steps, and follow the best one to its end."""
        predict, trials = curve(t[few], terms), candidates(front, distance, names, held)

        def follow(start: Any, steps: int) -> Fit:
            return fit(predict, start, c[few], sigma=noise[few], max_steps=steps, **options)

        tried = [
            follow(s, _TRIAL_STEPS) for s in _screen(predict, trials, c[few], noise[few], names)
        ]
        leader = min(tried, key=lambda found: np.nan_to_num(found.loss, nan=np.inf))
        found = follow(leader.params, _FINAL_STEPS)
        return dataclasses.replace(found, steps=leader.steps + found.steps)

    # A search that stalls may have met a front too sharp for the series.
    terms = 32 * int(np.ceil((40 + 6 * np.sqrt(front.peclet)) / 32))
    best = search(terms)
    if not best.converged and (terms := 4 * terms) <= MOST_TERMS:
        best = search(terms)

    predict = curve(t, terms)
    if len(np.unique(t)) > 2 * _KNOTS:
        to_times = interpolant(np.unique(t[rows[representative_rows(c[rows], _KNOTS)]]), t)
        at_knots = curve(to_times.knots, terms)

        def predict(params: Any) -> Array:
            return to_times(at_knots(params))

        probes = np.minimum(few + 1, len(t) - 1)
        slip = abs(predict(best.params)[probes] - curve(t[probes], None)(best.params)).max()
        if slip > 0.05 * best.rmse + 1e-6 * np.nanmax(c):
            message = "the curve is too narrow for so long a record; fit only the rows around it"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
    if len(few) < len(t) or (np.diff(few) < 0).any():
        best = fit(predict, best.params, c, sigma=noise, **options)
    if "mass" not in (*names, *held) and np.nanmax(c[few]) > 1.5:
        message = "the values pass 1 but the inlet's height is held at 1; free or fix the mass"
        warnings.warn(message, AccuracyWarning, stacklevel=2)

    def with_held(figures: dict[str, Any], value: Any) -> dict[str, Any]:
        return figures | {
            name: jnp.asarray(held[name] if value is None else value) for name in held
        }

    return dataclasses.replace(
        best,
        params=with_held(best.params, None),
        stderr=with_held(best.stderr, 0.0),
        at_bound=with_held(best.at_bound, False),
        undetermined=with_held(best.undetermined, False),
    )
