"""Solve one problem."""

import jax
from jax.typing import ArrayLike

from .._jax.hints import TopLevelJit
from .._jax.tracing import is_traced
from .._methods.method import Method
from .._methods.two_level import TwoLevel
from .._model.problem import Problem
from . import advice
from .march import Marched, march
from .request import Request, make_request
from .solution import Solution

DEFAULT_NX = 64
DEFAULT_METHOD = TwoLevel()


@TopLevelJit
def _march_one(request: Request) -> Marched:
    marched = march(jax.tree.map(lambda leaf: leaf[..., None], request))
    return jax.tree.map(lambda part: part[..., 0], marched)


def solve(
    problem: Problem,
    nx: int = DEFAULT_NX,
    nt: int | None = None,
    method: Method = DEFAULT_METHOD,
    ts: ArrayLike | list[float] | None = None,
    xs: ArrayLike | list[float] | None = None,
) -> Solution:
    """Solve a problem. It works under `jit`, `vmap`, `grad`, `jacfwd` and their nestings.

    Args:
        problem: the equation.
        nx: the number of intervals in x, at least 6.
        nt: the number of time steps: 256 by default, or those of a `Radau` mesh.
        method: `TwoLevel()` or `Radau()`.
        ts: the times to return, in any order, on or off the mesh. By default, every level.
        xs: the points to return, likewise. By default, every node.

    Raises:
        ValueError: for bad concrete input. Bad traced input gives NaN values and a `status`.
    """
    request = make_request(problem, nx, nt, method, ts, xs)
    advice.warn_about_precision(request.nx, request.nt)
    marched = _march_one(request)
    if not is_traced(marched):
        advice.report(request, marched)
    return marched.solution
