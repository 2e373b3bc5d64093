"""Solve one problem."""

import dataclasses
from collections.abc import Mapping

import jax
from jax.typing import ArrayLike

from .._jax.interrupts import interruptible
from .._jax.lanes import one_lane
from .._jax.shapes import AnyArray, Numbers
from .._jax.top_level import TopLevelJit
from .._jax.tracing import is_abstract, is_traced
from .._methods.method import Method
from .._model.problem import Problem
from .._model.quantities import Quantity
from .._model.status import Status
from .._model.system import System
from .._results.presentable import Origin
from .._space.grids import Elements
from . import advice
from .choices import Choices
from .march import march
from .missed_jumps import watch_derivatives
from .padding import cropped, padded
from .request import Request, make_request
from .solution import MarchResult, Solution
from .state import SavedState
from .tolerance.ladder import Rung, climb

_LEAST_OUTPUTS = 17  # on each axis: beside a lone solve, so many cost nothing


@TopLevelJit
def _march_one(request: Request, interrupt: jax.Array | None = None) -> MarchResult:
    request = dataclasses.replace(one_lane(request), interrupt=interrupt)
    return jax.tree.map(lambda part: part[..., 0], march(request))


def _march_now(request: Request) -> MarchResult:
    """March outside `jit`, in a program that other numbers of outputs share."""
    if is_traced(request):
        marched = _march_one(padded(request, _LEAST_OUTPUTS))
    else:
        with interruptible() as flag:
            marched = jax.block_until_ready(_march_one(padded(request, _LEAST_OUTPUTS), flag))
    return marched._replace(solution=cropped(marched.solution, request))


def solve(
    problem: Problem | System,
    nx: int | None = None,
    nt: int | None = None,
    method: Method | None = None,
    ts: ArrayLike | list[float] | None = None,
    xs: ArrayLike | list[float] | None = None,
    *,
    ys: ArrayLike | list[float] | None = None,
    zs: ArrayLike | list[float] | None = None,
    points: Numbers | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    grid: Elements | None = None,
    observe: Mapping[str, Quantity] | None = None,
    keep_state: bool = False,
    resume: SavedState | None = None,
) -> Solution:
    """Solve a problem. It works under `jit`, `vmap`, `grad`, `jacfwd` and their nestings.

    The solver chooses the grid, so that |u − exact| ≤ atol + rtol · (the largest |u| returned),
    in a system part by part.
    Naming `nx`, `nt` or a time scheme without a tolerance fixes the grid instead.

    Args:
        problem: the equation, or a system of them.
        nx: the number of equal intervals on each axis, at least 6. On a named grid the default is
            64, or 16 in three dimensions.
        nt: the number of time steps. On a named grid the default is 256, or those of a mesh.
        method: on a named grid `TwoLevel()`, the default, or `Radau()`. To a tolerance `Radau()`
            or `Laplace()`, and by default the latter wherever it can meet it.
        ts: the times to return, in any order. By default 257 at equal distances, or every level
            of a named grid.
        xs: the points to return, likewise. By default 65, in three dimensions 17, or every node of
            a named grid.
        ys: likewise along y. u is returned on the product of xs, ys and zs.
        zs: likewise along z.
        points: scattered points (x, y) or (x, y, z), in place of those three.
        rtol: 1e-6 by default, or 1e-4 in float32.
        atol: 0 by default.
        grid: `Elements`, in place of `nx` or of the solver's own number of elements.
        observe: quantities by name, to return in `observed`: `Integral`, `Mean`, `Outflow`, `Slope`
            and `Crossing`. Each meets the tolerance on its own scale.
        keep_state: whether to return u and its whole memory, at the last of `ts`, as `state`.
        resume: such a state. `problem` then governs from its time on, without its initial data.

    Returns:
        A `Solution`. On a line its `u` has the shape [len(ts), len(xs)].

    Raises:
        ValueError: for bad concrete input. Bad traced input gives NaN values and a `status`.

    Examples:
        A sine mode decays like the Mittag-Leffler function.

        >>> sine = fc.Problem(order=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> solution = fc.solve(sine, ts=[0.1, 1.0], xs=[0.5])
        >>> print(solution.ok, solution.u[:, 0].round(5))
        True [0.17264 0.05688]
        >>> print(fc.mittag_leffler(-(jnp.pi**2) * solution.t**0.5, 0.5).round(5))
        [0.17264 0.05688]
    """
    request = make_request(
        problem,
        Choices(
            nx, nt, method, ts, xs, rtol, atol, grid, ys, zs, points, observe, keep_state, resume
        ),
    )
    solution = solve_request(request)[0].solution
    if is_traced((solution, request.tolerance)):
        return solution
    return solution._made_from(Origin(request.settings()))


def solve_request(request: Request) -> tuple[MarchResult, Request]:
    """Return the march, and the request with the rung that it ended on."""
    advice.warn_about_precision(request)
    watch_derivatives(request)
    if is_abstract(request):
        return _march_one(request), request
    # Outside `jit` and `vmap` the status is known, even while u is being differentiated.
    tried = [request]

    def attempt(rung: Rung, wanted: AnyArray | None, earlier: MarchResult | None) -> MarchResult:
        if earlier is not None and not wanted:
            return earlier
        tried.append(dataclasses.replace(request, rungs=(rung,)))
        return _march_now(tried[-1])

    marched = climb(request.rungs, attempt) if request.rungs else _march_now(request)
    if not is_traced(marched) or marched.solution.status >= Status.NOT_FINITE.value:
        advice.report(request, marched)
    return marched, tried[-1]
