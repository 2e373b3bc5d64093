"""One solve, checked and in normal form."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.tracing import as_real
from .._methods.method import Method
from .._model import checks
from .._model.equation import Equation, normalise
from .._model.problem import Problem
from .._space.differences.space import known_nodes

_LEAST_UNKNOWNS = 5  # the boundary rows of the two ends may share no pivot


@pytree
@dataclasses.dataclass(frozen=True)
class Request:
    """Two requests that differ only in their leaves share one compiled march."""

    equation: Equation
    method: Method
    ts: Array | None
    xs: Array | None
    nx: int = static()
    nt: int = static()

    @property
    def output_shape(self) -> tuple[int, int]:
        times = self.nt + 1 if self.ts is None else self.ts.shape[-1]
        return times, self.nx + 1 if self.xs is None else self.xs.shape[-1]


def within(points: Any, start: Any, end: Any) -> Any:
    """Whether each point is in [start, end], give or take the rounding of a sum or a range."""
    slack = 8 * float(jnp.finfo(jnp.result_type(float)).eps)
    return (points >= start - slack * abs(start)) & (points <= end + slack * abs(end))


def _points(name: str, points: Any, interval: str, start: Any, end: Any) -> Any:
    if points is None:
        return None
    points = checks.real_vector(name, points)
    checks.require(
        within, f"{name} = {{}} must lie in {interval} = [{{}}, {{}}]", points, start, end
    )
    return as_real(points)


def make_request(
    problem: Problem, nx: int, nt: int | None, method: Method, ts: Any, xs: Any
) -> Request:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}")
    if not isinstance(method, Method):
        raise ValueError(f"method must be TwoLevel() or Radau(), got {method!r}")
    problem = dataclasses.replace(problem)  # one that came from tree.map has not been checked
    method._check(problem)
    equation = normalise(problem, checks.count("nx", nx, _LEAST_UNKNOWNS + 1))
    known = known_nodes(equation.left) + known_nodes(equation.right)
    return Request(
        equation=equation,
        method=jax.tree.map(as_real, method),
        ts=_points("ts", ts, "[0, t_final]", np.zeros(()), problem.t_final),
        xs=_points("xs", xs, "the domain", *problem.domain),
        nx=checks.count("nx, with Prescribed ends,", nx, _LEAST_UNKNOWNS + known - 1),
        nt=method._steps(nt),
    )
