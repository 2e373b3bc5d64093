"""Judge each lane of a march, without leaving the device."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.branches import only_if
from .._jax.folds import extent, largest_of, maxima
from .._jax.lanes import over_lanes
from .._jax.shapes import ByLane, Flags, Vectors
from .._methods.method import Course, Outcome, Stepper
from .._model.equation import Model
from .._model.status import Status
from .._model.system import agree
from .._space.grids import edges_fit
from .._space.space import Extremes, Space
from .choices import default_rtol, within
from .coverage import misses_a_feature
from .memory_faults import has_bad_order, has_bad_weights
from .remedy import Remedy
from .request import Request
from .survey import Survey
from .tolerance.ladder import least_rtol

PECLET_LIMIT = 2.0
_VISIBLE_ZIGZAG = 1e-3
_NOISE = 1e3  # roundings of u, under which a zigzag does not count
_FOLLOWED_GROWTH = 0.5  # of a step's shift
_LOST_GROWTH = 0.1  # the relative error that all the steps make in it
_BACKWARD, _LEAP = 0.3, 0.5  # moves in one step, as shares of the size of u
_CLIFF = 0.25  # between two nodes, as a share of the range of u
_CELL_DAMKOHLER_LIMIT = 1.0
_DOUBT_IN_A_DENSITY = 0.3  # of the tolerance
_FOLDS_AT_SHIFT = 4.0  # at most, in a step whose shift equals the growth rate

Fault: TypeAlias = tuple[Array, int | Array]


class Harm(NamedTuple):
    """What the steps that were too long for the local growth rate did to one nonlinear equation.

    Attributes:
        unstable: 1 if one ended on a state that it made seem stable.
        backward: the furthest move against the force, which may have led into the wrong well.
        leap: the furthest move just before an output, which shows its timing.
        minus_least: minus the least u of all the steps.
        most: the largest.
    """

    unstable: ByLane
    backward: ByLane
    leap: ByLane
    minus_least: ByLane
    most: ByLane

    @property
    def is_done(self) -> Flags:
        size = jnp.minimum(jnp.maximum(self.most, self.minus_least), self.most + self.minus_least)
        return (self.unstable > 0) | (self.backward > _BACKWARD * size) | (self.leap > _LEAP * size)


class Doubts(NamedTuple):
    """What a march on a named grid met.

    Attributes:
        extremes: those of the operator.
        failed: 1 if an iteration did not converge.
        growth: the largest ratio of a growth rate to the shift of its step.
        lost: the relative error that the steps have made in growth.
        minus_front: minus the least ratio of a growth rate to q, which is 1 / (a front's width)².
        harm: where growth may end in a well, what it did. Otherwise it counts as done.
    """

    extremes: Extremes
    failed: ByLane
    growth: ByLane
    lost: ByLane
    minus_front: ByLane
    harm: Harm

    @property
    def outgrows_steps(self) -> Flags:
        return (self.growth > _FOLLOWED_GROWTH) | (self.lost > _LOST_GROWTH)

    def packed(self) -> Array:
        """Return one array, which a loop updates with one kernel and not with one for each."""
        return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(self)))

    @classmethod
    def unpack(cls, packed: Array) -> "Doubts":
        *rows, failed, growth, lost, minus_front = jnp.unstack(packed[:7])
        return cls(
            Extremes(*rows), failed, growth, lost, minus_front, Harm(*jnp.unstack(packed[7:]))
        )


def no_doubts(lanes: int) -> Array:
    lowest = jnp.full(lanes, -jnp.inf)
    extremes, harm = Extremes(*[lowest] * 3), Harm(*[lowest] * 5)
    return Doubts(extremes, lowest, lowest, jnp.zeros(lanes), lowest, harm).packed()


def _net_growth(model: Model, extremes: Extremes) -> Array:
    """Return the fastest local growth rate, less what diffusion drains through fixed ends."""
    rate = extremes.growth_rate
    if len(model.parts) > 1 or model.radial_power:
        return rate
    for (start, end), sides in zip(model.intervals, model.parts[0].sides, strict=True):
        wavenumber = sum(side.holds_u for side in sides) * jnp.pi / 2 / (end - start)
        rate += extremes.minus_diffusion * wavenumber**2
    return rate


def _harm(course: Course | None, record: Vectors, is_long: Flags, is_watched: Flags) -> Harm:
    if course is None:
        return Harm(*[jnp.ones(1)] * 5)
    minus_least, most, move = maxima([-record, record, abs(record[-1] - record[0])], (0, 1))
    moves = [course.is_unstable.astype(move.dtype), course.backward, is_watched * move]
    unstable, backward, leap = (jnp.where(is_long, value, 0.0) for value in moves)
    return Harm(unstable, backward, leap, minus_least, most)


def add_block(
    packed: Array,
    model: Model,
    stepper: Stepper,
    record: Vectors,
    outcome: Outcome,
    is_watched: Flags,
) -> Array:
    """`is_watched` is whether an output lies in this block or the next."""
    doubts, rate = Doubts.unpack(packed), _net_growth(model, outcome.extremes)
    growth, ends = rate / outcome.shift, (record[0], record[-1])

    def lost_here() -> Array:
        # The rate is only a bound, and a source grows u too, so count what both allow.
        before, after = maxima([abs(u) for u in ends], 0)
        seen = jnp.log(after / before) / stepper.steps_per_block
        folds = jnp.fmax(jnp.minimum(seen, _FOLDS_AT_SHIFT * growth), 0.0)
        return doubts.lost + stepper.steps_per_block * stepper.growth_error(folds)

    lost = only_if((growth > 0).any(), lost_here, doubts.lost)
    harm = _harm(outcome.course, record, growth > _FOLLOWED_GROWTH, is_watched)
    minus_front = rate / outcome.extremes.minus_diffusion
    met = Doubts(outcome.extremes, outcome.failed, growth, lost, minus_front, harm)
    return jnp.fmax(packed, met.packed())


def has_narrow_fronts(space: Space, doubts: Doubts) -> Flags:
    """Whether, all along, the reaction could make a front narrower than the nodes are apart."""
    if not space.nodes:
        return jnp.zeros(doubts.growth.shape, bool)
    widest = functools.reduce(
        jnp.maximum, (largest_of(jnp.diff(x, axis=0), 0) for x in space.nodes)
    )
    return -doubts.minus_front * widest**2 > _CELL_DAMKOHLER_LIMIT


def _has_cliff(space: Space, u: Vectors, harm: Harm) -> Flags:
    """Whether u has a front away from the walls that is so sharp that the nodes may pin it."""
    on_axes = u.reshape(-1, *map(len, space.nodes), u.shape[-1])
    drop = jnp.zeros(1)
    for axis in range(1, on_axes.ndim - 1):
        inner = jnp.moveaxis(on_axes, axis, 0)[1:-1]
        drop = jnp.maximum(
            drop, largest_of(abs(inner[1:] - inner[:-1]), tuple(range(inner.ndim - 1)))
        )
    return drop > _CLIFF * (harm.most + harm.minus_least)


def _model_faults(model: Model, accuracy: Array | float) -> list[Fault]:
    faults: list[Fault] = []
    for index, part in enumerate(model.parts):
        faults.append((has_bad_order(part), Status.BAD_ORDER))
        for start, end in part.intervals:
            faults.append((~((start < end) & jnp.isfinite(end - start)), Status.BAD_DOMAIN))
        faults.append((~((part.t_final > 0) & jnp.isfinite(part.t_final)), Status.BAD_T_FINAL))
        faults.append((has_bad_weights(part, accuracy), Status.BAD_MEMORY))
        if index:
            ends = zip(*map(jax.tree.leaves, (model.intervals, part.intervals)), strict=True)
            faults += [(~agree(*pair), Status.BAD_DOMAIN) for pair in ends]
            faults.append((~agree(model.t_final, part.t_final), Status.BAD_T_FINAL))
    if model.radial_power:
        faults.append((model.intervals[0][0] < 0, Status.BAD_DOMAIN))
    return faults + [(~within(s.x, *model.intervals[0]), Status.BAD_DOMAIN) for s in model.spikes]


def input_faults(request: Request) -> list[Fault]:
    model = request.model
    rtol = default_rtol() if request.tolerance is None else request.tolerance.rtol
    faults = _model_faults(model, _DOUBT_IN_A_DENSITY * jnp.maximum(rtol, least_rtol()))
    for edges, interval in zip(request.given_edges or (), model.intervals, strict=False):
        faults.append((~edges_fit(jnp.asarray(edges), *interval), Status.BAD_MESH))
    if request.tolerance is not None:
        rtol, atol = request.tolerance
        faults.append(
            (~((rtol >= 0) & (rtol < 1) & (atol >= 0) & (rtol + atol > 0)), Status.BAD_MESH)
        )
    if request.ts is not None:
        faults.append((largest_of(~within(request.ts, 0.0, model.t_final), 0), Status.BAD_TS))
    for xs, interval in zip(request.points.coordinates, model.intervals, strict=True):
        if xs is not None:
            faults.append((largest_of(~within(xs, *interval), 0), Status.BAD_XS))
    return faults


def first_fault(faults: Sequence[Fault]) -> Array:
    """Return the first status that applies. List causes before their effects."""
    status = jnp.zeros((), jnp.int32)
    for applies, code in reversed(faults):
        status = jnp.where(applies, jnp.asarray(code, jnp.int32), status)
    return status


def verdict(
    request: Request, space: Space, stepper: Stepper, doubts: Doubts, u: Vectors, finite: Flags
) -> Array:
    """Judge a march on a named grid, given u on its nodes."""

    def zigzags() -> Array:
        least, most = extent(u, (0, 1))
        noise = _NOISE * jnp.finfo(u.dtype).eps * jnp.maximum(most, -least)
        return space.wiggle(u) > _VISIBLE_ZIGZAG * (most - least) + noise

    extremes = doubts.extremes
    coarse = extremes.cell_peclet > PECLET_LIMIT
    narrow = has_narrow_fronts(space, doubts)
    missed = over_lanes(misses_a_feature, *lax.stop_gradient((request, space.edges, stepper.t)))
    zigzag = only_if((coarse | narrow).any(), zigzags, jnp.zeros(u.shape[-1], bool))
    is_outgrown = doubts.outgrows_steps & (doubts.harm.is_done | _has_cliff(space, u, doubts.harm))
    return first_fault(
        [
            *input_faults(request),
            (stepper.status != Status.OK.value, stepper.status),
            (extremes.minus_diffusion >= 0, Status.BAD_DIFFUSION),
            (doubts.failed > 0, Status.NOT_CONVERGED),
            (~finite, Status.NOT_FINITE),
            (coarse & zigzag, Status.OSCILLATING),
            (is_outgrown | (narrow & zigzag), Status.UNRESOLVED_GROWTH),
            (missed | space.unresolved_initial(), Status.UNRESOLVED_DATA),
        ]
    )


def for_the_domain(remedy: Array, survey: Survey) -> Array:
    """Return what a remedy for the elements comes to in a box."""
    if len(survey.axes) < 2:
        return remedy
    more, costly = (
        remedy == Remedy.MORE_ELEMENTS.value,
        remedy == Remedy.MORE_ELEMENTS_AT_A_COST.value,
    )
    blames_space = more | costly | (remedy == Remedy.SMOOTHER_DATA.value)
    causes = [
        (blames_space & survey.has_curved_switch, Remedy.STRAIGHT_JUMPS),
        (more, Remedy.FINER_BOX),
        (costly, Remedy.FINER_BOX_AT_A_COST),
    ]
    return first_fault([*causes, (jnp.ones((), bool), remedy)])
