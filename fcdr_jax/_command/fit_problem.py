"""`fcdr fit`, long form: a problem file against observations at any x and t."""

import argparse
import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._display.progress import elapsed_clock
from .._files.data import Measurements
from .._fit.deferred import Deferred
from .._fit.fit import fit
from .._fit.result import Fit
from .._fit.weights import noise_shape
from .._methods.laplace import Laplace
from .._model.status import AccuracyWarning
from .._solve.request import Request, default_rtol, make_request
from .._solve.solution import Solution
from .._solve.solve import solve_request
from .._solve.survey import element_counts
from .._space.grids import Elements
from .estimate import Estimate, estimate
from .fit_curve import Fitted, curve_times, listed
from .setup import Setup, assignments

_MOST_VALUES = 50_000_000  # times × points × parameters
_BELOW_THE_NOISE = 0.1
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


class _Needs(NamedTuple):
    """The elements that a solve had to be given, and whether Laplace could settle it."""

    grid: Elements | None
    only_laplace: bool

    def exceed(self, other: "_Needs") -> bool:
        own, others = (np.max(n.grid.count or 0) if n.grid else 0 for n in (self, other))
        return own > others or (other.only_laplace and not self.only_laplace)


def _observe(prepared: tuple[Request, Array, Array]) -> Array:
    request, row, column = prepared
    return solve_request(request)[0].solution.u[row, column]


class ProblemFit:
    def __init__(self, args: argparse.Namespace) -> None:
        if args.inlet or args.model:
            raise ValueError("with --problem the file sets the model; drop --inlet and --model")
        if not listed(args.free):
            raise ValueError("--problem needs --free NAMES, such as --free order,diffusion")
        self._args, self.setup = args, Setup(args.problem, args)
        file = self.setup.file
        names = [file.adjustable(name) for name in listed(args.free)]
        self._start = {name: file.value_of(name, self.setup.fixed) for name in names}
        given = assignments("--bound", args.bound, file.adjustable)
        for name in given.keys() - self._start.keys():
            raise ValueError(f"--bound names {name}, which is not in --free")
        fields = {name for name in names if not file.is_parameter(name)}
        self._bounds = {name: _NATURAL_BOUNDS[name] for name in fields & _NATURAL_BOUNDS.keys()}
        self._bounds |= {name: _parse_bound(name, text) for name, text in given.items()}

    def attributes(self) -> dict[str, Any]:
        return self.setup.attributes()

    def usable(self, data: Measurements) -> Measurements:
        """Drop the readings before the release, and give each of the rest a position."""
        kept, distance = data.t >= 0, self._args.distance
        if not (data.t > 0).any():
            raise ValueError("the data holds no time after 0; check --time and --release")
        t_final = float(self.setup.problem(self._start).t_final)  # type: ignore[arg-type]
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
        setup = self.setup
        ts, row = np.unique(data.t, return_inverse=True)
        xs, column = np.unique(np.asarray(data.x), return_inverse=True)
        if len(ts) * max(len(xs), setup.nx) * len(self._start) > _MOST_VALUES:
            raise ValueError(
                f"{len(ts):,} distinct times are too many to fit through the solver; "
                "average the data over time first, or on a named grid lower nx"
            )

        times = np.union1d(curve_times(ts), ts)
        noise, absolute = noise_shape(data.value, self._args.weights, sigma)

        def search(start: dict[str, Any], needs: _Needs) -> Fit:
            def prepare(values: dict[str, Any]) -> tuple[Request, Any, Any]:
                choices = setup.choices(values)._replace(ts=ts, xs=xs, grid=needs.grid)
                if needs.only_laplace:  # which leaves Radau out of the compiled fit
                    choices = choices._replace(method=Laplace())
                return make_request(setup.problem(values), choices), row, column

            model = Deferred(prepare, _observe)
            with elapsed_clock("fitting"):
                best = fit(model, start, data.value, self._bounds, noise, absolute_sigma=absolute)
            best = jax.device_get(best)
            if not np.isfinite(best.loss):
                raise ValueError(best.reason)
            return best

        with warnings.catch_warnings(action="ignore"):  # only the optimum's grid matters
            _, at_start = self._solve(self._start, times, xs)  # here bad input still raises by name
        best = search(self._start, at_start)
        solution, needed = self._solve(best.params, times, xs)
        # A compiled fit cannot add to its means, so it goes on from its optimum if that needs more.
        if needed.exceed(at_start):
            best = search(best.params, needed)
            solution, _ = self._solve(best.params, times, xs)
        setup.method_that_ran = solution.method
        solution = jax.device_get(solution)
        rows = np.searchsorted(times, ts)
        at_data = dataclasses.replace(solution, t=solution.t[rows], u=solution.u[rows])
        estimated = estimate(setup, setup.problem(best.params), setup.choices(best.params), at_data)
        self._warn_if_above_noise(estimated, best, sigma, abs(data.value).max())
        return {
            self._args.problem.stem: Fitted(
                best, lambda: (times, np.asarray(solution.u)), estimated
            )
        }

    def _solve(
        self, values: dict[str, Any], ts: np.ndarray, xs: np.ndarray
    ) -> tuple[Solution, _Needs]:
        choices = self.setup.choices(values)._replace(ts=ts, xs=xs)
        marched, request = solve_request(make_request(self.setup.problem(values), choices))
        grid = Elements(element_counts(request)[0]) if request.refinement > 1 else choices.grid
        return marched.solution, _Needs(grid, marched.solution.method == "laplace")

    def _warn_if_above_noise(self, estimated: Estimate, best: Fit, sigma: Any, peak: float) -> None:
        noise = float(best.rmse) if sigma is None else float(np.min(sigma))
        # Data that a formula made has no noise, and no error could be below it.
        if estimated.error > max(_BELOW_THE_NOISE * noise, 2 * default_rtol() * peak):
            remedy = (
                "lower --rtol" if self.setup.to_tolerance else "give --rtol in place of the grid"
            )
            message = (
                f"the solver's error, about {estimated.error:.1e}, is not well below the noise, "
                f"{noise:.1e}, so the parameters may be off by more than their errors; {remedy}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=1)
