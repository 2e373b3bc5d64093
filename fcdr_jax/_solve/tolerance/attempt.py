"""Make the attempts of a ladder within one program, each on the lanes that want it.

An attempt searches without derivatives, and takes those from a replay of what it ended on.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.folding import folding_vmap
from ..._jax.groups import on_wanted_lanes
from ..._jax.lanes import lane_count, spread, where_lanes
from ..._jax.opaque import Arrays, Rules, call, replaced, without_derivatives
from ..._jax.shapes import Flags, PyTree
from ..._jax.tangents import leaves_at, moving_leaves
from ..._jax.tracing import with_plain_promotion
from ..._model.status import METHOD_NAMES, Status, has_values
from ..a_priori_mesh import horizon_of
from ..capacity import lanes_in_lockstep, most_lanes
from ..remedy import Remedy
from ..request import ToleranceRequest
from ..solution import MarchResult, Solution
from ..state import Carried, SavedState, fixed_numbers, initial_data, kind_of
from ..verdict import first_fault, input_faults
from . import search
from .ladder import Rung, climb, is_unsettled, within_one_program
from .march import longest_lag


def _in_groups(
    shapes: ToleranceRequest,
    function: Callable[[PyTree], PyTree],
    tree: PyTree,
    wanted: Flags,
    like: PyTree,
) -> PyTree:
    return on_wanted_lanes(function, tree, wanted, like, lanes_in_lockstep(shapes, function, tree))


def _shapes(tree: PyTree) -> PyTree:
    """An opaque call is traced late, and must not hold on to the tracers of its caller."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


@with_plain_promotion
def _march(request: ToleranceRequest) -> MarchResult:
    lanes = lane_count(request)
    refused = spread(first_fault(input_faults(request)), lanes)
    valid = refused == Status.OK.value
    if request.wanted is not None:
        valid &= request.wanted
    rungs = within_one_program(request.rungs, request.model, lanes)

    def attempt(rung: Rung, wanted: Flags | None, earlier: MarchResult | None) -> MarchResult:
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


def _attempt(
    request: ToleranceRequest, wanted: Flags, refused: Array, is_last: bool
) -> MarchResult:
    def find(arguments: tuple[ToleranceRequest, Flags]) -> search.Found:
        return _in_groups(shapes, lambda own: search.search(*own), arguments, arguments[1], like)

    shapes = _shapes(request)
    like = jax.eval_shape(lambda request: spread(search.blank(request), len(wanted)), request)
    found = without_derivatives(find, (request, wanted), like)
    status = jnp.where(wanted, found.status, refused).astype(jnp.int32)
    remedy, error = found.remedy, found.error
    if request.resume is not None:
        inherits = (status == Status.OK.value) & (request.resume.status != Status.OK.value)
        status = jnp.where(inherits, request.resume.status, status)
        remedy = jnp.where(inherits, Remedy.EARLIER_SOLVE.value, remedy)
        error = jnp.where(inherits, jnp.inf, error)
    sound = wanted & has_values(status)
    # A lane that the next rung will take over is neither returned nor replayed here.
    kept = sound & (is_last | ~is_unsettled(status, found.remedy))
    results = _with_derivatives((found.u, found.carried), request, found.plan, kept)
    u, carried = jax.tree.map(lambda values: jnp.where(kept, values, jnp.nan), results)
    code = jnp.full(1, METHOD_NAMES.index(request.rung.method), jnp.int32)
    solution = Solution(
        t=request.ts,
        x=request.points.coordinates,
        u=u,
        status=status,
        cell_peclet=found.cell_peclet,
        error=jnp.where(sound, error, jnp.nan),
        _method_code=code,
        stats=found.stats,
        state=None if carried is None else _state(request, carried, status),
    )
    return MarchResult(solution, lax.stop_gradient(horizon_of(request)), remedy, found.reached)


def _state(request: ToleranceRequest, carried: Carried, status: Array) -> SavedState:
    t = jnp.asarray(request.ts).max(0)
    kind, numbers = kind_of(request.first_lane().model), fixed_numbers(request.model)
    initial = initial_data(request.model) if request.resume is None else request.resume.initial
    return SavedState(t, longest_lag(request), status, carried, initial, numbers, kind)


@jax.custom_jvp
def _with_derivatives(
    results: PyTree, request: ToleranceRequest, plan: search.Plan, kept: Flags
) -> PyTree:
    return results


@functools.partial(_with_derivatives.defjvp, symbolic_zeros=True)
@with_plain_promotion
def _by_replay(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """The values are the search's own, so a program without derivatives never holds a replay."""
    results, request, plan, kept = primals
    # Each lane gets its own copy of what moves, and so its own cotangent.
    moving = spread(moving_leaves(tangents[1]), len(kept))
    leaves, structure = jax.tree.flatten((request, plan))
    shapes, like = _shapes((request, jax.tree.leaves(results)))

    def replay(leaves: Arrays) -> Arrays:
        return jax.tree.leaves(search.replay(*jax.tree.unflatten(structure, leaves)))

    def forward(arguments: Arrays) -> Arrays:
        return _in_groups(shapes, replay, list(arguments[:-1]), arguments[-1], like)

    def pullback(arguments: Arrays, cotangents: Arrays, wanted: Sequence[int]) -> Arrays:
        def of_group(own: tuple[Arrays, Arrays]) -> Arrays:
            at, cotangents = own
            values = spread([at[index] for index in wanted], lane_count(own))
            pull = jax.vjp(lambda values: replay(replaced(at, wanted, values)), values)[1]
            return pull(cotangents)[0]

        tree, like = (list(arguments[:-1]), list(cotangents)), [arguments[k] for k in wanted]
        return _in_groups(shapes, of_group, tree, arguments[-1], like)

    def changed(values: dict[int, Array]) -> PyTree:
        arguments = [*replaced(leaves, list(values), list(values.values())), kept]
        found = call(Rules(forward, pullback, like), arguments)
        return jax.tree.unflatten(jax.tree.structure(results), found)

    tangent = jax.jvp(changed, (spread(leaves_at(request, moving), len(kept)),), (moving,))[1]
    return _with_derivatives(*primals), tangent
