"""Solve a family of problems, a chunk at a time, on every device of every process."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._display.progress import progress_bar
from .._jax.members import as_members
from .._jax.meshes import mesh_of, outside_any_mesh
from .._jax.shapes import Numbers, PyTree
from .._jax.tracing import is_top_level
from .._methods.method import Method
from .._model.problem import Problem
from .._model.quantities import Quantity
from .._model.system import System
from .._results.presentable import Origin
from .._solve import advice
from .._solve.solution import Solution
from .._solve.solve import solve_request
from .._space.grids import Elements
from . import cluster
from .agreement import check_processes_agree
from .batch import Reduced, Sweep, choices_by_member, kept_of, request_of
from .placement import placed


def run_all(plan: Sweep, progress: bool) -> Solution | Reduced:
    check_processes_agree(plan)
    pieces = []
    with progress_bar(progress and not plan.traced, plan.size, "problems") as advance:
        for members, piece in plan.pieces(np.arange(plan.size)):
            pieces.append(piece)
            advance(len(members))
    join = jnp.concatenate if plan.traced else np.concatenate
    result, remedy = jax.tree.map(lambda *parts: join(parts), *pieces)
    if not plan.traced:
        advice.warn_about_results(
            plan.request, result.status, result.cell_peclet, result.error, remedy
        )
    return result


def _run(plan: Sweep, progress: bool) -> Solution | Reduced:
    result = run_all(plan, progress)
    if plan.traced:
        return result
    labels = {name: values.copy() for name, values in plan.named_params.items()}
    return placed(result, plan.size)._made_from(Origin(plan.settings, labels))


def sweep(
    make_problem: Callable[[PyTree], Problem | System],
    params: PyTree,
    nx: int | None = None,
    nt: int | None = None,
    method: Method | Callable[[PyTree], Method] | None = None,
    ts: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    xs: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    *,
    ys: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    zs: ArrayLike | list[float] | Callable[[PyTree], ArrayLike] | None = None,
    points: Numbers | None = None,
    rtol: ArrayLike | Callable[[PyTree], ArrayLike] | None = None,
    atol: ArrayLike | Callable[[PyTree], ArrayLike] | None = None,
    grid: Elements | Callable[[PyTree], Elements] | None = None,
    observe: Mapping[str, Quantity] | None = None,
    reduce: Callable[[Solution], PyTree] | None = None,
    chunk: int | None = None,
    progress: bool = False,
) -> PyTree:
    """Solve `make_problem(member)` for each member of `params`, and stack the solutions.

    A member that is bad or diverges gets its own `status` and NaN values. Sweeps can be jitted
    and differentiated. After `jax.distributed.initialize`, every process makes the same call
    and gets the whole result.

    Args:
        make_problem: maps one member to a `Problem` or a `System`. It is traced, so write it
            with `jax.numpy`.
        params: an array, or a pytree of arrays that share a leading axis.
        nx: as in `solve`.
        nt: as in `solve`.
        method: as in `solve`, or a function from one member to it.
        ts: likewise.
        xs: likewise.
        ys: likewise.
        zs: likewise.
        points: likewise.
        rtol: likewise. Each member gets its own steps and elements.
        atol: likewise.
        grid: likewise.
        observe: likewise.
        reduce: maps one `Solution` to the arrays to keep in its place.
        chunk: about how many members to solve at once. The default bounds the working memory.
        progress: whether to show a progress bar on standard error when the sweep takes long.

    Returns:
        A `Solution` with a leading axis, or with `reduce` a `Reduced`.

    Examples:
        >>> def sine(order):
        ...     return fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x))
        >>> runs = fc.sweep(sine, jnp.array([0.25, 0.5, 0.75]), ts=[1.0], xs=[0.5])
        >>> print(runs.u.shape, runs.u.ravel().round(5))
        (3, 1, 1) [0.07718 0.05688 0.03109]
    """
    choices = choices_by_member(nx, nt, method, ts, xs, rtol, atol, grid, ys, zs, points, observe)
    if is_top_level():
        with outside_any_mesh(), cluster.together():
            return _run(Sweep(make_problem, params, choices, reduce, chunk), progress)
    # Under a transformation a sweep stays within its process, and the others may not be in it.
    if mesh_of(params).empty:
        return _run(Sweep(make_problem, params, choices, reduce, chunk), progress)

    def of_member(member: PyTree) -> Solution | Reduced:
        marched, _ = solve_request(request_of(member, make_problem, choices))
        return kept_of(reduce, marched.solution)

    # The caller's own mesh says where each member goes.
    return jax.vmap(of_member)(as_members("params", params)[0])
