"""March a request with lanes on the grid that it names, and differentiate the march."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.folding import folding_vmap
from .._jax.folds import all_finite
from .._jax.interrupts import may_go_on
from .._jax.lanes import lane_count, over_lanes
from .._jax.tracing import with_plain_promotion
from .._memory.medium import Medium
from .._methods.method import Scheme
from .._model.status import has_values
from .._space.differences.space import DifferenceSpace
from .._space.elements.reference import reference
from .._space.elements.space import ElementSpace
from .._space.grids import Uniform
from .._space.space import Space
from .capacity import most_lanes
from .doubts import Doubts, add_block, has_narrow_fronts, no_doubts
from .output import ChosenTimes, EveryLevel
from .remedy import Remedy
from .request import Request
from .solution import Marched, Solution, stats_of
from .survey import Survey
from .verdict import verdict

# Reverse mode keeps each block's solution up to about this size, and marches twice past it.
_TAPE_BYTES = 100e6
_SEEN_DATA = 1e-4  # the share of the data's size to which placed elements resolve it


def _segments(blocks: int, tape_bytes: int) -> int:
    """Into how many checkpointed runs to split the blocks."""
    if blocks * tape_bytes <= _TAPE_BYTES:
        return 1
    root = math.isqrt(blocks)
    # The last run is filled up with idle blocks, so choose a split that needs few.
    return min(range(root, 2 * root), key=lambda count: -blocks % count)


def _is_a_solve(primitive: Any, *_: Any, **__: Any) -> bool:
    return primitive.name in ("custom_linear_solve", "while")


def _repeat(body: Callable[[Any, Array], Any], carry: Any, segments: int, length: int) -> Any:
    block = jax.checkpoint(body, prevent_cse=False, policy=_is_a_solve)

    def run(carry: Any, first: Any) -> tuple[Any, None]:
        return lax.scan(lambda c, i: (block(c, i), None), carry, first + jnp.arange(length))

    if segments == 1:
        return run(carry, 0)[0]
    return lax.scan(jax.checkpoint(run, prevent_cse=False), carry, length * jnp.arange(segments))[0]


def _repeat_until(
    interrupt: Array, body: Callable[[Any, Array], Any], carry: Any, count: int
) -> Any:
    """Like `_repeat`, but it can be interrupted and has no reverse mode."""
    return lax.while_loop(
        lambda now: (now[0] < count) & may_go_on(interrupt, now[0]),
        lambda now: (now[0] + 1, body(now[1], now[0])),
        (jnp.zeros((), int), carry),
    )[1]


def _edges(request: Request) -> list[Array]:
    """Place the elements of one problem from its data alone, for the time of one step."""
    t_final = request.model.t_final
    survey = Survey(lax.stop_gradient(request), t_final)
    placement = survey.first_placement(jnp.asarray(_SEEN_DATA), survey.horizon / request.nt)
    return Survey(request, t_final).edges(placement)


def _space(request: Request, lanes: int) -> Space:
    if isinstance(request.grid, Uniform):
        return DifferenceSpace(request.model, request.nx, lanes)
    return ElementSpace(
        request.model, over_lanes(_edges, request), reference(request.degree), lanes
    )


@with_plain_promotion
def _march(request: Request) -> Marched:
    lanes = lane_count(request)
    model, points = request.model, request.points
    space = _space(request, lanes)
    assert isinstance(request.method, Scheme)
    stepper = request.method._stepper(space, Medium(model, space.sites), model.t_final, request.nt)
    blocks = -(-request.nt // stepper.steps_per_block)
    segments = _segments(blocks, stepper.taped * space.initial.size * space.initial.dtype.itemsize)
    length = -(-blocks // segments)
    state, advance = stepper.start(segments * length)
    output = (
        EveryLevel(stepper, segments * length)
        if request.ts is None
        else ChosenTimes(stepper, segments * length, request.ts)
    )

    def body(carry: Any, block: Array) -> Any:
        state, kept, doubts = carry
        state, record, outcome = advance(state, block)
        seen = lax.stop_gradient((record, outcome))
        steps = jnp.minimum((block + np.array([0, 2])) * stepper.steps_per_block, request.nt)
        is_watched = output.has_time_within(*stepper.t[steps])
        doubts = lax.stop_gradient(add_block(doubts, model, stepper, *seen, is_watched))
        return state, output.keep(kept, block, record), doubts

    first = (state, jnp.zeros((*output.shape, *space.initial.shape)), no_doubts(lanes))
    if request.interrupt is None:
        state, kept, packed = _repeat(body, first, segments, length)
    else:
        state, kept, packed = _repeat_until(request.interrupt, body, first, segments * length)
    doubts = Doubts.unpack(packed)

    at_start = (output.t == 0)[:, None]
    # Boundary data need not exist at t = 0, where the initial values are returned instead.
    t = stepper.just_before(jnp.where(at_start[:, 0], stepper.t[1], output.t))
    u = jnp.where(at_start, space.initial_at(None), space.on_nodes(t, output.values(kept)))
    finite = all_finite(u, (0, 1)) & all_finite(state[0], 0)
    status = verdict(request, space, stepper, doubts, lax.stop_gradient(u), finite)
    if any(xs is not None for xs in points.coordinates):
        u = jnp.where(at_start, space.initial_at(points), space.at_points(u, points))
    u = jnp.where(has_values(status), u, jnp.nan)
    pairs = zip(space.nodes, points.coordinates, strict=True)
    x = tuple(nodes if xs is None else xs for nodes, xs in pairs)
    cells = math.prod(len(edges) - 1 for edges in space.edges) if space.edges else 0
    stats = stats_of(steps=request.nt, elements=cells)
    solution = Solution(output.t, x, u, status, doubts.extremes.cell_peclet, stats=stats)
    remedy = jnp.where(has_narrow_fronts(space, doubts), Remedy.MORE_NODES.value, Remedy.NONE.value)
    horizon = lax.stop_gradient(stepper.horizon)
    marched = Marched(solution, horizon, remedy.astype(jnp.int32), horizon)
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (*part.shape[:-1], lanes)), marched)


march_on_named_grid = folding_vmap(
    _march, most_lanes, sound=lambda marched: has_values(marched.solution.status)
)
