"""Make the attempts of a ladder within one program, each on the lanes that want it.

An attempt searches without derivatives, and takes those from a replay of what it ended on.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.folding import folding_vmap
from ..._jax.groups import on_wanted_lanes
from ..._jax.lanes import lane_count, spread, where_lanes
from ..._jax.opaque import Arrays, Rules, call, replaced, without_derivatives
from ..._jax.shapes import Flags
from ..._jax.tangents import leaves_at, moving_leaves
from ..._jax.tracing import with_plain_promotion
from ..._model.status import METHOD_NAMES, Status, has_values
from ..capacity import lanes_in_lockstep, most_lanes
from ..request import Request
from ..solution import Marched, Solution
from ..survey import horizon_of
from ..verdict import first_fault, input_faults
from . import search
from .ladder import Rung, climb, is_unsettled, within_one_program


def _in_groups(
    shapes: Request, function: Callable[[Any], Any], tree: Any, wanted: Flags, like: Any
) -> Any:
    return on_wanted_lanes(function, tree, wanted, like, lanes_in_lockstep(shapes, function, tree))


def _shapes(tree: Any) -> Any:
    """An opaque call is traced late, and must not hold on to the tracers of its caller."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


@with_plain_promotion
def _march(request: Request) -> Marched:
    lanes = lane_count(request)
    refused = spread(first_fault(input_faults(request)), lanes)
    valid = refused == Status.OK.value
    if request.wanted is not None:
        valid &= request.wanted
    rungs = within_one_program(request.rungs, request.model, lanes)

    def attempt(rung: Rung, wanted: Flags | None, earlier: Marched | None) -> Marched:
        wanted = valid if wanted is None else wanted
        own = dataclasses.replace(request, rungs=(rung,), wanted=None)
        marched = _attempt(
            own, wanted, jnp.where(valid, Status.OK.value, refused), rung == rungs[-1]
        )
        return marched if earlier is None else where_lanes(wanted, marched, earlier)

    return climb(rungs, attempt)


march_to_tolerance = folding_vmap(
    _march, most_lanes, sound=lambda marched: has_values(marched.solution.status)
)


def _attempt(request: Request, wanted: Flags, refused: Array, is_last: bool) -> Marched:
    def find(arguments: tuple[Request, Flags]) -> search.Found:
        return _in_groups(shapes, lambda own: search.search(*own), arguments, arguments[1], like)

    shapes = _shapes(request)
    like = jax.eval_shape(lambda request: spread(search.blank(request), len(wanted)), request)
    found = without_derivatives(find, (request, wanted), like)
    status = jnp.where(wanted, found.status, refused).astype(jnp.int32)
    sound = wanted & has_values(status)
    kept = sound & (is_last | ~is_unsettled(status, found.remedy))
    u = jnp.where(kept, _with_derivatives(found.u, request, found.plan, kept), jnp.nan)
    code = jnp.full(1, METHOD_NAMES.index(request.rung.method), jnp.int32)
    assert request.ts is not None
    solution = Solution(
        t=request.ts,
        x=request.points.coordinates,
        u=u,
        status=status,
        cell_peclet=found.cell_peclet,
        error=jnp.where(sound, found.error, jnp.nan),
        _method_code=code,
        stats=found.stats,
    )
    return Marched(solution, lax.stop_gradient(horizon_of(request)), found.remedy, found.reached)


@jax.custom_jvp
def _with_derivatives(u: Array, request: Request, plan: search.Plan, kept: Flags) -> Array:
    return u


@functools.partial(_with_derivatives.defjvp, symbolic_zeros=True)
@with_plain_promotion
def _by_replay(primals: Any, tangents: Any) -> tuple[Array, Array]:
    u, request, plan, kept = primals
    # Each lane gets its own copy of what moves, and so its own cotangent.
    moving = spread(moving_leaves(tangents[1]), len(kept))
    leaves, structure = jax.tree.flatten((request, plan))
    shapes, like = _shapes((request, u))

    def replay(leaves: Arrays) -> Array:
        return search.replay(*jax.tree.unflatten(structure, leaves))

    def forward(arguments: Arrays) -> Arrays:
        return [_in_groups(shapes, replay, list(arguments[:-1]), arguments[-1], like)]

    def pullback(arguments: Arrays, cotangents: Arrays, wanted: Sequence[int]) -> Arrays:
        def of_group(own: tuple[Arrays, Array]) -> Arrays:
            at, cotangent = own
            values = spread([at[index] for index in wanted], lane_count(own))
            pull = jax.vjp(lambda values: replay(replaced(at, wanted, values)), values)[1]
            return pull(cotangent)[0]

        tree, like = (list(arguments[:-1]), cotangents[0]), [arguments[index] for index in wanted]
        return _in_groups(shapes, of_group, tree, arguments[-1], like)

    def changed(values: dict[int, Array]) -> Array:
        arguments = [*replaced(leaves, list(values), list(values.values())), kept]
        return call(Rules(forward, pullback, [like]), arguments)[0]

    tangent = jax.jvp(changed, (spread(leaves_at(request, moving), len(kept)),), (moving,))[1]
    return _with_derivatives(*primals), tangent
