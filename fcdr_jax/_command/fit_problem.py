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
from .._fit.objective import Records
from .._fit.result import Fit, doubts, undetermined_at_zero
from .._fit.tracer.models import LEAST_ORDER, background_choice
from .._fit.weights import check_weights, fit_with_weights
from .._methods.laplace import Laplace
from .._solve.choices import Choices, default_rtol
from .._solve.request import Request, make_request
from .._solve.solution import Solution
from .._solve.solve import solve_request
from .._solve.survey import element_counts
from .._space.grids import Elements
from .estimate import Estimate, estimate
from .fit_options import ONLY_SHORT, given
from .fitted import CURVE_POINTS, Fitted, curve_times, warn
from .flags import assignments, listed, single_values
from .limits import check_memory
from .observations import Observations, read_observations
from .setup import Setup

_MOST_VALUES = 50_000_000  # times × points × parameters
_BELOW_THE_NOISE = 0.1
_FIRST_LEVEL = 0.1  # of the readings' range: where a background and its drift start
_NOT_NEGATIVE = ("diffusion", "storage", "capacity", "tempering")
_NEARLY_ZERO = 1e-10  # of its start: the bound of a diffusion, which the solver refuses at 0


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


def _observe(prepared: tuple[Request, tuple[Array, Array, Array], Array]) -> Array:
    """Pick each reading by its part, among those in sorted order, its time and its station."""
    request, index, background = prepared
    u = jnp.stack(jax.tree.leaves(solve_request(request)[0].solution.u))
    return u.reshape(*u.shape[:2], -1)[index] + background


