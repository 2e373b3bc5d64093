"""Fit a transport model to a breakthrough curve, or a problem file to any observations."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._display.sampling import spread
from .._display.table import format_table
from .._files.results import Result, Variable
from .._fit.result import Fit
from .._fit.tracer.starts import MODELS
from .._fit.weights import WEIGHTS
from .._model.status import AccuracyWarning
from .data_options import add_data_options
from .fit_curve import CurveFits, Fitted
from .fit_problem import ProblemFit
from .flags import add_estimate_option, add_solver_options
from .observations import Observations
from .output import Report, jsonable

_MOST_STATIONS = 7


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="DATA", help="text, .xlsx or .mat")
    parser.add_argument("--distance", type=float, help="from the inlet to the station")
    parser.add_argument(
        "--inlet", metavar="slug|step|pulse:DURATION", help="how the tracer entered"
    )
    repeated: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument(
        "--model", **repeated, help=f"{', '.join(MODELS)}; several, or none, to compare by AIC"
    )
    parser.add_argument("--problem", type=Path, metavar="FILE", help="fit this through the solver")
    parser.add_argument(
        "--free", **repeated, metavar="NAMES", help="what to fit in that file; without one, 'mass'"
    )
    parser.add_argument(
        "--part", **repeated, metavar="NAME[=COLUMN]", help="the parts of a system that were read"
    )
    parser.add_argument(
        "--points", action="append", metavar="X,Y", help="in a box, where a lone sensor is"
    )
    parser.add_argument("--bound", **repeated, metavar="NAME=LOW:HIGH", help="limit a free name")
    parser.add_argument(
        "--weights", choices=WEIGHTS, default="none", help="give a heavy tail more say"
    )
    parser.add_argument("--sigma", type=float, help="the known standard deviation of the noise")
    add_data_options(parser)
    add_solver_options(parser, outputs=False)
    add_estimate_option(parser)


def _flagged(flags: dict[str, Any]) -> list[str]:
    return [name for name, flag in flags.items() if flag]


def _describe(model: str, fit: Fit) -> dict[str, Any]:
    return {
        "model": model,
        "params": {name: fit.params[name] for name in fit.names},
        "stderr": {name: fit.stderr[name] for name in fit.names},
        "fixed": {name: value for name, value in fit.params.items() if name not in fit.names},
        "at_bound": _flagged(fit.at_bound),
        "undetermined": _flagged(fit.undetermined),
        "correlation": fit.correlation,
        **{name: getattr(fit, name) for name in ("rmse", "points", "aic", "converged", "reason")},
    }


def _comparison(fits: dict[str, Fit]) -> str:
    least = min(float(fit.aic) for fit in fits.values())
    return format_table(
        {
            "model": list(fits),
            "parameters": [len(fit.names) for fit in fits.values()],
            "RMSE": [f"{fit.rmse:.4g}" for fit in fits.values()],
            "ΔAIC": [f"{fit.aic - least:.1f}" for fit in fits.values()],
            "undetermined": [", ".join(_flagged(f.undetermined)) or "-" for f in fits.values()],
        }
    )


def _figure(data: Observations, fitted: dict[str, Fitted]) -> Any:
    from .._plots.fits import Series, fit_figure
    from .._plots.style import place_label, plain

    stations, station = data.stations()
    rows: list[tuple[str, list[Series]]] = [(label, []) for label in data.value_labels]
    for model, (fit, curve, _) in fitted.items():
        times, values = curve()
        for part, (_, series) in enumerate(rows):
            measured = np.unique(station[data.part == part])
            for column in measured[spread(len(measured), _MOST_STATIONS)]:
                own = (data.part == part) & (station == column)
                label = (
                    place_label(data.axes, stations[column]) if stations[1:].size else plain(model)
                )
                observed = data.t[own], data.value[own], np.asarray(fit.residuals)[own]
                series.append(Series(label, *observed, (times, values[part, :, column])))
    return fit_figure(rows, data.time_label)


def run(args: argparse.Namespace) -> Report:
    form = CurveFits(args) if args.problem is None else ProblemFit(args)
    data = form.read()
    if args.sigma is not None and data.sigma is not None:
        raise ValueError("give --sigma or --sigma-column, not both")
    fitted = form.run(data, data.sigma if args.sigma is None else args.sigma)
    fitted = dict(sorted(fitted.items(), key=lambda item: float(item[1].fit.aic)))
    fits = {model: item.fit for model, item in fitted.items()}
    model, best = next(iter(fits.items()))
    if not best.converged:
        warnings.warn(f"{model}: {best.reason}", AccuracyWarning, stacklevel=1)
    if names := _flagged(best.undetermined):
        message = f"{model} is undetermined: the data do not fix {', '.join(names)}"
        warnings.warn(f"{message}; fit fewer parameters", AccuracyWarning, stacklevel=1)

    summary = _describe(model, best) | {"weights": args.weights, "notes": data.notes}
    summary |= data.attributes()
    sections = ["\n".join(data.notes), f"{model}\n{best.summary()}"]
    if isinstance(form, ProblemFit) and (estimated := fitted[model].estimate) is not None:
        summary |= {"error": estimated.error, **form.setup.settings()}
        sections.append(f"Solver: {form.setup.describe()}; {estimated}")
    if len(fits) > 1:
        summary["comparison"] = [_describe(*item) for item in fits.items()]
        sections.insert(1, _comparison(fits))

    def result() -> Result:
        residuals = np.asarray(best.residuals)
        columns = {"observed": data.value, "fitted": data.value - residuals, "residual": residuals}
        attributes = {"kind": "fit", "data": args.file.name, "fit": json.dumps(jsonable(summary))}
        variables, coordinates = (
            {name: Variable(("point",), values) for name, values in group.items()}
            for group in (columns, data.coordinates())
        )
        return Result(variables, coordinates, attributes | form.attributes() | data.attributes())

    return Report("\n\n".join(sections), summary, result, lambda: _figure(data, fitted))
