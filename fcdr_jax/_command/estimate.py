"""The error of a result: the solver's own figure, or on a named grid that of a second solve."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from .._jax.shapes import UserFunction
from .._jax.staging import stage
from .._jax.top_level import TopLevelJit
from .._model.problem import Problem
from .._model.quantities import Derived
from .._model.system import System
from .._results.layout import Layout
from .._solve.choices import Choices
from .._solve.request import make_request
from .._solve.solution import Solution
from .._verify.convergence import errors_by_doubling
from .._verify.exact import Exact, values_on_grid
from .limits import check_memory, check_size
from .setup import Setup

_KEPT_BY_DOUBLING = 4  # values for each node of the finer grid and each time


class Estimate(NamedTuple):
    """The largest error, or NaN and why there is no figure.

    `by_name` has that of each part and quantity, in its own units, if there are quantities.
    """

    error: float
    obstacle: str = ""
    by_name: dict[str, float] | None = None

    def of(self, name: str) -> float:
        return (self.by_name or {}).get(name, self.error)

    def __str__(self) -> str:
        if self.obstacle:
            return f"error not estimated, as {self.obstacle}"
        return f"estimated error {self.error:.1e}"


def sampled(function: UserFunction, scattered: bool, t: Array, *axes: Array) -> Array:
    """Evaluate a function of the coordinates and t in the shape of a solution."""
    if not scattered:
        return values_on_grid(function, t, *axes)
    return jax.vmap(lambda *point: values_on_grid(function, t, *(c[None] for c in point)).ravel())(
        *axes
    ).T


def _sampled(
    functions: Mapping[str, Callable[..., Array]], scattered: bool, coordinates: list[Array]
) -> dict[str, Array]:
    return {name: sampled(f, scattered, *coordinates) for name, f in functions.items()}


_sampled_at_once = TopLevelJit(_sampled, "scattered")


def exact_values(
    exact: Exact, layout: Layout, coordinates: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Evaluate it in one program, since each of its operations alone would be compiled too."""
    shapes = [()] * len(coordinates)
    staged = {name: stage(function, *shapes) for name, function in layout.by_unknown(exact).items()}
    return jax.device_get(_sampled_at_once(staged, layout.scattered, list(coordinates.values())))


def _allowed(choices: Choices, solution: Solution, error: float) -> dict[str, float]:
    """Return what the tolerance allows, or the solver's figure where that is less.

    That figure does not cover a formula, which may scale its quantities.
    """
    if not choices.observe:
        return {}
    found, (rtol, atol) = {}, cast(tuple[float, float], (choices.rtol, choices.atol))
    for name, values in solution._by_name().items():
        found[name] = rtol * float(abs(values).max(initial=0, where=np.isfinite(values)))
        if not isinstance(choices.observe.get(name), Derived):
            found[name] = min(found[name] + atol, error)
    return found


def estimate(
    setup: Setup, problem: Problem | System, choices: Choices, solution: Solution
) -> Estimate:
    if solution.error is not None:
        error = float(solution.error)
        return Estimate(error, by_name=_allowed(choices, solution, error))
    if not setup.estimates:
        return Estimate(np.nan, "--no-estimate was given")
    try:
        setup.check_grid(setup.intervals(2), 2 * setup.nt)
        check_size(_KEPT_BY_DOUBLING * setup.nodes(2) * len(solution.t))
        check_memory(
            make_request(problem, choices._replace(ts=solution.t)), 2 ** len(setup.file.axes)
        )
    except ValueError:
        return Estimate(np.nan, "a grid twice as fine would pass the limits")
    try:
        with warnings.catch_warnings(action="ignore"):  # they would be about the other grid
            errors = errors_by_doubling(problem, choices, solution)
    except ValueError as refusal:
        return Estimate(np.nan, f"the grid cannot be refined ({refusal})")
    by_name = {name: float(error) for name, error in errors.items()}
    error = float(np.max([by_name[name] for name in setup.layout.unknowns]))
    return Estimate(
        error, "" if np.isfinite(error) else "a grid twice as fine gave no result", by_name
    )
