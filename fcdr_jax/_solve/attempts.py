"""Try the ways to a tolerance in turn, from the cheapest, until one meets it.

Each searches without derivatives, and takes those from a replay of what it ended on.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.batch import any_member, member_count
from .._jax.folding import folding_vmap
from .._jax.lanes import lane_count, one_lane, over_lanes
from .._jax.opaque import member_by_member
from .._jax.tangents import leaves_at, moving_leaves, with_leaves
from .._jax.tracing import with_plain_promotion
from .._model.status import METHOD_NAMES, Status, has_values
from .capacity import most_lanes
from .laplace import quick
from .laplace import search as laplace
from .plan import Attempt
from .request import Request
from .solution import Found, Marched, Solution
from .survey import horizon_of
from .tolerance import search as radau
from .tolerance.replay import replay as replay_radau
from .verdict import first_fault, input_faults, is_unsettled


class _Way(NamedTuple):
    """How to solve a request without a lane axis."""

    method: str
    search: Callable[[Request, Array], Found]
    replay: Callable[[Request, Any], Array]


def _way(attempt: Attempt, request: Request) -> _Way:
    if attempt == "quick":
        solver = quick.solver_for(request)
        return _Way(
            "laplace",
            lambda request, _: quick.search(lax.stop_gradient(request), solver),
            functools.partial(quick.replay, solver=solver),
        )
    # In these two each member takes its own path, so lanes would gain nothing.
    if attempt == "laplace":
        return _Way("laplace", functools.partial(member_by_member, laplace.search), laplace.replay)
    return _Way("radau", functools.partial(member_by_member, radau.search), replay_radau)


def march_to_tolerance(request: Request) -> Marched:
    """Solve a request with lanes. A later attempt runs only if some member needs it."""
    first, *later = request.attempts
    if first != "quick":
        marched = _on_lanes(first, request, jnp.ones(1, bool))
    elif later:
        # For a few members it would save milliseconds, and take seconds to compile.
        pays = member_count(request) * lane_count(request) >= quick.MANY_LANES
        marched = lax.cond(pays, _quickly, _not_at_all, request)
    else:
        marched = _quickly(request)
    for attempt in later:
        needed = any_member(is_unsettled(marched.solution.status, marched.remedy))
        mend = functools.partial(_mended, attempt, request)
        marched = lax.cond(needed, mend, lambda done: done, marched)
    return marched


def _on_lanes(attempt: Attempt, request: Request, wanted: Array) -> Marched:
    is_last = attempt == request.attempts[-1]
    return over_lanes(functools.partial(_attempt, _way(attempt, request), is_last), request, wanted)


_quickly = jax.jit(
    folding_vmap(
        lambda request: _on_lanes("quick", request, jnp.ones(1, bool)),
        most_lanes,
        sound=lambda marched: has_values(marched.solution.status),
    )
)


def _not_at_all(request: Request) -> Marched:
    blank = jax.tree.map(jnp.zeros_like, _quickly.eval_shape(request))
    unsettled = blank.solution.status + Status.INACCURATE.value
    return blank._replace(solution=dataclasses.replace(blank.solution, status=unsettled))


@with_plain_promotion
def _mended(attempt: Attempt, request: Request, marched: Marched) -> Marched:
    wanted = is_unsettled(marched.solution.status, marched.remedy)
    again = _on_lanes(attempt, request, wanted)
    return jax.tree.map(functools.partial(jnp.where, wanted), again, marched)


@with_plain_promotion
def _attempt(way: _Way, is_last: bool, request: Request, wanted: Array) -> Marched:
    refused = first_fault(input_faults(one_lane(request)))[0]
    found = way.search(request, wanted & (refused == Status.OK.value))
    status = jnp.where(refused == Status.OK.value, found.status, refused)
    sound = has_values(status)
    kept = wanted & sound & (is_last | ~is_unsettled(status, found.remedy))
    u = jnp.where(kept, _with_derivatives(way.replay, found.u, request, found.plan, kept), jnp.nan)
    error = jnp.where(sound, found.error, jnp.nan)
    code = jnp.int32(METHOD_NAMES.index(way.method))
    assert request.ts is not None
    solution = Solution(
        request.ts, request.points.coordinates, u, status, found.cell_peclet, error, code
    )
    return Marched(solution, lax.stop_gradient(horizon_of(request)), found.remedy)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(replay: Any, u: Array, request: Request, plan: Any, kept: Array) -> Array:
    return u


@with_plain_promotion
def _replay_jvp(replay: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, request, plan, kept = primals
    # Cutting a failed member off from its inputs spares a parameter that it shares.
    moving = {i: jnp.where(kept, tangent, 0.0) for i, tangent in moving_leaves(tangents[1]).items()}

    def changed(values: dict[int, Array]) -> Array:
        return replay(with_leaves(request, values), plan)

    if len(request.attempts) > 1:
        # Even an attempt that is not made would have to fill its tape, with zeros.
        changed = jax.checkpoint(changed, prevent_cse=False)
    tangent = jax.jvp(changed, (leaves_at(request, moving),), (moving,))[1]
    return _with_derivatives(replay, *primals), tangent


_with_derivatives.defjvp(_replay_jvp, symbolic_zeros=True)
