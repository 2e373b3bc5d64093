"""`fcdr fit`, short form: transport models against one breakthrough curve."""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._analytic.breakthrough import breakthrough, parse_inlet
from .._display.progress import elapsed_clock
from .._fit.result import Fit
from .._fit.tracer.fit import fit_breakthrough, model_parameters
from .._fit.tracer.starts import MODELS
from .._model import checks
from .._model.status import AccuracyWarning
from .data_options import read_data_from
from .estimate import Estimate
from .flags import listed, single_values
from .observations import Observations

CURVE_POINTS = 400


class Fitted(NamedTuple):
    """A fit, and a maker of its smooth curves: times, and values as [part, time, station].

    A fit through the solver has an `estimate` of the solver's error.
    """

    fit: Fit
    curve: Callable[[], tuple[np.ndarray, np.ndarray]]
    estimate: Estimate | None = None


def curve_times(t: np.ndarray) -> np.ndarray:
    """Return times that draw a smooth curve on a linear and on a logarithmic axis."""
    first, last = t[t > 0].min(), t.max()
    return np.unique(
        np.r_[np.linspace(0, last, CURVE_POINTS), np.geomspace(first, last, CURVE_POINTS)]
    )


def _warn_if_poor(model: str, fit: Fit, values: np.ndarray) -> None:
    residuals = np.asarray(fit.residuals)
    if fit.rmse > 0.7 * values.std():
        doubt = "explains less than half of the variation, so this may be no breakthrough curve"
    elif residuals[1:] @ residuals[:-1] > 0.8 * residuals @ residuals > 1e-10 * values @ values:
        doubt = "leaves a pattern in the residuals, so its standard errors are too small"
    else:
        return
    message = f"the {model} model {doubt}; look at --plot, and check --inlet and --model"
    warnings.warn(message, AccuracyWarning, stacklevel=1)


class CurveFits:
    def __init__(self, args: argparse.Namespace) -> None:
        for flag in ("nx", "nt", "method", "bound", "part", "points"):
            if getattr(args, flag):
                raise ValueError(f"--{flag} applies only with --problem FILE; drop it")
        if args.distance is None or args.inlet is None:
            raise ValueError("give --distance and --inlet, or --problem FILE and --free NAMES")
        parse_inlet(args.inlet)
        checks.require(lambda x: 0 < x < np.inf, "--distance must be positive", args.distance)
        names = [name.lower().replace("_", "-") for name in listed(args.model)]
        self._models = list(MODELS) if names in ([], ["all"]) else names
        self._fixed = single_values("--set", args.set, str.lower)
        self._free = [name.lower() for name in listed(args.free)]
        for model in self._models:
            model_parameters(model, args.inlet, self._fixed, self._free)
        self._args = args

    def attributes(self) -> dict[str, Any]:
        return {"distance": self._args.distance, "inlet": self._args.inlet}

    def read(self) -> Observations:
        return Observations.of(read_data_from(self._args, self._args.file, with_position=False))

    def run(self, data: Observations, sigma: Any) -> dict[str, Fitted]:
        args, fitted = self._args, {}
        for model in self._models:
            with elapsed_clock(f"fitting the {model} model"):
                fit = fit_breakthrough(
                    *(data.t, data.value, args.distance, args.inlet, model),
                    weights=args.weights,
                    sigma=sigma,
                    fixed=self._fixed,
                    free=self._free,
                )
            fit = jax.device_get(fit)
            if not np.isfinite(fit.loss):
                raise ValueError(f"the {model} model fits nowhere near this curve; check --inlet")
            fitted[model] = Fitted(fit, functools.partial(self._curve, data.t, fit))
        best = min(fitted, key=lambda model: float(fitted[model].fit.aic))
        _warn_if_poor(best, fitted[best].fit, data.value)
        return fitted

    def _curve(self, t: np.ndarray, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        times = curve_times(t)
        values = breakthrough(times, self._args.distance, self._args.inlet, **fit.params)
        return times, np.asarray(values)[None, :, None]
