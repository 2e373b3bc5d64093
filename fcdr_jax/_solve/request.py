"""One solve, checked and in normal form."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.staging import labelled
from .._jax.tracing import as_real, epsilon, is_traced
from .._methods.laplace import Laplace
from .._methods.method import DEFAULT_NT, Method
from .._methods.radau import Radau
from .._methods.two_level import TwoLevel
from .._model import checks
from .._model.equation import Equation, normalise
from .._model.problem import COEFFICIENTS, Problem
from .._space.differences.space import known_nodes
from .._space.grids import DEFAULT_DEGREE, Elements, Uniform, edges_fit
from .plan import Attempt, plan_attempts

DEFAULT_NX = 64
DEFAULT_METHOD = TwoLevel()
_DEFAULT_RTOL, _DEFAULT_RTOL_IN_FLOAT32 = 1e-6, 1e-4
_LEAST_UNKNOWNS = 5  # the boundary rows of the two ends may share no pivot
_ROUNDINGS = 8  # by which an output may lie outside its interval


class Choices(NamedTuple):
    """What a caller named. See `solve`."""

    nx: int | None = None
    nt: int | None = None
    method: Any = None
    ts: Any = None
    xs: Any = None
    rtol: Any = None
    atol: Any = None
    grid: Any = None

    @property
    def names_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None or isinstance(self.method, Laplace)

    @property
    def names_steps_or_nodes(self) -> bool:
        return any(choice is not None for choice in (self.nx, self.nt, self.method))

    @property
    def names_nothing(self) -> bool:
        return not self.names_tolerance and not self.names_steps_or_nodes and self.grid is None


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array


@pytree
@dataclasses.dataclass(frozen=True)
class Request:
    """Two requests that differ only in their leaves share one compiled march.

    With a `tolerance` there is no `nt`, and the solver makes the `attempts` in turn. Without a
    `grid` it takes `refinement` times its usual number of elements.
    """

    equation: Equation
    method: Method
    ts: Array | None
    xs: Array | None
    grid: Uniform | Elements | None
    tolerance: Tolerance | None = None
    nt: int = static(0)
    attempts: tuple[Attempt, ...] = static(())
    refinement: int = static(1)

    @property
    def chooses_method(self) -> bool:
        return "laplace" in self.attempts and "radau" in self.attempts

    @property
    def degree(self) -> int:
        return self.grid.degree if isinstance(self.grid, Elements) else DEFAULT_DEGREE

    @property
    def nx(self) -> int:
        """The intervals between the nodes of a grid that was named, and otherwise 0."""
        if isinstance(self.grid, Elements):
            edges: Any = self.grid.edges
            return (self.grid.count or edges.shape[-1] - 1) * self.grid.degree
        return self.grid.nx if self.grid else 0

    @property
    def output_shape(self) -> tuple[int, int]:
        times = self.nt + 1 if self.ts is None else self.ts.shape[-1]
        return times, self.nx + 1 if self.xs is None else self.xs.shape[-1]


def default_rtol() -> float:
    return _DEFAULT_RTOL if jnp.result_type(float) == jnp.float64 else _DEFAULT_RTOL_IN_FLOAT32


def within(points: Any, start: Any, end: Any, rounding: float | None = None) -> Any:
    """Whether each point is in [start, end], give or take the rounding of a sum or a range."""
    slack = _ROUNDINGS * (rounding or epsilon())
    return (points >= start - slack * abs(start)) & (points <= end + slack * abs(end))


def _rounding(values: Any) -> float:
    """Return the rounding unit of the least precise of some numbers, as they were given."""
    types = [getattr(leaf, "dtype", int) for leaf in jax.tree.leaves(values)]
    units = [float(jnp.finfo(kind).eps) for kind in types if jnp.issubdtype(kind, jnp.floating)]
    return max([epsilon(), *units])


def _points(name: str, points: Any, interval: str, start: Any, end: Any) -> Any:
    if points is None:
        return None
    rounding = _rounding((points, start, end))
    points = as_real(checks.real_vector(name, points))
    message = f"{name} = {{}} must lie in {interval} = [{{}}, {{}}]"
    checks.require(functools.partial(within, rounding=rounding), message, points, start, end)
    if rounding == epsilon():
        return points
    # Numbers of a lower precision that round to just outside an end stand for that end.
    where = jnp.where if is_traced((points, start, end)) else np.where
    inside = where(points > end, end, where(points < start, start, points))
    return where(within(points, start, end, rounding), inside, points)


def _only_for_differences(problem: Problem) -> str | None:
    """Name the first thing in a problem that only a uniform grid can take."""
    for name in COEFFICIENTS:
        if not callable(value := getattr(problem, name)) and np.ndim(value):
            return f"{name} is given as node values"
    return None


def _tied_to_nodes(equation: Equation) -> str | None:
    for name, field in equation.fields():
        if field.on_nodes:
            return f"{name} is a function of all the nodes at once"
    for side, end in (("left", equation.left), ("right", equation.right)):
        if end.kind == "prescribed":
            return f"{side} is Prescribed"
    return None


def _check_choices(choices: Choices) -> None:
    if choices.method is not None and not isinstance(choices.method, Method):
        raise ValueError(f"method must be TwoLevel(), Radau() or Laplace(), got {choices.method!r}")
    if choices.grid is not None and not isinstance(choices.grid, Elements):
        raise ValueError(
            f"grid must be Elements(...), got {choices.grid!r}; for differences give nx"
        )
    if choices.grid is not None and choices.nx is not None:
        raise ValueError("nx and elements each name the grid in x; give one or the other")
    if not choices.names_tolerance:
        return
    for name in ("nx", "nt"):
        if getattr(choices, name) is None:
            continue
        if isinstance(choices.method, Laplace):
            raise ValueError(f"Laplace always solves to a tolerance; give rtol in place of {name}")
        raise ValueError(
            f"with a tolerance the solver chooses the grid; leave out {name} or rtol and atol"
        )
    if choices.method is not None:
        choices.method._check_tolerance()


def _tolerance(choices: Choices) -> Tolerance:
    rtol = checks.real_number("rtol", default_rtol() if choices.rtol is None else choices.rtol)
    atol = checks.real_number("atol", 0.0 if choices.atol is None else choices.atol)
    checks.require(
        lambda r: (r >= 0) & (r < 1), "rtol must lie in [0, 1), as 1e-6 does; got {}", rtol
    )
    checks.require(lambda a: a >= 0, "atol must not be negative, got {}", atol)
    checks.require(
        lambda r, a: r + a > 0, "rtol and atol are both zero; make one positive", rtol, atol
    )
    return Tolerance(as_real(rtol), as_real(atol))


def _elements(grid: Elements | None, problem: Problem) -> Elements | None:
    if grid is not None and grid.edges is not None:
        message = "edges {} must run from one end of the domain ({}, {}) to the other"
        checks.require(edges_fit, message, grid.edges, *problem.domain)
    return jax.tree.map(as_real, grid)


def make_request(problem: Problem, choices: Choices) -> Request:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}")
    _check_choices(choices)
    problem = dataclasses.replace(problem)  # one that came from tree.map has not been checked
    nx = checks.count("nx", DEFAULT_NX if choices.nx is None else choices.nx, _LEAST_UNKNOWNS + 1)
    needs_elements = choices.names_tolerance or choices.grid is not None
    tie = _only_for_differences(problem)
    if not (tie and needs_elements):
        equation = labelled(normalise(problem, nx))
        tie = _tied_to_nodes(equation)
    if tie and needs_elements:
        raise ValueError(
            f"{tie}, which needs a uniform grid; give nx in place of a tolerance or elements"
        )

    to_tolerance = choices.names_tolerance or not (choices.names_steps_or_nodes or tie)
    method = choices.method or (Radau() if to_tolerance else DEFAULT_METHOD)
    method._check(problem)
    request = Request(
        equation=equation,
        method=jax.tree.map(as_real, method),
        ts=_points("ts", choices.ts, "[0, t_final]", 0.0, problem.t_final),
        xs=_points("xs", choices.xs, "the domain", *problem.domain),
        grid=_elements(choices.grid, problem),
    )
    if to_tolerance:
        return _with_tolerance(request, choices)
    request = dataclasses.replace(request, nt=method._steps(choices.nt))
    return request if choices.grid is not None else _on_differences(request, nx)


def _with_tolerance(request: Request, choices: Choices) -> Request:
    """By default, return the points that the default named grid has."""
    equation, ts, xs = request.equation, request.ts, request.xs
    if ts is None:
        ts = equation.t_final[None] * as_real(np.linspace(0.0, 1.0, DEFAULT_NT + 1))
    if xs is None:
        start, end = (part[None] for part in equation.domain)
        where: Any = jnp.where if is_traced(equation.domain) else np.where
        share = as_real(np.linspace(0.0, 1.0, DEFAULT_NX + 1))
        xs = where(share == 1, end, start + (end - start) * share)
    tolerance, names_grid = _tolerance(choices), request.grid is not None
    attempts = plan_attempts(equation, choices.method, ts, tolerance.rtol, names_grid=names_grid)
    return dataclasses.replace(request, ts=ts, xs=xs, tolerance=tolerance, attempts=attempts)


def _on_differences(request: Request, nx: int) -> Request:
    equation = request.equation
    if equation.spikes:
        raise ValueError(
            "a Point needs elements; name no grid, or give rtol or grid=Elements(count)"
        )
    known = known_nodes(equation.left) + known_nodes(equation.right)
    checks.count("nx, with Prescribed ends,", nx, _LEAST_UNKNOWNS + known - 1)
    return dataclasses.replace(request, grid=Uniform(nx))
