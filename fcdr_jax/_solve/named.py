"""March a request with lanes on the grid that it names, and differentiate the march."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.folding import folding_vmap
from .._jax.interrupts import may_go_on
from .._jax.lanes import lane_count, over_lanes
from .._jax.reductions import all_finite
from .._jax.shapes import PyTree
from .._jax.tracing import as_real, epsilon, with_plain_promotion
from .._memory.medium import Medium
from .._methods.method import Stepper
from .._model.status import Status, has_values
from .._space.array.space import ArraySpace
from .._space.differences.space import DifferenceSpace
from .._space.elements.reference import reference
from .._space.elements.space import ElementSpace
from .._space.grids import Uniform
from .._space.space import Space
from .a_priori_mesh import Features
from .capacity import most_lanes
from .crossing import Crossings, Watch
from .diagnostics import Diagnostics, add_block, has_narrow_fronts, no_diagnostics
from .output import ChosenTimes, EveryLevel
from .readout import Readout
from .remedy import Remedy
from .request import GridRequest, Request
from .solution import MarchResult, Solution, stats_of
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


def _is_a_solve(primitive: Any, *_: object, **__: object) -> bool:
    """Reverse mode keeps only these results of a block. The rest is cheap to work out again."""
    return primitive.name in ("custom_linear_solve", "while")


def _repeat(
    body: Callable[[PyTree, Array], PyTree], carry: PyTree, segments: int, length: int
) -> PyTree:
    block = jax.checkpoint(body, prevent_cse=False, policy=_is_a_solve)

    def run(carry: PyTree, first: int | Array) -> tuple[PyTree, None]:
        return lax.scan(lambda c, i: (block(c, i), None), carry, first + jnp.arange(length))

    if segments == 1:
        return run(carry, 0)[0]
    return lax.scan(jax.checkpoint(run, prevent_cse=False), carry, length * jnp.arange(segments))[0]


def _repeat_until(
    interrupt: Array, body: Callable[[PyTree, Array], PyTree], carry: PyTree, count: int
) -> PyTree:
    """Like `_repeat`, but it can be interrupted and has no reverse mode."""
    return lax.while_loop(
        lambda now: (now[0] < count) & may_go_on(interrupt, now[0]),
        lambda now: (now[0] + 1, body(now[1], now[0])),
        (jnp.zeros((), int), carry),
    )[1]


def _edges(request: Request) -> list[Array]:
    """Place the elements of one problem from its data alone, for the time of one step."""
    t_final = request.model.t_final
    features = Features(lax.stop_gradient(request), t_final)
    placement = features.first_placement(jnp.asarray(_SEEN_DATA), features.horizon / request.nt)
    return Features(request, t_final).edges(placement)


def _space(request: Request, lanes: int) -> Space:
    if request.model.array is not None:
        return ArraySpace(request.model, request.model.array, lanes)
    if isinstance(request.grid, Uniform):
        return DifferenceSpace(request.model, request.nx, lanes)
    return ElementSpace(
        request.model, over_lanes(_edges, request), reference(request.degree), lanes
    )


def _watched(
    crossings: Crossings,
    watch: Watch,
    stepper: Stepper,
    block: Array,
    read: Callable[[Array], Array],
) -> Watch:
    """Show a watch the steps of a block, whose signals `read` gives at the times of its levels."""
    nt, stride = len(stepper.t) - 1, len(stepper.fractions) - 1
    steps = block * stepper.steps_per_block + np.arange(stepper.steps_per_block)
    starts, ends = (stepper.t[jnp.minimum(steps, nt - 1) + k] for k in (0, 1))
    shares = as_real(stepper.fractions[1:])[:, None]
    later = (starts[:, None] + shares * (ends - starts)[:, None]).reshape(-1, starts.shape[-1])
    # Boundary data need not exist at t = 0.
    first = jnp.maximum(starts[:1], epsilon() * ends[:1])
    signals = read(stepper.just_before(jnp.concatenate([first, later])))
    for k, (step, start, end) in enumerate(zip(steps, starts, ends, strict=True)):
        levels = signals[k * stride : (k + 1) * stride + 1]
        watch = crossings.after(watch, levels, step, start, end - start, step < nt)
    return watch


@with_plain_promotion
def _march(request: GridRequest) -> MarchResult:
    lanes = lane_count(request)
    model, points = request.model, request.points
    space = _space(request, lanes)
    readout, medium, size = Readout(request, space), Medium(model, space.sites), len(space.initial)
    stepper = request.method._stepper(space, medium, model.t_final, request.nt, readout.outlets)
    crossings = readout.crossings(stepper.fractions, jnp.zeros(1))
    outflows = 0 if readout.outlets is None else len(readout.outlets.orders)

    def split(rows: Array) -> tuple[Array, Array | None]:
        return (rows[:, :size], rows[:, size:]) if outflows else (rows, None)

    blocks = -(-request.nt // stepper.steps_per_block)
    segments = _segments(blocks, stepper.taped * space.initial.size * space.initial.dtype.itemsize)
    length = -(-blocks // segments)
    state, advance = stepper.start(segments * length)
    output = (
        EveryLevel(stepper, segments * length)
        if request.ts is None
        else ChosenTimes(stepper, segments * length, request.ts)
    )

    def body(carry: PyTree, block: Array) -> PyTree:
        state, kept, diagnostics, watch = carry
        state, record, outcome = advance(state, block)
        seen = lax.stop_gradient((split(record)[0], outcome))
        if crossings is not None:
            watch = _watched(
                crossings, watch, stepper, block, lambda t: readout.watched(t, *split(record))
            )
        steps = jnp.minimum((block + np.array([0, 2])) * stepper.steps_per_block, request.nt)
        is_watched = output.has_time_within(*stepper.t[steps])
        diagnostics = lax.stop_gradient(add_block(diagnostics, model, stepper, *seen, is_watched))
        return state, output.keep(kept, block, record), diagnostics, watch

    kept = jnp.zeros((*output.shape, size + outflows, lanes))
    first = (state, kept, no_diagnostics(lanes), crossings and crossings.start(lanes))
    if request.interrupt is None:
        state, kept, packed, watch = _repeat(body, first, segments, length)
    else:
        state, kept, packed, watch = _repeat_until(
            request.interrupt, body, first, segments * length
        )
    diagnostics = Diagnostics.unpack(packed)

    at_start = (output.t == 0)[:, None]
    # Boundary data need not exist at t = 0, where the initial values are returned instead.
    t = stepper.just_before(jnp.where(at_start[:, 0], stepper.t[1], output.t))
    v, flows = split(output.values(kept))
    u = jnp.where(at_start, space.initial_at(None), space.on_nodes(t, v))
    finite = all_finite(u, (0, 1)) & all_finite(state[0], 0)
    status = verdict(request, space, stepper, diagnostics, lax.stop_gradient(u), finite)
    if any(xs is not None for xs in points.coordinates):
        u = jnp.where(at_start, space.initial_at(points), space.at_points(u, points))
    later = zip(readout.initial(), readout(t, v, flows), strict=True)
    u = jnp.concatenate([u, *(jnp.where(at_start, *pair) for pair in later)], 1)
    if crossings is not None:
        u = u.at[:, readout.columns.crossings].set(crossings.times(watch, request.start))
    is_undefined = has_values(status) & readout.columns.are_undefined(u, output.t)
    status = jnp.where(is_undefined, Status.NOT_FINITE.value, status)
    u = jnp.where(has_values(status), u, jnp.nan)
    pairs = zip(space.nodes, points.coordinates, strict=True)
    x = tuple(nodes if xs is None else xs for nodes, xs in pairs)
    cells = math.prod(len(edges) - 1 for edges in space.edges) if space.edges else 0
    stats = stats_of(steps=request.nt, elements=cells)
    solution = Solution(output.t, x, u, status, diagnostics.extremes.cell_peclet, stats=stats)
    remedy = jnp.where(
        has_narrow_fronts(space, diagnostics), Remedy.MORE_NODES.value, Remedy.NONE.value
    )
    horizon = lax.stop_gradient(stepper.horizon)
    marched = MarchResult(solution, horizon, remedy.astype(jnp.int32), horizon)
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (*part.shape[:-1], lanes)), marched)


march_on_named_grid = folding_vmap(
    _march, most_lanes, sound=lambda marched: has_values(marched.solution.status)
)
