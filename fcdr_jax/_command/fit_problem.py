"""`fcdr fit`, long form: a problem file against observations at any places and times."""

import argparse
import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.progress import elapsed_clock
from .._fit.deferred import Deferred
from .._fit.fit import fit
from .._fit.result import Fit
from .._fit.weights import noise_shape
from .._methods.laplace import Laplace
from .._model.status import AccuracyWarning
from .._solve.choices import Choices, default_rtol
from .._solve.request import Request, make_request
from .._solve.solution import Solution
from .._solve.solve import solve_request
from .._solve.survey import element_counts
from .._space.grids import Elements
from .estimate import Estimate, estimate
from .fit_curve import Fitted, curve_times
from .flags import assignments, listed
from .limits import check_memory
from .observations import Observations, read_observations
from .setup import Setup

_MOST_VALUES = 50_000_000  # times × points × parameters
_BELOW_THE_NOISE = 0.1
_LEAST_ORDER = 0.01
_POSITIVE = ("diffusion", "storage", "capacity", "tempering")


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
        own, others = (needs.grid.count or 0 if needs.grid else 0 for needs in (self, other))
        return bool(np.greater(own, others).any()) or (other.only_laplace and not self.only_laplace)


def _observe(prepared: tuple[Request, tuple[Array, Array, Array]]) -> Array:
    """Pick each reading by its part, among those in sorted order, its time and its station."""
    request, index = prepared
    u = jnp.stack(jax.tree.leaves(solve_request(request)[0].solution.u))
    return u.reshape(*u.shape[:2], -1)[index]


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
        fields = {name: name.rpartition(".")[2] for name in names if not file.is_parameter(name)}
        self._bounds = {name: (0.0, math.inf) for name in fields if fields[name] in _POSITIVE}
        for name in (name for name in fields if fields[name] == "order"):
            self._bounds[name] = _LEAST_ORDER, file.highest_order(name, self.setup.fixed)
        self._bounds |= {name: _parse_bound(name, text) for name, text in given.items()}

    def attributes(self) -> dict[str, Any]:
        return self.setup.attributes()

    def read(self) -> Observations:
        data = read_observations(self._args, self.setup.file)
        t_final = self.setup.file.value_of("t_final", self.setup.fixed | self._start)
        if data.t.max() > t_final:
            raise ValueError(
                f"the data runs to t = {data.t.max():g}, past t_final = {t_final:g}; raise it"
            )
        return data

    def _choices(self, values: dict[str, Any], ts: np.ndarray, stations: np.ndarray) -> Choices:
        dimensions = stations.shape[1]
        xs, points = (
            stations[:, 0] if dimensions == 1 else None,
            stations if dimensions > 1 else None,
        )
        return self.setup.choices(values)._replace(ts=ts, xs=xs, ys=None, zs=None, points=points)

    def run(self, data: Observations, sigma: Any) -> dict[str, Fitted]:
        setup = self.setup
        ts, row = np.unique(data.t, return_inverse=True)
        stations, column = data.stations()
        if len(ts) * max(len(stations), setup.nodes()) * len(self._start) > _MOST_VALUES:
            raise ValueError(
                f"{len(ts):,} distinct times are too many to fit through the solver; "
                "average the data over time first, or on a named grid lower nx"
            )

        times = np.union1d(curve_times(ts), ts)
        noise, absolute = noise_shape(data.value, self._args.weights, sigma)
        measured = data.parts or ("u",)
        part = np.searchsorted(sorted(setup.layout.unknowns), measured)[data.part]

        def search(start: dict[str, Any], needs: _Needs) -> Fit:
            def prepare(values: dict[str, Any]) -> tuple[Request, Any]:
                choices = self._choices(values, ts, stations)._replace(grid=needs.grid)
                if needs.only_laplace:  # which leaves Radau out of the compiled fit
                    choices = choices._replace(method=Laplace())
                return make_request(setup.problem(values), choices), (part, row, column)

            model = Deferred(prepare, _observe)
            with elapsed_clock("fitting"):
                best = fit(model, start, data.value, self._bounds, noise, absolute_sigma=absolute)
            best = jax.device_get(best)
            if not np.isfinite(best.loss):
                raise ValueError(best.reason)
            return best

        with warnings.catch_warnings(action="ignore"):  # only the optimum's grid matters
            _, at_start = self._solve(self._start, times, stations)  # bad input raises by name here
        best = search(self._start, at_start)
        solution, needed = self._solve(best.params, times, stations)
        # A compiled fit cannot add to its means, so it goes on from its optimum if that needs more.
        if needed.exceed(at_start):
            best = search(best.params, needed)
            solution, _ = self._solve(best.params, times, stations)
        setup.method_that_ran = solution.method
        solution = jax.device_get(solution)
        rows = np.searchsorted(times, ts)
        u = jax.tree.map(lambda values: values[rows], solution.u)
        at_data = dataclasses.replace(solution, t=solution.t[rows], u=u)
        choices = self._choices(best.params, ts, stations)
        estimated = estimate(setup, setup.problem(best.params), choices, at_data)
        self._warn_if_above_noise(estimated, best, sigma, abs(data.value).max())
        by_name = setup.layout.by_unknown(solution.u)
        curves = np.stack([by_name[name].reshape(len(times), -1) for name in measured])
        return {self._args.problem.stem: Fitted(best, lambda: (times, curves), estimated)}

    def _solve(
        self, values: dict[str, Any], ts: np.ndarray, stations: np.ndarray
    ) -> tuple[Solution, _Needs]:
        choices = self._choices(values, ts, stations)
        request = make_request(self.setup.problem(values), choices)
        check_memory(request, 1 + len(values))  # with a derivative for each parameter
        marched, request = solve_request(request)
        grid = Elements(element_counts(request)) if request.refinement > 1 else choices.grid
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
