"""How the error falls as the grid is refined."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.progress import progress_bar
from .._display.table import format_table
from .._methods.method import Method
from .._model import checks
from .._model.problem import COEFFICIENTS, Problem
from .._solve.request import DEFAULT_METHOD, DEFAULT_NX, Choices
from .._solve.solution import Solution
from .._solve.solve import solve
from .._space.grids import Elements
from .norms import Norms, norms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A difference from the doubled grid is 1/2 of the error at first order and all of it at high
# order. This factor is exact at second order and within 1.5 of the others.
_DIFFERENCE_TO_ERROR = 4 / 3


@dataclasses.dataclass(frozen=True)
class Convergence:
    """The result of `convergence`, with one entry for each grid.

    Attributes:
        nx: the intervals in x.
        nt: the steps in t.
        errors: the `Norms` of the error, estimated if there was no exact solution.
        orders: the observed orders, in nx if that changed and otherwise in nt. The first is NaN.
        estimated: whether the errors are estimates.
    """

    nx: np.ndarray
    nt: np.ndarray
    errors: Norms
    orders: Norms
    estimated: bool

    def table(self) -> str:
        columns: dict[str, Any] = {"nx": list(map(str, self.nx)), "nt": list(map(str, self.nt))}
        for index, name in enumerate(Norms._fields):
            columns[name] = [f"{error:.3e}" for error in self.errors[index]]
            columns["order" + " " * index] = np.round(self.orders[index], 2)
        return format_table({name: list(values) for name, values in columns.items()})

    def plot(self) -> "Figure":
        from .._plots.convergence import convergence_figure

        name = "nx" if self.nx[0] != self.nx[-1] else "nt"
        return convergence_figure(
            name, getattr(self, name), self.errors._asdict(), self.orders._asdict(), self.estimated
        )


def values_on_grid(function: Callable[[Array, Array], Any], t: Array, x: Array) -> Array:
    """Evaluate a pointwise f(x, t) as [time, point]."""
    return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(x, t)


def estimate_error(
    problem: Problem,
    nx: int | None = None,
    nt: int | None = None,
    method: Method = DEFAULT_METHOD,
    ts: Any = None,
    xs: Any = None,
    *,
    grid: Elements | None = None,
) -> Array:
    """Estimate the largest error of `solve` on a named grid, by default the paper's scheme's.

    It solves again on a grid twice as fine in x and t, at about five times the cost. A solve to
    a tolerance has its own estimate in `Solution.error`.
    """
    problem._refuse_node_values(COEFFICIENTS, "refine x")
    coarse = solve(problem, nx, nt, method, ts, xs, grid=grid)
    return error_by_doubling(problem, Choices(nx, nt, method, grid=grid), coarse)


def error_by_doubling(problem: Problem, choices: Choices, coarse: Solution) -> Array:
    problem._refuse_node_values(COEFFICIENTS, "refine x")
    method, grid = choices.method, choices.grid
    nx, grid = (2 * (choices.nx or DEFAULT_NX), None) if grid is None else (None, grid._bisected())
    nt = 2 * method._steps(choices.nt)
    fine = solve(problem, nx, nt, method._bisected(), coarse.t, coarse.x, grid=grid)
    return _DIFFERENCE_TO_ERROR * abs(coarse.u - fine.u).max()


def _grids(nx: int | Sequence[int], nt: int | Sequence[int]) -> np.ndarray:
    try:
        grids = np.stack(np.broadcast_arrays(np.atleast_1d(nx), np.atleast_1d(nt)), axis=1)
    except ValueError:
        raise ValueError("nx and nt must each be one number, or lists of equal length") from None
    for sizes in grids:
        checks.count("nx", sizes[0], 1)
        checks.count("nt", sizes[1], 1)
    growth = np.diff(grids, axis=0)
    if len(grids) < 2 or (growth < 0).any() or not growth.any(axis=1).all():
        raise ValueError("nx and nt must give at least two grids, each finer than the last")
    return grids


def convergence(
    problem: Problem,
    nx: int | Sequence[int],
    nt: int | Sequence[int],
    method: Method = DEFAULT_METHOD,
    *,
    exact: Callable[[Array, Array], Any] | None = None,
    progress: bool = False,
) -> Convergence:
    """Solve on a sequence of grids, and measure the errors and their orders.

    Args:
        problem: the equation.
        nx: one number, or an increasing list to refine x.
        nt: likewise for t.
        method: as in `solve`.
        exact: the exact solution f(x, t). Without it each grid is compared with one twice as
            fine, so the estimate leaves out the error of a direction that is not refined.
        progress: whether to show a progress bar.
    """
    grids = _grids(nx, nt)
    factors = np.where(grids[0] == grids[-1], 1, 2)
    if factors[0] > 1:
        problem._refuse_node_values(COEFFICIENTS, "refine x")

    @functools.lru_cache(maxsize=1)  # the doubled grid is often the next one
    def solved(nx: int, nt: int) -> Solution:
        return solve(problem, nx, nt, method)

    def error(coarse: Solution, grid: np.ndarray) -> Array:
        if exact is not None:
            return coarse.u - values_on_grid(exact, coarse.t, coarse.x)
        fine_nx, fine_nt = (grid * factors).tolist()
        fine = solved(fine_nx, fine_nt)
        t, u = np.asarray(fine.t)[:: factors[1]], np.asarray(fine.u)[:: factors[1]]
        if not np.allclose(t, coarse.t, rtol=4 * jnp.finfo(t.dtype).eps, atol=0):
            u = np.asarray(solve(problem, fine_nx, fine_nt, method, ts=coarse.t).u)
        return jnp.asarray(_DIFFERENCE_TO_ERROR * (np.asarray(coarse.u) - u[:, :: factors[0]]))

    rows = []
    with progress_bar(progress, len(grids), "grids") as advance:
        for grid in grids:
            coarse = solved(*grid.tolist())
            rows.append(norms(error(coarse, grid), coarse.t, coarse.x))
            advance(1)
    errors: np.ndarray = np.array(rows)
    refinement = np.diff(np.log(grids), axis=0)
    refinement = np.where(refinement[:, :1] > 0, refinement[:, :1], refinement[:, 1:])
    with np.errstate(divide="ignore", invalid="ignore"):
        orders = -np.diff(np.log(errors), axis=0) / refinement
    orders = np.vstack([np.full(len(Norms._fields), np.nan), orders])
    return Convergence(grids[:, 0], grids[:, 1], Norms(*errors.T), Norms(*orders.T), exact is None)
