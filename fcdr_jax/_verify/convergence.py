"""How the error falls as the grid is refined."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._display.progress import progress_bar
from .._display.table import format_table
from .._jax.shapes import Keywords, Numbers, PyTree
from .._methods.method import Method, Scheme
from .._model import checks
from .._model.problem import COEFFICIENTS, Problem
from .._model.system import System, parts_of
from .._solve.choices import Choices
from .._solve.request import DEFAULT_METHOD, make_request
from .._solve.solution import Solution
from .._solve.solve import solve
from .._space.grids import Elements
from .exact import Exact, exact_like_u, values_on_grid
from .norms import Norms, norms, norms_of_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A difference from the doubled grid is 1/2 of the error at first order and all of it at high
# order. This factor is exact at second order and within 1.5 of the others.
_DIFFERENCE_TO_ERROR = 4 / 3


@dataclasses.dataclass(frozen=True)
class Convergence:
    """The result of `convergence`, with one entry for each grid.

    Attributes:
        nx: the intervals on each axis, which are 0 if there is no space.
        nt: the steps in t.
        errors: the `Norms` of the error, estimated if there was no exact solution.
        orders: the observed orders, in nx if that changed and otherwise in nt. The first is NaN.
        estimated: whether the errors are estimates.

    Examples:
        >>> problem, exact = fc.examples.paper2(0.9), fc.examples.paper2_exact
        >>> study = fc.convergence(problem, nx=64, nt=[128, 256], exact=exact)
        >>> print(study.nt, *(f"{error:.1e}" for error in study.errors.max_abs))
        [128 256] 2.1e-04 9.6e-05
    """

    nx: np.ndarray
    nt: np.ndarray
    errors: Norms
    orders: Norms
    estimated: bool

    def table(self) -> str:
        columns: dict[str, Iterable[str | float]] = {
            "nx": list(map(str, self.nx)),
            "nt": list(map(str, self.nt)),
        }
        if not self.nx.any():
            del columns["nx"]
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


def _coordinates(solution: Solution) -> list[Array]:
    return [values for values in (solution.x, solution.y, solution.z) if values is not None]


def _true_error(solution: Solution, functions: Exact) -> PyTree:
    grid = solution.t, *_coordinates(solution)
    return jax.tree.map(lambda u, exact: u - values_on_grid(exact, *grid), solution.u, functions)


def _norms_of_error(error: PyTree, solution: Solution) -> Norms:
    t, coordinates = solution.t, _coordinates(solution)
    if coordinates or isinstance(error, dict):
        return norms(error, t, *coordinates)
    return norms_of_parts(error.reshape(len(t), -1).T, t, [])  # an array's entries count as parts


def _refuse_node_values(problem: Problem | System) -> None:
    for part in parts_of(problem):
        part._refuse_node_values(COEFFICIENTS, "refine x")


def estimate_error(
    problem: Problem | System,
    nx: int | None = None,
    nt: int | None = None,
    method: Method = DEFAULT_METHOD,
    ts: ArrayLike | list[float] | None = None,
    xs: ArrayLike | list[float] | None = None,
    *,
    ys: ArrayLike | list[float] | None = None,
    zs: ArrayLike | list[float] | None = None,
    points: Numbers | None = None,
    grid: Elements | None = None,
) -> Array:
    """Estimate the largest error of `solve` on a named grid, by default the paper's scheme's.

    It solves again on a grid twice as fine on every axis and in t, which on a line is about five
    times the cost. The arguments are those of `solve`, and the result is one number. A solve to a
    tolerance has its own estimate in `Solution.error`.

    Examples:
        >>> print(f"{fc.estimate_error(fc.examples.paper2(0.9), nx=32, nt=32):.1e}")
        7.0e-04
    """
    _refuse_node_values(problem)
    coarse = solve(problem, nx, nt, method, ts, xs, ys=ys, zs=zs, points=points, grid=grid)
    errors = errors_by_doubling(problem, Choices(nx, nt, method, grid=grid, points=points), coarse)
    return functools.reduce(jnp.maximum, errors.values())


def errors_by_doubling(
    problem: Problem | System, choices: Choices, coarse: Solution
) -> dict[str, Array]:
    """Return the error of u or of each part, and of each quantity."""
    _refuse_node_values(problem)
    method = cast(Scheme, choices.method)
    nx, grid = None, choices.grid and choices.grid._bisected()
    if grid is None and problem._intervals:
        nx = 2 * (choices.nx or make_request(problem, choices).intervals[0])
    nt = 2 * method._steps(choices.nt)
    where: Keywords = {"points": choices.points}
    if choices.points is None:
        where = {"xs": coarse.x, "ys": coarse.y, "zs": coarse.z}
    fine = solve(
        problem, nx, nt, method._bisected(), coarse.t, grid=grid, observe=choices.observe, **where
    )
    return jax.tree.map(
        lambda first, second: _DIFFERENCE_TO_ERROR * abs(first - second).max(),
        coarse._by_name(),
        fine._by_name(),
    )


def _grids(nx: int | Sequence[int] | None, nt: int | Sequence[int], has_space: bool) -> np.ndarray:
    if has_space and nx is None:
        raise ValueError("nx may be None only for domain=(); give one number, or a list")
    try:
        sizes = np.broadcast_arrays(
            np.atleast_1d(cast(int, nx) if has_space else 0), np.atleast_1d(nt)
        )
    except ValueError:
        raise ValueError("nx and nt must each be one number, or lists of equal length") from None
    grids = np.stack(sizes, axis=1)
    for intervals, steps in grids:
        checks.count("nx", intervals, int(has_space))
        checks.count("nt", steps, 1)
    growth = np.diff(grids, axis=0)
    if len(grids) < 2 or (growth < 0).any() or not growth.any(axis=1).all():
        named = "nx and nt" if has_space else "with no space, nt"
        raise ValueError(f"{named} must give at least two grids, each finer than the last")
    return grids


def convergence(
    problem: Problem | System,
    nx: int | Sequence[int] | None,
    nt: int | Sequence[int],
    method: Method = DEFAULT_METHOD,
    *,
    exact: Exact | None = None,
    progress: bool = False,
) -> Convergence:
    """Solve on a sequence of grids, and measure the errors and their orders.

    Args:
        problem: the equation, or a system, whose parts are measured together as by `norms`.
            So are the entries of a state that is an array.
        nx: one number, or an increasing list to refine every axis. It is None for no space.
        nt: likewise for t.
        method: as in `solve`.
        exact: the exact solution, as in `manufacture`. Without it each grid is compared with one
            twice as fine, so the estimate leaves out the error of a direction that is not refined.
        progress: whether to show a progress bar.

    Examples:
        The paper's scheme has order 2 − λ in time.

        >>> problem, exact = fc.examples.paper2(0.9), fc.examples.paper2_exact
        >>> study = fc.convergence(problem, nx=64, nt=[128, 256], exact=exact)
        >>> print(study.orders.l2_l2.round(1))
        [nan 1.1]
    """
    axes = len(problem._intervals)
    grids = _grids(nx, nt, axes > 0)
    factors = np.where(grids[0] == grids[-1], 1, 2)
    if factors[0] > 1:
        _refuse_node_values(problem)
    functions = None if exact is None else exact_like_u(problem, exact)

    @functools.lru_cache(maxsize=1)  # the doubled grid is often the next one
    def solved(nx: int, nt: int) -> Solution:
        return solve(problem, nx or None, nt, method)

    def estimated_error(u: Array, fine: Array) -> np.ndarray:
        shared: tuple[EllipsisType | slice, ...] = (..., *[slice(None, None, factors[0])] * axes)
        return _DIFFERENCE_TO_ERROR * (np.asarray(u) - np.asarray(fine)[shared])

    def finer(t: Array, nx: int, nt: int) -> PyTree:
        """Return u on another grid at these times."""
        fine = solved(nx, nt)
        levels = np.asarray(fine.t)[:: factors[1]]
        if np.allclose(levels, t, rtol=4 * jnp.finfo(t.dtype).eps, atol=0):
            return jax.tree.map(lambda u: np.asarray(u)[:: factors[1]], fine.u)
        return solve(problem, nx or None, nt, method, ts=t).u

    rows = []
    with progress_bar(progress, len(grids), "grids") as advance:
        for grid in grids:
            coarse = solved(*grid.tolist())
            if functions is None:
                fine = finer(coarse.t, *(grid * factors).tolist())
                error = jax.tree.map(estimated_error, coarse.u, fine)
            else:
                error = _true_error(coarse, functions)
            rows.append(_norms_of_error(error, coarse))
            advance(1)
    errors: np.ndarray = np.array(rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        refinement = np.diff(np.log(grids), axis=0)
        refinement = np.where(refinement[:, :1] > 0, refinement[:, :1], refinement[:, 1:])
        orders = -np.diff(np.log(errors), axis=0) / refinement
    orders = np.vstack([np.full(len(Norms._fields), np.nan), orders])
    return Convergence(grids[:, 0], grids[:, 1], Norms(*errors.T), Norms(*orders.T), exact is None)
