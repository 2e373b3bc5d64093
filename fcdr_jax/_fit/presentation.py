"""A fit on the host, as a dataset and a figure.

Each `fit` is a `Fit`, whose module imports this one.
"""

import json
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._display.sampling import sample_indices
from .._jax.shapes import Numbers, PyTree
from .._results.labelling import batch_dims
from .._results.names import PARAMETER, named_leaves, own_dims, own_name
from .._results.result import Result, Variable
from .uncertainty import Stop

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._plots.fits import FittedCurve

_MOST_CURVES, _MOST_ROWS = 7, 4


def _observed(fit: Any, observed: PyTree) -> dict[str, np.ndarray] | None:
    """Return the observations by the names of the residuals, if they are known."""
    observed = fit._origin.observed if observed is None else observed
    if observed is None:
        return None
    try:
        shaped = jax.tree.map(
            lambda residuals, values: np.broadcast_to(np.asarray(values, float), residuals.shape),
            fit.residuals,
            observed,
        )
    except ValueError:
        raise ValueError("observed must be shaped like the residuals of this fit") from None
    return named_leaves(shaped, "observed")


def _readings(fit: Any, observed: PyTree, outer: tuple[str, ...]) -> dict[str, Variable]:
    known = _observed(fit, observed)
    variables: dict[str, Variable] = {}
    for name, residuals in named_leaves(fit.residuals, "observed").items():
        suffix, count = name.removeprefix("observed"), residuals.ndim - len(outer)
        suffix = f"_{name}" if suffix == name else suffix
        dims = (f"point{suffix}",) if count == 1 else own_dims(f"point{suffix}", count)
        columns = {"residual": residuals}
        if known is not None:
            columns = {"observed": known[name], "fitted": known[name] - residuals} | columns
        variables |= {key + suffix: Variable((*outer, *dims), v) for key, v in columns.items()}
    return variables


def _estimates(fit: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each parameter and derived figure with its error. Other leaves have no error."""
    values = named_leaves(fit.params, PARAMETER)
    errors = named_leaves(fit.stderr, PARAMETER)
    return {name: (values[name], error) for name, error in errors.items()} | fit.derived


def fit_result(fit: Any, observed: PyTree, figures: tuple[str, ...]) -> Result:
    shape = np.shape(fit.loss)
    outer, variables = batch_dims(len(shape)), {}
    for name, (value, error) in _estimates(fit).items():
        dims = (*outer, *own_dims(name, np.ndim(error) - len(shape)))
        variables[name] = Variable(dims, np.broadcast_to(value, np.shape(error)))
        variables[f"{name}_stderr"] = Variable(dims, error)
    own = {name: Variable(outer, np.broadcast_to(getattr(fit, name), shape)) for name in figures}
    own["correlation"] = Variable((*outer, "parameter", "other_parameter"), fit.correlation)
    own |= _readings(fit, observed, outer)
    places = {
        own_name(name, variables): Variable((*outer, "point")[-values.ndim :], values)
        for name, values in fit._origin.labels.items()
    }
    variables |= {own_name(name, variables): variable for name, variable in own.items()}
    attributes = {"kind": "fit", "names": json.dumps(fit.names), **fit._origin.settings}
    attributes["stop_names"] = " ".join(stop.name for stop in Stop)
    return Result(variables, places, attributes)


def _series(
    label: str, along: np.ndarray, observed: np.ndarray, residuals: np.ndarray
) -> "FittedCurve":
    from .._plots.fits import FittedCurve

    (kept,) = np.nonzero(np.isfinite(observed - residuals))
    kept = kept[np.argsort(along[kept], kind="stable")]
    along, observed, residuals = along[kept], observed[kept], residuals[kept]
    return FittedCurve(label, along, observed, residuals, (along, observed - residuals))


def _tracer_figure(fit: Any, observed: np.ndarray) -> "Figure":
    from .._plots.fits import fit_figure
    from .._plots.style import place_label
    from .tracer.readings import along_curves

    fitted = np.isfinite(fit.residuals)
    t, x = (fit._origin.labels[name][fitted] for name in "tx")
    observed, residuals = observed[fitted], fit.residuals[fitted]
    curve, _, are_profiles = along_curves(t, x)
    along, across, names = (x, t, "xt") if are_profiles else (t, x, "tx")
    series = []
    for index in sample_indices(curve.max() + 1, _MOST_CURVES):
        own = curve == index
        label = place_label(names[1], across[own][:1]) if curve.any() else "fit"
        series.append(_series(label, along[own], observed[own], residuals[own]))
    return fit_figure([("concentration", series)], names[0], in_time=not are_profiles)


def fit_figure_of(fit: Any, t: Numbers | None, observed: PyTree) -> "Figure":
    """Each array runs in time along its first axis, and has a curve for each other entry."""
    from .._plots.fits import fit_figure

    if np.ndim(fit.loss):
        raise ValueError("this is a batch of fits; plot .best(), or one .member(index)")
    if not np.isfinite(fit.loss):
        raise ValueError(f"there is no fit to plot: {fit.reason}")
    if (known := _observed(fit, observed)) is None:
        raise ValueError("a fit that passed through jit has lost its data; give observed=")
    if t is None and fit._origin.labels:
        return _tracer_figure(fit, known["observed"])
    rows = []
    for name, residuals in list(named_leaves(fit.residuals, "observed").items())[:_MOST_ROWS]:
        count = len(np.atleast_1d(residuals))
        along = np.arange(count) if t is None else np.asarray(t, float)
        if along.shape != (count,):
            raise ValueError(f"t must hold {count} times, one for each row of the observations")
        columns = [values.reshape(count, -1).T for values in (known[name], residuals)]
        drawn = sample_indices(len(columns[0]), _MOST_CURVES)
        labels = [f"column {index}" for index in drawn] if len(drawn) > 1 else ["fit"]
        curves = zip(labels, columns[0][drawn], columns[1][drawn], strict=True)
        rows.append((name, [_series(label, along, *pair) for label, *pair in curves]))
    return fit_figure(rows, "observation" if t is None else "t", in_time=t is not None)
