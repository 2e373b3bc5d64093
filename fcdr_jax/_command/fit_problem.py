"""`fcdr fit`, long form: a problem file against observations at any x and t."""

import argparse
import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from jax import Array

from .._files.data import Measurements
from .._fit.fit import fit
from .._fit.weights import noise_shape
from .._solve.solve import solve
from .fit_curve import Fitted, curve_times, listed
from .setup import Setup, assignments

_MOST_VALUES = 50_000_000  # times × points × parameters
_NATURAL_BOUNDS: dict[str, tuple[float, float]] = {
    "order": (0.01, 1.0),
    **dict.fromkeys(("diffusion", "storage", "capacity", "tempering"), (0.0, math.inf)),
}


def _parse_bound(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = text.split(":")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise ValueError(f"write --bound {name}=LOW:HIGH, leaving out an open side") from None


class ProblemFit:
    def __init__(self, args: argparse.Namespace) -> None:
        if args.inlet or args.model:
            raise ValueError("with --problem the file sets the model; drop --inlet and --model")
        if not listed(args.free):
            raise ValueError("--problem needs --free NAMES, such as --free order,diffusion")
        self._args, self._setup = args, Setup(args.problem, args)
        file = self._setup.file
        names = [file.adjustable(name) for name in listed(args.free)]
        self._start = {name: file.value_of(name, self._setup.fixed) for name in names}
        given = assignments("--bound", args.bound, file.adjustable)
        for name in given.keys() - self._start.keys():
            raise ValueError(f"--bound names {name}, which is not in --free")
        fields = {name for name in names if not file.is_parameter(name)}
        self._bounds = {name: _NATURAL_BOUNDS[name] for name in fields & _NATURAL_BOUNDS.keys()}
        self._bounds |= {name: _parse_bound(name, text) for name, text in given.items()}

    def attributes(self) -> dict[str, Any]:
        return self._setup.attributes()

    def usable(self, data: Measurements) -> Measurements:
        """Drop the readings before the release, and give each of the rest a position."""
        kept, distance = data.t >= 0, self._args.distance
        if not (data.t > 0).any():
            raise ValueError("the data holds no time after 0; check --time and --release")
        t_final = float(self._setup.problem(self._start).t_final)  # type: ignore[arg-type]
        if data.t.max() > t_final:
            raise ValueError(
                f"the data runs to t = {data.t.max():g}, past t_final = {t_final:g}; raise it"
            )
        x = data.x if distance is None and data.x is not None else np.full(len(kept), distance)
        notes = [f"left out {(~kept).sum()} readings before t = 0"] * (not kept.all())
        return dataclasses.replace(
            data,
            t=data.t[kept],
            x=x[kept],
            value=data.value[kept],
            sigma=None if data.sigma is None else data.sigma[kept],
            notes=(*data.notes, *notes),
        )

    def run(self, data: Measurements, sigma: Any) -> dict[str, Fitted]:
        setup = self._setup
        ts, row = np.unique(data.t, return_inverse=True)
        xs, column = np.unique(np.asarray(data.x), return_inverse=True)
        if len(ts) * max(len(xs), setup.nx) * len(self._start) > _MOST_VALUES:
            raise ValueError(
                f"{len(ts):,} distinct times are too many to fit through the solver at nx = "
                f"{setup.nx}; average the data over time first, or lower nx"
            )

        def solved(values: dict[str, Any], times: np.ndarray) -> Array:
            return solve(
                setup.problem(values), setup.nx, setup.nt, setup.method(values), times, xs
            ).u

        times = curve_times(ts)
        with warnings.catch_warnings(action="ignore"):  # only the optimum's grid matters
            solved(self._start, times)  # outside the fit, bad input still raises by name
        noise, absolute = noise_shape(data.value, self._args.weights, sigma)
        best = fit(
            lambda values: solved(values, ts)[row, column],
            self._start,
            data.value,
            self._bounds,
            noise,
            absolute_sigma=absolute,
            progress=True,
        )
        if not np.isfinite(best.loss):
            raise ValueError(best.reason)
        return {
            self._args.problem.stem: Fitted(best, (times, np.asarray(solved(best.params, times))))
        }
