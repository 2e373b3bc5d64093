"""`fcdr fit`, long form: a problem file against observations at any places and times."""

import argparse
import dataclasses
import warnings
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._display.progress import elapsed_clock
from .._files.entries import Values
from .._files.records import DataFile
from .._fit.deferred import Deferred
from .._fit.fit import fit
from .._fit.objective import Records
from .._fit.result import Fit, residual_warnings, undetermined_at_zero
from .._fit.tracer.models import background_choice
from .._fit.weights import check_weights, fit_with_weights
from .._methods.laplace import Laplace
from .._results.layout import Attributes
from .._solve.a_priori_mesh import element_counts
from .._solve.choices import Choices, default_rtol
from .._solve.request import Request, make_request
from .._solve.solution import Solution
from .._solve.solve import solve_request
from .._space.grids import Elements
from .data_options import options_from
from .estimate import Estimate, estimate
from .fit_options import ONLY_SHORT, given
from .fitted import CURVE_POINTS, Fitted, curve_times
from .limits import check_memory
from .observations import Observations, warn
from .problem_data import read_observations
from .setup import Setup
from .unknowns import FreeParameters, model_names, unknowns_by_model

_MOST_VALUES = 50_000_000  # times × points × parameters
_BELOW_THE_NOISE = 0.1
_FIRST_LEVEL = 0.1  # of the readings' range: where a background and its drift start

_Picks = list[dict[str, tuple[np.ndarray, np.ndarray]]]
"""For each thing that was measured, under its name, the time and the station of its readings."""


class _Needs(NamedTuple):
    """The elements that a solve had to be given, and whether Laplace could settle it."""

    grid: Elements | None
    only_laplace: bool

    def exceed(self, other: "_Needs") -> bool:
        own, others = (needs.grid.count or 0 if needs.grid else 0 for needs in (self, other))
        return bool(np.greater(own, others).any()) or (other.only_laplace and not self.only_laplace)


def _table(solution: Solution, name: str) -> Any:
    """Return u, a part or a quantity as [time, station], with length 1 along what it lacks."""
    values = solution._by_name()[name]
    return values.reshape(len(values) if values.ndim else 1, -1)


def _observe(prepared: tuple[Request, _Picks, Array]) -> Array:
    request, picks, background = prepared
    solution = solve_request(request)[0].solution
    found = [_table(solution, name)[index] for pick in picks for name, index in pick.items()]
    return jnp.concatenate(found) + background


class ProblemFit:
    def __init__(self, args: argparse.Namespace) -> None:
        if flags := given(args, ONLY_SHORT):
            raise ValueError(f"with --problem the file sets the model; drop {' and '.join(flags)}")
        model_names(args)
        data_file = DataFile(args.file, options_from(args, with_position=False))
        self._args, self.setup = args, Setup(args.problem, args, data=data_file)
        levels, _ = background_choice(args.background)
        if clashes := [name for name in levels if self.setup.file.is_parameter(name)]:
            raise ValueError(f"--background fits its own {clashes[0]}; rename that parameter")
        self._data = data = read_observations(args, self.setup)
        if args.background is not None and len(data.parts) > 1:
            raise ValueError("--background is for one measured part; take it off the data instead")
        if args.sigma is not None and data.has_quantities and len(data.parts) > 1:
            raise ValueError(
                "quantities differ in their units; give --sigma-column A,B, or no sigma"
            )
        self._models = unknowns_by_model(args, self.setup)

    def attributes(self) -> Attributes:
        return self.setup.attributes()

    def read(self) -> Observations:
        return self._data

    def run(self, data: Observations, sigma: np.ndarray | None) -> dict[str, Fitted]:
        """A model that fails costs the other nothing."""
        check_weights(self._args.weights, sigma)
        found: dict[str, Fitted] = {}
        earlier: dict[str, float] = {}  # the classical optimum is the fractional model's start
        faults = {}
        for model, unknowns in self._models.items():
            start = {name: earlier.get(name, value) for name, value in unknowns.start.items()}
            search = _Search(self._args, self.setup, data, sigma, unknowns._replace(start=start))
            try:
                found[model] = search.run()
            except ValueError as error:
                faults[model] = error
                continue
            best = found[model].fit
            is_sound = [np.isfinite(best.stderr[name]) for name in start]
            earlier = {name: float(best.params[name]) for name in start} if all(is_sound) else {}
        if not found:
            raise next(iter(faults.values()))
        for model, fault in faults.items():
            warn(f"the {model} model is left out: {fault}")
        for doubt in residual_warnings(
            min((item.fit for item in found.values()), key=lambda fit: float(fit.aic))
        ):
            warn(doubt)
        return found


