"""A finished fit, as both forms of `fcdr fit` report it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._display.sampling import sample_indices
from .._fit.result import Fit
from .._plots.fits import FittedCurve
from .estimate import Estimate
from .observations import Observations
from .output import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS = 400
_MOST_CURVES = 7


class Fitted(NamedTuple):
    """A fit, and a maker of its smooth curve through the readings at these indices.

    The curve is (times, values), or along a profile (positions, values). A fit through the
    solver has an `estimate` of the solver's error.
    """

    fit: Fit
    curve: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    estimate: Estimate | None = None


def curve_times(t: np.ndarray) -> np.ndarray:
    """Return times that draw a smooth curve on a linear and on a logarithmic axis."""
    first, last = t[t > 0].min(initial=t.max()), t.max()
    early = np.geomspace(first, last, CURVE_POINTS) if first > 0 else np.zeros(0)
    return np.unique(np.r_[np.linspace(min(t.min(), 0), last, CURVE_POINTS), early])


def flagged(flags: dict[str, bool]) -> list[str]:
    return [name for name, flag in flags.items() if flag]


def described(model: str, fit: Fit) -> Summary:
    figures = ("rmse", "points", "aic", "converged", "reason", "autocorrelation", "noise_ratio")
    return {
        "model": model,
        "params": {name: fit.params[name] for name in fit.names},
        "stderr": {name: fit.stderr[name] for name in fit.names},
        "fixed": {name: value for name, value in fit.params.items() if name not in fit.names},
        "derived": {name: {"value": v, "stderr": e} for name, (v, e) in fit.derived.items()},
        "at_bound": flagged(fit.at_bound),
        "undetermined": flagged(fit.undetermined),
        "correlation": fit.correlation,
        **{name: getattr(fit, name) for name in figures},
    }


def figure_rows(
    data: Observations, fitted: dict[str, Fitted]
) -> list[tuple[str, list["FittedCurve"]]]:
    """Return the series of each part that was measured. Several curves show the first model."""
    from .._plots.fits import FittedCurve
    from .._plots.style import place_label, plain

    curve, _, are_profiles = data.curves()
    along = data.along()
    rows = []
    for part, value_label in enumerate(data.value_labels):
        curves, series = np.unique(curve[data.part == part]), []
        for model, item in list(fitted.items())[: 1 if len(curves) > 1 else None]:
            for index in curves[sample_indices(len(curves), _MOST_CURVES)]:
                (own,) = np.nonzero(curve == index)
                place = (
                    ("t", data.t[own[:1]]) if are_profiles else (data.axes, data.position[own[0]])
                )
                label = place_label(*place) if len(curves) > 1 else plain(model)
                observed = along[own], data.value[own], np.asarray(item.fit.residuals)[own]
                series.append(FittedCurve(label, *observed, item.curve(own)))
        rows.append((value_label, series))
    return rows


def fit_plot(data: Observations, rows: list[tuple[str, list["FittedCurve"]]]) -> "Figure":
    from .._plots.fits import fit_figure

    are_profiles = data.curves()[2]
    return fit_figure(rows, "x" if are_profiles else data.time_label, in_time=not are_profiles)
