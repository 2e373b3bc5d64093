"""`fcdr fit --each`: the curves of one file, each fitted by itself."""

import argparse
import dataclasses
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._display.sampling import sample_indices
from .._fit.result import Fit, residual_warnings, table_of
from .._results.result import Result, Variable
from .data_options import read_curves_from
from .fit_curve import CurveFits
from .fitted import described, figure_rows, fit_plot
from .observations import Observations, warn
from .output import Report, Summary, jsonable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN = 6
_MOST_NAMED = 5


def _as_rows(arrays: list[np.ndarray]) -> np.ndarray:
    length = max(map(len, arrays))
    return np.array([np.pad(a, (0, length - len(a)), constant_values=np.nan) for a in arrays])


def _within(label: str, data: Observations, window: Sequence[float | None] | None) -> Observations:
    try:
        return data.within(window)
    except ValueError as error:
        raise ValueError(f"curve {label}: {error}") from None


def _warn_of(labels: list[str], what: str) -> None:
    if labels:
        more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
        warn(f"{', '.join(labels[:_MOST_NAMED])}{more}: {what}")


def _columns(best: list[tuple[str, Fit]], models: list[str]) -> dict[str, np.ndarray]:
    """Return the table of the results, with NaN where a model has no such parameter."""
    rows = [
        {name: (fit.params[name], fit.stderr[name]) for name in fit.names} | fit.derived
        for _, fit in best
    ]
    columns = {"model": np.array([models.index(model) for model, _ in best], np.int32)}
    for name in dict.fromkeys(name for row in rows for name in row):
        pairs = np.array([row.get(name, (np.nan, np.nan)) for row in rows], float)
        columns[name], columns[f"{name}_stderr"] = pairs.T
    for name in ("rmse", "aic", "autocorrelation"):
        columns[name] = np.array([getattr(fit, name) for _, fit in best], float)
    return columns | {"stop": np.array([fit.stop for _, fit in best], np.int32)}


def fit_each(args: argparse.Namespace, form: CurveFits) -> Report:
    read = read_curves_from(args, args.file)
    labels = list(read)
    curves = [_within(label, form.placed(data), args.window) for label, data in read.items()]
    t, values = _as_rows([c.t for c in curves]), _as_rows([c.value for c in curves])
    sigmas = [curve.sigma for curve in curves if curve.sigma is not None]
    found = form.fit_all(
        *(t, values, _as_rows(list(map(form.distances, curves)))),
        _as_rows(sigmas) if sigmas else args.sigma,
        lambda fits: f"{fits.converged.sum()} of {len(labels)} curves converged",
    )

    def best_of(index: int) -> tuple[str, Fit]:
        model = min(found, key=lambda m: np.nan_to_num(found[m][0].aic[index], nan=np.inf))
        fit = jax.tree.map(lambda leaf: leaf[index], found[model][0])
        return model, dataclasses.replace(fit, residuals=fit.residuals[: len(curves[index].t)])

    best = list(map(best_of, range(len(labels))))
    models, fits = (list(column) for column in zip(*best, strict=True))
    for model in dict.fromkeys(models):
        for doubt in found[model][1]:
            warn(doubt)
    named = list(zip(labels, fits, strict=True))
    _warn_of([label for label, fit in named if not fit.converged], "the fit did not converge")
    _warn_of(
        [label for label, fit in named if residual_warnings(fit)],
        "the residuals are correlated, which widens the errors, or are far from sigma; fit one "
        "alone to see which",
    )
    notes = list(dict.fromkeys(note for curve in curves for note in curve.notes))
    summary: Summary = {"weights": args.weights, "notes": notes}
    summary["curves"] = [{"curve": n, **described(*b)} for n, b in zip(labels, best, strict=True)]

    def result() -> Result:
        variables = {n: Variable(("curve",), v) for n, v in _columns(best, form.models).items()}
        attributes = {"kind": "fit", "data": args.file.name, "fit": json.dumps(jsonable(summary))}
        attributes |= {"curves": json.dumps(labels), "models": " ".join(form.models)}
        index = Variable(("curve",), np.arange(len(labels), dtype=np.int32))
        return Result(variables, {"curve": index}, attributes | form.attributes())

    def figure() -> "Figure":
        drawn = [k for k, fit in enumerate(fits) if np.isfinite(fit.loss)]
        rows = []
        for k in np.array(drawn)[sample_indices(len(drawn), _MOST_DRAWN)]:
            ((_, series),) = figure_rows(curves[k], {models[k]: form.fitted(curves[k], fits[k])})
            rows.append((labels[k], series))
        return fit_plot(curves[0], rows)

    table = table_of(fits, {"curve": labels, "model": models})
    return Report("\n".join([*notes, "", table]), summary, result, figure)
