"""The error of a result: the solver's own figure, or on a named grid that of a second solve."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._jax.staging import stage
from .._jax.top_level import TopLevelJit
from .._model.problem import Problem
from .._solve.request import Choices
from .._solve.solution import Solution
from .._verify.convergence import error_by_doubling, values_on_grid
from .limits import check_memory, check_size
from .setup import Setup

_KEPT_BY_DOUBLING = 4  # values for each node of the finer grid and each time


class Estimate(NamedTuple):
    """The largest error of u, or NaN and why there is no figure."""

    error: float
    obstacle: str = ""

    def __str__(self) -> str:
        if self.obstacle:
            return f"error not estimated, as {self.obstacle}"
        return f"estimated error {self.error:.1e}"


_values_on_grid = TopLevelJit(values_on_grid)


def exact_values(exact: Callable[..., Any], t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Evaluate it in one program, since each of its operations alone would be compiled too."""
    return np.asarray(_values_on_grid(stage(exact, (), ()), t, x))


def estimate(setup: Setup, problem: Problem, choices: Choices, solution: Solution) -> Estimate:
    if solution.error is not None:
        return Estimate(float(solution.error))
    if not setup.estimates:
        return Estimate(np.nan, "--no-estimate was given")
    try:
        setup.check_grid(setup.intervals(2), 2 * setup.nt)
        check_size(_KEPT_BY_DOUBLING * setup.nodes(2) * len(solution.t))
    except ValueError:
        return Estimate(np.nan, "a grid twice as fine would pass the limits")
    try:
        with warnings.catch_warnings(action="ignore"):  # they would be about the other grid
            error = float(error_by_doubling(problem, choices, solution))
    except ValueError as refusal:
        return Estimate(np.nan, f"the grid cannot be refined ({refusal})")
    return Estimate(error, "" if np.isfinite(error) else "a grid twice as fine gave no result")