class ProblemFit:
    def __init__(self, args: argparse.Namespace) -> None:
        if flags := given(args, ONLY_SHORT):
            raise ValueError(f"with --problem the file sets the model; drop {' and '.join(flags)}")
        if not listed(args.free):
            raise ValueError("--problem needs --free NAMES, such as --free order,diffusion")
        self._args, self.setup = args, Setup(args.problem, args)
        file = self.setup.file
        names = [file.adjustable(name) for name in listed(args.free)]
        starts = single_values("--start", args.start, file.adjustable)
        limits = assignments("--bound", args.bound, file.adjustable)
        for flag, named in (("--start", starts), ("--bound", limits)):
            if others := [name for name in named if name not in names]:
                raise ValueError(f"{flag} names {others[0]}, which is not in --free")
        self._start = {name: file.value_of(name, {**self.setup.fixed, **starts}) for name in names}
        fields = {name: name.rpartition(".")[2] for name in names if not file.is_parameter(name)}
        self._bounds = {name: (0.0, math.inf) for name in fields if fields[name] in _NOT_NEGATIVE}
        for name in (name for name in fields if fields[name] == "order"):
            self._bounds[name] = LEAST_ORDER, file.highest_order(name, self.setup.fixed)
        self._positive = [n for n in fields if fields[n] == "diffusion" and n not in limits]
        self._bounds |= {n: (_NEARLY_ZERO * self._start[n], math.inf) for n in self._positive}
        self._bounds |= {name: _parse_bound(name, text) for name, text in limits.items()}
        self._levels, self._level = background_choice(args.background)
        if clashes := [name for name in self._levels if file.is_parameter(name)]:
            raise ValueError(f"--background fits its own {clashes[0]}; rename that parameter")
        if args.background is not None and len(listed(args.part)) > 1:
            raise ValueError("--background is for one measured part; take it off the data instead")

    def attributes(self) -> dict[str, Any]:
        return self.setup.attributes()

    def read(self) -> Observations:
        data = read_observations(self._args, self.setup.file)
        t_final = self.setup.file.value_of("t_final", {**self.setup.fixed, **self._start})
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
        choices = self.setup.choices(values)._replace(observe=None)
        return choices._replace(ts=ts, xs=xs, ys=None, zs=None, points=points)

    def _of_file(self, params: dict[str, Any]) -> dict[str, Any]:
        return {name: params[name] for name in self._start}

    def _background(self, params: dict[str, Any], t: np.ndarray) -> Any:
        own = self._level | {name: params[name] for name in self._levels}
        return own.get("background", 0.0) + own.get("drift", 0.0) * t

    def _search(self, data: Observations, sigma: Any, start: dict[str, Any], needs: _Needs) -> Fit:
        (ts, row), (stations, column) = np.unique(data.t, return_inverse=True), data.stations()
        part = np.searchsorted(sorted(self.setup.layout.unknowns), data.parts or ("u",))[data.part]

        def prepare(params: dict[str, Any]) -> tuple[Request, Any, Any]:
            values = self._of_file(params)
            choices = self._choices(values, ts, stations)._replace(grid=needs.grid)
            if needs.only_laplace:  # which leaves Radau out of the compiled fit
                choices = choices._replace(method=Laplace())
            request = make_request(self.setup.problem(values), choices)
            return request, (part, row, column), self._background(params, data.t)

        model = Deferred(prepare, _observe, Records.sorted_by(*data.curves()[:2]))

        def search(noise: np.ndarray, earlier: Fit | None) -> Fit:
            first, is_known = start if earlier is None else earlier.params, sigma is not None
            found = fit(model, first, data.value, self._bounds, noise, absolute_sigma=is_known)
            return jax.device_get(found)

        with elapsed_clock("fitting"):
            best = fit_with_weights(search, data.value, self._args.weights, sigma)
        if not np.isfinite(best.loss):
            raise ValueError(best.reason)
        return undetermined_at_zero(best, self._positive)

    def run(self, data: Observations, sigma: Any) -> dict[str, Fitted]:
        check_weights(self._args.weights, sigma)
        ts, stations = np.unique(data.t), data.stations()[0]
        if len(ts) * max(len(stations), self.setup.nodes()) * len(self._start) > _MOST_VALUES:
            raise ValueError(
                f"{len(ts):,} distinct times are too many to fit through the solver; "
                "average the data over time first, or on a named grid lower nx"
            )
        times, places = np.union1d(curve_times(ts), ts), stations
        if data.curves()[2]:
            places = np.union1d(
                np.linspace(stations.min(), stations.max(), CURVE_POINTS), stations
            )[:, None]
            times = ts
        with warnings.catch_warnings(action="ignore"):  # only the optimum's grid matters
            _, at_start = self._solve(self._start, times, places)  # bad input raises by name here
        # A start is also a parameter's scale, so these are of the data's size.
        size = np.ptp(data.value) or 1.0
        levels = {
            "background": data.value.min() + _FIRST_LEVEL * size,
            "drift": _FIRST_LEVEL * size / ts[-1],
        }
        best = self._search(
            data, sigma, self._start | {n: levels[n] for n in self._levels}, at_start
        )

        solution, estimated = None, None
        try:
            solution, needed = self._solve(self._of_file(best.params), times, places)
            # A compiled fit cannot add to its means, so it goes on if its optimum needs more.
            if needed.exceed(at_start):
                best, solution = self._search(data, sigma, best.params, needed), None
                solution, _ = self._solve(self._of_file(best.params), times, places)
            estimated = self._estimate(best, solution, ts, stations)
            self._warn_if_above_noise(estimated, best, sigma, abs(data.value).max())
        except ValueError as error:
            warn(f"the solver's error at the optimum is unknown: {error}")
        for doubt in doubts(best):
            warn(doubt)

        def curve(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            along, t, position = data.t[rows], data.t[rows[0]], data.position[rows[0]]
            if solution is None:
                along = data.position[rows, 0] if data.curves()[2] else along
                return along, (data.value - best.residuals)[rows]
            name = (data.parts or ("u",))[data.part[rows[0]]]
            u = self.setup.layout.by_unknown(solution.u)[name].reshape(len(times), -1)
            u = u + self._background(best.params, times[:, None])
            if data.curves()[2]:
                return places[:, 0], u[np.searchsorted(times, t)]
            return times, u[:, (places == position).all(1).argmax()]

        return {self._args.problem.stem: Fitted(best, curve, estimated)}

    def _estimate(
        self, best: Fit, solution: Solution, ts: np.ndarray, stations: np.ndarray
    ) -> Estimate:
        """Return the solver's error at the readings, which are among the solution's points."""
        self.setup.method_that_ran, values = solution.method, self._of_file(best.params)
        rows, x = np.searchsorted(solution.t, ts), solution.x
        u = jax.tree.map(lambda values: values[rows], solution.u)
        if stations.shape[1] == 1:
            columns = np.searchsorted(x, stations[:, 0])
            u, x = jax.tree.map(lambda values: values[:, columns], u), x[columns]
        at_data = dataclasses.replace(solution, t=solution.t[rows], x=x, u=u)
        choices = self._choices(values, ts, stations)
        return estimate(self.setup, self.setup.problem(values), choices, at_data)

    def _solve(
        self, values: dict[str, Any], ts: np.ndarray, stations: np.ndarray
    ) -> tuple[Solution, _Needs]:
        choices = self._choices(values, ts, stations)
        request = make_request(self.setup.problem(values), choices)
        check_memory(request, 1 + len(values))  # with a derivative for each parameter
        marched, request = solve_request(request)
        grid = Elements(element_counts(request)) if request.refinement > 1 else choices.grid
        return jax.device_get(marched.solution), _Needs(grid, marched.solution.method == "laplace")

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
            warn(message)
