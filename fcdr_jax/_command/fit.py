"""Fit a transport model to breakthrough curves, or a problem file to any observations."""

import argparse
import json

import numpy as np

from .._display.table import format_table
from .._fit.result import Fit
from .._results.result import Result, Variable
from .fit_curve import CurveFits
from .fit_each import fit_each
from .fit_options import add_options
from .fit_problem import ProblemFit
from .fitted import described, figure_rows, fit_plot, flagged
from .observations import warn
from .output import Report, Summary, jsonable

__all__ = ["add_options", "run"]


def _comparison(fits: dict[str, Fit]) -> str:
    least = min(float(fit.aic) for fit in fits.values())
    return format_table(
        {
            "model": list(fits),
            "parameters": [len(fit.names) for fit in fits.values()],
            "RMSE": [f"{fit.rmse:.4g}" for fit in fits.values()],
            "ΔAIC": [f"{fit.aic - least:.1f}" for fit in fits.values()],
            "undetermined": [", ".join(flagged(f.undetermined)) or "-" for f in fits.values()],
        }
    )


def run(args: argparse.Namespace) -> Report:
    if args.sigma is not None and args.sigma_column is not None:
        raise ValueError("give --sigma or --sigma-column, not both")
    form = CurveFits(args) if args.problem is None else ProblemFit(args)
    if isinstance(form, CurveFits) and args.each:
        return fit_each(args, form)
    data = form.read().within(args.window)
    fitted = form.run(data, data.sigma if args.sigma is None else args.sigma)
    fitted = dict(sorted(fitted.items(), key=lambda item: float(item[1].fit.aic)))
    fits = {model: item.fit for model, item in fitted.items()}
    model, best = next(iter(fits.items()))
    if not best.converged:
        warn(f"{model}: {best.reason}")
    if names := flagged(best.undetermined):
        warn(
            f"{model} is undetermined: the data do not fix {', '.join(names)}; fit fewer parameters"
        )

    summary: Summary = described(model, best) | {
        "weights": args.weights,
        "notes": data.notes,
    }
    summary |= data.attributes()
    sections = ["\n".join(data.notes), f"{model}\n{best.summary()}"]
    if data.has_quantities and len(data.parts) > 1:  # whose units the common RMSE mixes
        squares, counts = np.bincount(data.part, best.residuals**2), np.bincount(data.part)
        by_name = {data.parts[k]: np.sqrt(squares[k] / counts[k]) for k in np.flatnonzero(counts)}
        summary["rmse_by_quantity"] = by_name
        sections.append("RMSE of " + ", ".join(f"{n}: {rmse:.4g}" for n, rmse in by_name.items()))
    if isinstance(form, ProblemFit) and (estimated := fitted[model].estimate) is not None:
        summary |= {"error": estimated.error, **form.setup.settings()}
        sections.append(f"Solver: {form.setup.describe()}; {estimated}")
    if len(fits) > 1:
        summary["comparison"] = [described(*item) for item in fits.items()]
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

    text = "\n\n".join(sections)
    return Report(text, summary, result, lambda: fit_plot(data, figure_rows(data, fitted)))