class _Search:
    """The fit of one model."""

    def __init__(
        self,
        args: argparse.Namespace,
        setup: Setup,
        data: Observations,
        sigma: np.ndarray | None,
        unknowns: FreeParameters,
    ) -> None:
        self._setup, self._data, self._sigma, self._unknowns = setup, data, sigma, unknowns
        self._weights, self._names = args.weights, data.parts or ("u",)
        self._levels, self._level = background_choice(args.background)
        self._t_final = setup.file.value_of(
            "t_final", {**setup.fixed, **self._of_file(unknowns.start)}
        )
        self._stations, ts = data.stations()[0], data.times()[0]
        self._ts = ts if len(ts) else np.array([self._t_final])

    def run(self) -> Fitted:
        data, start = self._data, self._unknowns.start
        self._check_size()
        times, places = self._outputs_for_curves()
        with warnings.catch_warnings(action="ignore"):  # only the optimum's grid matters
            first, at_start = self._solve(start, times, places)  # bad input raises by name here
        self._check_finite(self._at_the_readings(first))
        # A start is also a parameter's scale, so these are of the data's size.
        size = np.ptp(data.value) or 1.0
        levels = {
            "background": data.value.min() + _FIRST_LEVEL * size,
            "drift": _FIRST_LEVEL * size / self._ts[-1],
        }
        best = self._minimise(start | {name: levels[name] for name in self._levels}, at_start)

        solution, estimated = None, None
        try:
            solution, needed = self._solve(best.params, times, places)
            # A compiled fit cannot add to its means, so it goes on if its optimum needs more.
            if needed.exceed(at_start):
                best, solution = self._minimise(best.params, needed), None
                solution, _ = self._solve(best.params, times, places)
            estimated = self._estimate(best, solution)
            self._warn_if_above_noise(estimated, best)
        except ValueError as error:
            warn(f"the solver's error at the optimum is unknown: {error}")

        def curve(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if solution is None or np.isnan(data.t[rows[0]]):
                return data.along()[rows], (data.value - best.residuals)[rows]
            u = _table(solution, self._names[data.part[rows[0]]])
            u = u + self._background(best.params, times[:, None])
            if data.curves()[2]:
                return places[:, 0], u[np.searchsorted(times, data.t[rows[0]])]
            return times, u[:, data.stations()[1][rows[0]]]

        with_held = dataclasses.replace(best, params=best.params | self._unknowns.held)
        return Fitted(with_held, curve, estimated)

    def _check_size(self) -> None:
        if self._ts[-1] > self._t_final:
            raise ValueError(
                f"the data runs to t = {self._ts[-1]:g}, past t_final = {self._t_final:g}; raise it"
            )
        points = max(len(self._stations), self._setup.nodes())
        if len(self._ts) * points * len(self._unknowns.start) > _MOST_VALUES:
            raise ValueError(
                f"{len(self._ts):,} distinct times are too many to fit through the solver; "
                "average the data over time first, or on a named grid lower nx"
            )

    def _outputs_for_curves(self) -> tuple[np.ndarray, np.ndarray]:
        """Return times and places that include those of the readings."""
        ts, stations = self._ts, self._stations
        if not self._data.curves()[2]:
            return np.union1d(curve_times(ts), ts), stations
        between = np.linspace(stations.min(), stations.max(), CURVE_POINTS)
        return ts, np.union1d(between, stations)[:, None]

    def _picks(self) -> _Picks:
        data = self._data
        row, column = data.times()[1], data.stations()[1]
        return [
            {name: (row[data.part == index], column[data.part == index])}
            for index, name in enumerate(self._names)
        ]

    def _check_finite(self, solution: Solution) -> None:
        """A quantity may be infinite, and then no search can start."""
        for pick in self._picks() if self._data.has_quantities and solution.ok else ():
            for name, (row, column) in pick.items():
                lost = row[~np.isfinite(_table(solution, name)[row, column])]
                if len(lost) and not solution._by_name()[name].ndim:
                    raise ValueError(
                        f"at the starting values {name} is not reached; change them with --start, "
                        "or raise t_final"
                    )
                if len(lost):
                    raise ValueError(
                        f"at the starting values {name} is not finite at t = "
                        f"{self._ts[lost[0]]:g}; leave that time out with --window"
                    )

    def _choices(self, values: Values, ts: np.ndarray, stations: np.ndarray) -> Choices:
        dimensions = stations.shape[1]
        xs, points = (
            stations[:, 0] if dimensions == 1 else None,
            stations if dimensions > 1 else None,
        )
        choices = self._setup.choices(values, observed=self._names)
        return choices._replace(ts=ts, xs=xs, ys=None, zs=None, points=points)

    def _of_file(self, params: Values) -> Values:
        return {name: params[name] for name in self._unknowns.start} | self._unknowns.held

    def _background(self, params: Values, t: np.ndarray) -> ArrayLike:
        own = self._level | {name: params[name] for name in self._levels}
        return own.get("background", 0.0) + own.get("drift", 0.0) * np.nan_to_num(t)

    def _minimise(self, start: Values, needs: _Needs) -> Fit:
        data, bounds, is_known = self._data, self._unknowns.bounds, self._sigma is not None

        def prepare(params: Values) -> tuple[Request, _Picks, ArrayLike]:
            values = self._of_file(params)
            choices = self._choices(values, self._ts, self._stations)._replace(grid=needs.grid)
            if needs.only_laplace:  # which leaves Radau out of the compiled fit
                choices = choices._replace(method=Laplace())
            request = make_request(self._setup.problem(values), choices)
            return request, self._picks(), self._background(params, data.t)

        model = Deferred(prepare, _observe, Records.sorted_by(*data.curves()[:2]))

        def search(noise: np.ndarray, earlier: Fit | None) -> Fit:
            first = start if earlier is None else earlier.params
            found = fit(model, first, data.value, bounds, noise, absolute_sigma=is_known)
            return jax.device_get(found)

        with elapsed_clock("fitting"):
            best = fit_with_weights(search, data.value, self._weights, self._sigma, data.units())
        if not np.isfinite(best.loss):
            raise ValueError(best.reason)
        return undetermined_at_zero(best, self._unknowns.positive)

    def _solve(
        self, params: Values, ts: np.ndarray, stations: np.ndarray
    ) -> tuple[Solution, _Needs]:
        values = self._of_file(params)
        choices = self._choices(values, ts, stations)
        request = make_request(self._setup.problem(values), choices)
        check_memory(request, 1 + len(self._unknowns.start))  # with a derivative for each
        marched, request = solve_request(request)
        grid = Elements(element_counts(request)) if request.refinement > 1 else choices.grid
        return jax.device_get(marched.solution), _Needs(grid, marched.solution.method == "laplace")

    def _at_the_readings(self, solution: Solution) -> Solution:
        """Return it at the times and the stations of the data, which are among its own."""
        rows, columns, x = np.searchsorted(solution.t, self._ts), slice(None), solution.x
        if self._stations.shape[1] == 1:
            x, columns = self._stations[:, 0], np.searchsorted(x, self._stations[:, 0])  # type: ignore[assignment]

        def cut(values: np.ndarray) -> np.ndarray:
            values = values[rows] if values.ndim else values
            return values[:, columns] if values.ndim > 1 else values

        u, observed = jax.tree.map(cut, (solution.u, solution.observed))
        return dataclasses.replace(solution, t=solution.t[rows], x=x, u=u, observed=observed)

    def _estimate(self, best: Fit, solution: Solution) -> Estimate:
        self._setup.method_that_ran = cast(str | None, solution.method)
        values = self._of_file(best.params)
        choices = self._choices(values, self._ts, self._stations)
        problem = self._setup.problem(values)
        return estimate(self._setup, problem, choices, self._at_the_readings(solution))

    def _warn_if_above_noise(self, estimated: Estimate, best: Fit) -> None:
        data, units = self._data, self._data.units()
        remedy = "lower --rtol" if self._setup.to_tolerance else "give --rtol in place of the grid"
        for unit in np.unique(units):
            own = units == unit
            noise = np.sqrt(np.mean(best.residuals[own] ** 2))
            if self._sigma is not None:
                noise = np.broadcast_to(self._sigma, own.shape)[own].min()
            error = estimated.of(self._names[unit]) if data.has_quantities else estimated.error
            # Data that a formula made has no noise, and no error could be below it.
            floor = 2 * default_rtol() * abs(data.value[own]).max()
            is_judged = own.sum() > len(best.names) or self._sigma is not None
            if is_judged and error > max(_BELOW_THE_NOISE * noise, floor):
                warn(
                    f"the solver's error, about {error:.1e}, is not well below the noise, "
                    f"{noise:.1e}, so the parameters may be off by more than their errors; {remedy}"
                )
