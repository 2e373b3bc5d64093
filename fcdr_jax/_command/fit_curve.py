"""`fcdr fit`, short form: transport models against breakthrough curves."""

import argparse
import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from .._analytic.breakthrough import breakthrough
from .._analytic.inlet import parse_inlet
from .._display.progress import elapsed_clock
from .._files.data import Measurements
from .._files.records import averaged
from .._fit.result import Fit
from .._fit.tracer.discharge import check_slug
from .._fit.tracer.fit import check_at_rest, fit_breakthrough
from .._fit.tracer.models import MODELS, OPTIONAL, unknowns_of
from .._fit.tracer.readings import above_its_background
from .._jax.shapes import Keywords
from .._model import checks
from .._model.data import Series
from .._model.status import AccuracyWarning
from .._results.layout import Attributes
from .data_options import read_data_from
from .fit_options import ONLY_LONG, given
from .fitted import CURVE_POINTS, Fitted, curve_times
from .flags import listed, single_values
from .observations import Observations, warn

_UNEXPLAINED = 0.7  # the RMSE over the readings' spread, which leaves half of their variance


def _parameter(written: str) -> str:
    name = written.lower().replace("-", "_")
    return "reaction" if name == "decay" else name


def _upstream(args: argparse.Namespace) -> Series:
    path = args.upstream_file or args.file
    own: Keywords = {"sigma": None, "position": False}
    if args.upstream_file:  # flags that pick out a part of the other file do not apply
        own |= {"rows": None, "sheet": None, "where": {}}
    column, equals, label = (args.upstream or "").partition("=")
    if equals:
        own["where"] = own.get("where", dict(args.where or ())) | {column: label}
    elif column:
        own["value"] = column
    data = read_data_from(args, path, with_position=False, **own)
    return Series(*averaged(data.t, data.value))


