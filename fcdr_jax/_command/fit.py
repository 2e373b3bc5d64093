"""Fit a transport model to a breakthrough curve, or a problem file to any observations."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._display.sampling import spread
from .._display.table import format_table
from .._files.data import Measurements
from .._files.results import Result, Variable
from .._fit.result import Fit
from .._fit.tracer.starts import MODELS
from .._fit.weights import WEIGHTS
from .._model.status import AccuracyWarning
from .data_options import add_data_options, read_data_from
from .fit_curve import CurveFits, Fitted
from .fit_problem import ProblemFit
from .output import Report, jsonable
from .setup import add_estimate_option, add_solver_options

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
    parser.add_argument("--bound", **repeated, metavar="NAME=LOW:HIGH", help="limit a free name")
    parser.add_argument(
        "--weights", choices=WEIGHTS, default="none", help="give a heavy tail more say"
    )
    parser.add_argument("--sigma", type=float, help="the known standard deviation of the noise")
    add_data_options(parser)
    add_solver_options(parser, points=False)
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


def _figure(data: Measurements, fitted: dict[str, Fitted]) -> Any:
    from .._plots.fits import Series, fit_figure

    stations = np.zeros(1) if data.x is None else np.unique(data.x)
    series = []
    for model, (fit, curve, _) in fitted.items():
        times, values = curve()
        residuals = np.asarray(fit.residuals)
        if len(stations) == 1:
            series.append(Series(model, data.t, data.value, residuals, (times, values[:, 0])))
            continue
        for column in spread(len(stations), _MOST_STATIONS):
            rows = data.x == stations[column]
            observed = (data.t[rows], data.value[rows], residuals[rows])
            series.append(
                Series(f"x = {stations[column]:g}", *observed, (times, values[:, column]))
            )
    return fit_figure(series, data.time_label, data.value_label)


def run(args: argparse.Namespace) -> Report:
    form = CurveFits(args) if args.problem is None else ProblemFit(args)
    data = read_data_from(args, args.file, with_position=args.distance is None)
    data = form.usable(data)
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
        axes = {"t": data.t} | ({} if data.x is None else {"x": data.x})
        attributes = {"kind": "fit", "data": args.file.name, "fit": json.dumps(jsonable(summary))}
        variables, coordinates = (
            {name: Variable(("point",), values) for name, values in group.items()}
            for group in (columns, axes)
        )
        return Result(variables, coordinates, attributes | form.attributes())

    return Report("\n\n".join(sections), summary, result, lambda: _figure(data, fitted))