class CurveFits:
    def __init__(self, args: argparse.Namespace) -> None:
        if flags := given(args, ONLY_LONG):
            raise ValueError(f"{flags[0]} applies only with --problem FILE; drop it")
        self._is_measured = bool(args.upstream or args.upstream_file)
        if not (args.inlet or self._is_measured):
            raise ValueError("give --distance and --inlet, or --problem FILE and --free NAMES")
        if args.inlet and self._is_measured:
            raise ValueError("the curve upstream is the inlet; drop --inlet")
        kind = "measured" if self._is_measured else parse_inlet(args.inlet)[0]
        if args.distance is not None:
            checks.require(lambda x: 0 < x < np.inf, "--distance must be positive", args.distance)
        check_slug(kind, args.injected, args.discharge)
        names = [name.lower().replace("_", "-") for name in listed(args.model)]
        self.models = list(MODELS) if names in ([], ["all"]) else names
        self._args, self._concentration = args, args.concentration or "flux"
        self._fixed = single_values("--set", args.set, _parameter)
        self._start = single_values("--start", args.start, _parameter)
        self._free = list(map(_parameter, listed(args.free)))
        for model in self.models:
            checks.choice("model", model, MODELS)
        for model in self.models:
            choices = self._fixed, self._free, self._start_of(model), args.background
            unknowns_of(model, kind, self._concentration, *choices)

    def _start_of(self, model: str) -> dict[str, float]:
        """A start is for the models that have it. One that none has is left to be refused."""
        known = {name for each in self.models for name in MODELS[each][0]}
        own = (*MODELS[model][0], *OPTIONAL)
        return {n: value for n, value in self._start.items() if n in own or n not in known}

    @functools.cached_property
    def _inlet(self) -> str | Series:
        return _upstream(self._args) if self._is_measured else self._args.inlet

    def attributes(self) -> Attributes:
        args = self._args
        found = {"distance": args.distance, "inlet": args.inlet or "measured"}
        found["concentration"] = args.concentration
        return {name: value for name, value in found.items() if value is not None}

    def placed(self, data: Measurements) -> Observations:
        """Keep the positions only if they give the distances."""
        if isinstance(self._inlet, Series) and self._args.window:  # which hides the start from it
            check_at_rest(above_its_background(self._inlet, None), data.t, data.value, True)
        if self._args.distance is not None:
            if data.x is not None and np.ptp(data.x):
                raise ValueError(
                    "the readings are at several positions; drop --distance to fit them together, "
                    "or keep one with --where"
                )
            return Observations.of(dataclasses.replace(data, x=None))
        if data.x is None or data.x.ndim > 1:
            raise ValueError("give --distance, or the column of the distances as --position")
        if (data.x <= 0).all() and data.x.any():  # as HYDRUS counts depths
            notes = (*data.notes, "took the negative positions as depths below the inlet")
            return self.placed(dataclasses.replace(data, x=-data.x, notes=notes))
        if not (data.x > 0).any():
            raise ValueError("no position is past the inlet at 0; give --distance")
        return Observations.of(data).only(data.x > 0, "at or before the inlet")

    def read(self) -> Observations:
        return self.placed(read_data_from(self._args, self._args.file, with_position=False))

    def distances(self, data: Observations) -> np.ndarray:
        return data.position[:, 0] if data.axes else np.full(len(data.t), self._args.distance)

    def fit_all(
        self,
        t: np.ndarray,
        values: np.ndarray,
        distance: ArrayLike,
        sigma: np.ndarray | None,
        describe: Callable[[Fit], str],
    ) -> dict[str, tuple[Fit, list[str]]]:
        """Return each model's fit and its warnings. One that fails costs the others nothing."""
        args, inlet, found, faults = self._args, self._inlet, {}, {}
        shared = {name: getattr(args, name) for name in ("weights", "background", "injected")}
        shared |= {"discharge": args.discharge, "fixed": self._fixed, "free": self._free}
        for model in self.models:
            options: Keywords = shared | {
                "start": self._start_of(model),
                "concentration": self._concentration,
            }
            try:
                with (
                    elapsed_clock(f"fitting the {model} model"),
                    warnings.catch_warnings(record=True, action="always") as caught,
                ):
                    fit = fit_breakthrough(
                        t, values, distance, inlet, model, sigma=sigma, **options
                    )
                if not np.isfinite(fit.loss).any():
                    raise ValueError(
                        f"the {model} model fits nowhere near this curve; check --inlet"
                    )
            except ValueError as error:
                faults[model] = error
                continue
            doubts = [str(w.message) for w in caught or () if w.category is AccuracyWarning]
            found[model] = jax.device_get(fit), doubts
            if len(self.models) > 1:
                print(f"{model}: {describe(found[model][0])}", file=sys.stderr, flush=True)
        if not found:
            raise faults[self.models[0]]
        for model, fault in faults.items():
            warn(f"the {model} model is left out: {fault}")
        return found

    def run(self, data: Observations, sigma: np.ndarray | None) -> dict[str, Fitted]:
        def describe(fit: Fit) -> str:
            values = (f"{name} {fit.params[name]:.4g}" for name in fit.names)
            return f"RMSE {fit.rmse:.4g} with {', '.join(values)}"

        found = self.fit_all(data.t, data.value, self.distances(data), sigma, describe)
        model = min(found, key=lambda model: float(found[model][0].aic))
        best, doubts = found[model]
        for doubt in doubts:
            warn(doubt)
        if best.rmse > _UNEXPLAINED * data.value.std():
            warn(
                f"the {model} model explains less than half of the variation, so this may be no "
                "breakthrough curve; look at --plot, and check --inlet, --background and --model"
            )
        return {model: self.fitted(data, fit) for model, (fit, _) in found.items()}

    def fitted(self, data: Observations, fit: Fit) -> Fitted:
        def curve(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            t, x = data.t[rows], self.distances(data)[rows]
            if np.ptp(x):
                t = t[0]
                along = x = np.linspace(x.min(), x.max(), CURVE_POINTS)
            else:
                along = t = curve_times(t)
                x = x[0]
            inlet = self._inlet
            if isinstance(inlet, Series):
                inlet = above_its_background(inlet, fit.params.get("background"))
            values = breakthrough(t, x, inlet, concentration=self._concentration, **fit.params)
            return along, np.asarray(values)

        return Fitted(fit, curve)
