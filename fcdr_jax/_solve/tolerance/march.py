"""March with Radau IIA to a tolerance, every lane by steps of its own and all in lockstep.

The coarse march chooses the steps. The fine one halves them and gives the result. It is finer in
every way, so that no error is common to the two, and they differ by data alone, so that one
compiled step serves both.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._analysis.switches import may_jump
from ..._features.roughness import Roughness
from ..._jax.branches import only_if
from ..._jax.interrupts import may_go_on
from ..._jax.lanes import lanes_first, over_lanes, spread, take, where_lanes
from ..._jax.loops import accumulate
from ..._jax.reductions import all_finite
from ..._jax.shapes import ByLane, Flags, Float, Int, Times
from ..._jax.tracing import epsilon
from ..._memory.kernel import Resolution
from ..._memory.medium import Medium
from ..._methods.branch import by_node
from ..._methods.collocation import TIGHTEST_ITERATION, Collocation, Iteration, State, Step
from ..._methods.control import TABLEAU, Controller, LastStep
from ..._methods.equations import Root
from ..._methods.mesh import smallest_step
from ..._methods.progress import largest_by_part
from ..._model.status import Status
from ..a_priori_mesh import LAYERS_IN_A_FIXED_ONE
from ..crossing import Watch
from ..readout import Readout
from ..request import ToleranceRequest
from ..state import REACH, Carried, SavedState
from ..verdict import first_fault
from .discretisation import Discretisation
from .step_tolerance import RINGING, Reach, StepTolerance, damping
from .timeline import Timeline, held_levels, read, rounding_of
from .trial import ByPart, Goal

_COARSE_ITERATION, _FINE_ITERATION = 1e-2, 1e-4  # the error that it leaves, in tolerances
_FIRST_STEP = 1e-4  # of the time to the first output
_SHORTEST = 64  # roundings of the time since the last break
_IDLE = 0.6  # the power of the rounding unit that is the share of an idle step
_RESERVE = 0.1  # of the steps: the last ones are spread evenly, to reach every output
_GUARD = 0.1  # of the weight of a wave, with which the fine march counts its own errors
_FADED = 0.1  # of the largest |u| so far
_NEAREST_IN_A_STATE = 1e-3  # of the usual share, since its modes reach further
_FOLLOWED = 0.2  # the `Spectrum.fastest` up to which a step is right without being checked


class Steps(NamedTuple):
    """The shares at which the steps of the coarse march end. A 1 ends its span."""

    ends: Float[Array, "lane step"]

    def end(self, step: Array) -> Array:
        """Return that of one step of each lane, or of several, as [..., lane]."""
        return self.ends[np.arange(len(self.ends)), jnp.maximum(step, 0)]

    def half(self, index: Array) -> tuple[Array, Array]:
        """Return the shares at which a step of the fine march starts and ends."""
        step, is_second = jnp.divmod(index, 2)
        before, end = self.end(step - 1), self.end(step)
        start = jnp.where((step > 0) & (before < 1), before, 0.0)
        middle = (start + end) / 2
        return jnp.where(is_second, middle, start), jnp.where(is_second, end, middle)


class Seen(NamedTuple):
    """The largest of each of these over the steps so far.

    Attributes:
        bounds: minus the least u anywhere, and the largest.
        ringing: the error of a step that may still ring at an output.
        cell_peclet: as in `Solution`.
        may_grow: whether there is an instability.
        regrows: whether it comes after u has faded.
        makes_patterns: whether it could make ones that fixed elements would not even show.
        hides_waves: whether a part at rest could carry waves that the step would not follow.
    """

    bounds: Float[Array, "2 part lane"]
    ringing: ByPart
    cell_peclet: ByLane
    may_grow: Flags
    regrows: Flags
    makes_patterns: Flags
    hides_waves: Flags

    @property
    def peak(self) -> ByPart:
        return self.bounds.max(0)


class StepRecord(NamedTuple):
    """What a march has done.

    Attributes:
        taken: the number of its steps.
        rejected: that of the steps which were tried in vain.
        holder: the step that holds each output time, or −1.
        tails: each element's estimated error, as a multiple of what is allowed.
        seen: what it has met.
        hurried: whether it ran short of steps.
        status: OK, or why it stopped early.
        reached: the time at which it stopped.
        watch: what it has seen of the crossings, if any are asked for.
    """

    taken: Int[Array, " lane"]
    rejected: Int[Array, " lane"]
    holder: Int[Array, "time lane"]
    tails: Float[Array, "element lane"]
    seen: Seen
    hurried: Flags
    status: Int[Array, " lane"]
    reached: ByLane
    watch: Watch | None


class _Progress(NamedTuple):
    going: Flags
    span: Int[Array, " lane"]
    share: ByLane
    state: State
    last: LastStep
    controller: Controller
    travelled: ByPart  # the sum of the steps' motions
    steps: Steps
    kept: Float[Array, "lane row level output"]
    place: Float[Array, "time lane"]  # of each output, within its step
    recent_tails: Array  # since the last output
    record: StepRecord


class _Judgement(NamedTuple):
    """`excess` is a step's error over what is allowed, or NaN if the step is unsound."""

    error: ByPart
    excess: ByLane
    motion: ByPart
    tails: Float[Array, "element lane"]
    seen: Seen


class _Replayed(NamedTuple):
    """A state, with the root and the size of the step that led to it, as in `LastStep`."""

    state: State
    root: Root
    size: ByLane


def _bounds(u: Array, parts: int) -> Array:
    by_part = u.reshape(parts, -1, u.shape[-1])
    return jnp.stack([-by_part.min(1), by_part.max(1)])


def longest_lag(request: ToleranceRequest) -> ByLane:
    """Return that of the modes of a request that keeps or resumes a state."""
    resume = request.resume
    return lax.stop_gradient(REACH * request.model.t_final if resume is None else resume.longest)


def _resolution(request: ToleranceRequest) -> Resolution:
    """Choose the memory's modes, whose number sets much of the cost of a step."""
    resolution = Resolution(smallest_step(), spacing=0.37, thinned_below=1e-10)
    # The small rung may give up, so it can do with fewer. The check sees what they miss.
    if request.rung.is_small and not request.model.has_initial_rate:
        resolution = Resolution(smallest_step() ** 0.6, spacing=0.42, thinned_below=1e-6)
    if request.goes_on:  # both marches take over the same modes, so none may be thinned
        return Resolution(_NEAREST_IN_A_STATE * resolution.nearest, resolution.spacing)
    return resolution


def _idle(share: ByLane) -> tuple[ByLane, ByLane]:
    """Return a step for a lane that is done, so short that it keeps no other lane waiting."""
    length = epsilon() ** _IDLE
    start = jnp.maximum(share - length, 0.0)
    return start, start + length


def _status(step: Step, stuck: Flags, peak: ByPart) -> Array:
    """Say why a march must stop, if it is `stuck` on a step that cannot be shortened."""
    overflowed = peak.max(0) > jnp.finfo(peak.dtype).max ** 0.5
    has_finite_data = (step.outcome.failed > 0) | all_finite(step.levels, (0, 1))
    return first_fault(
        [
            (step.outcome.extremes.minus_diffusion >= 0, Status.BAD_DIFFUSION),
            (stuck & has_finite_data & ~overflowed, Status.NOT_CONVERGED),
            (stuck, Status.NOT_FINITE),
        ]
    )


class March:
    """The coarse or the fine march on one grid in space. Only for a replay is `fine` known."""

    def __init__(
        self, grid: Discretisation, timeline: Timeline, precision: ByLane, fine: bool | Array
    ) -> None:
        self._request = request = grid.request
        self._lanes = len(precision)
        self._timeline, self._fine, self._is_small = timeline, fine, request.rung.is_small
        self._space = space = grid.space(self._lanes, fine=fine)
        self._reader, self.readout = space.reader(request.points), Readout(request, space)
        self._may_kink, self._interrupt = may_jump(request.model), request.interrupt

        resolution = _resolution(request)
        longest = lax.stop_gradient(timeline.horizon)
        if request.goes_on:
            longest = longest_lag(request)
        self._least_step = resolution.nearest * longest
        if not request.goes_on:  # modes halfway between the others err in the opposite direction
            longest *= jnp.where(fine, 1.0, math.exp(resolution.spacing / 2))
        precision = precision * jnp.where(fine, _FINE_ITERATION, _COARSE_ITERATION)
        iteration = Iteration(
            "auto",
            jnp.maximum(precision, epsilon() ** TIGHTEST_ITERATION),
            # No later rung could make up for a derivative whose iteration fails.
            may_sweep=not self._is_small or fine is True,
            may_damp=not self._is_small,
            may_shorten=jnp.logical_not(fine),
        )
        medium = Medium(request.model, space.sites)
        self._scheme = Collocation(
            TABLEAU, space, medium, longest, resolution, iteration, self.readout.outlets
        )

        self._first, at_start = self._scheme.init(), space.initial_at(request.points)
        if request.resume is not None:
            self._first, is_later = self._resumed(request.resume), request.start > 0
            at_start = jnp.where(is_later, self._reader(self._first.u[None])[0], at_start)
            self.readout.resume(is_later, self._first.u, self._first.passed)
        self._initial = jnp.concatenate([at_start, *self.readout.initial()])
        self._crossings = self.readout.crossings(TABLEAU.levels, request.tolerance.rtol)

    def run(
        self, goal: Goal, roughness: Roughness | None, jumps: bool, steps: Steps, wanted: Flags
    ) -> tuple[Array, Steps, StepRecord, State]:
        """Return u at the outputs, and the last state.

        The fine march halves `steps`, and the coarse one fills them.

        `jumps` is whether any break may be a jump, and not only a kink.
        """
        space, timeline, lanes = self._space, self._timeline, self._lanes
        zero, count, no = jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool)
        by_part, times = jnp.zeros((space.parts, lanes)), (len(timeline.output_share), lanes)
        tails = jnp.zeros_like(space.tails(space.initial[None])[0, 0])
        first = _FIRST_STEP * self._wait(count, zero)
        seen = Seen(_bounds(self._first.u, space.parts), by_part, zero, no, no, no, no)
        holder = jnp.full(times, -1, jnp.int32)
        watch = None if self._crossings is None else self._crossings.start(lanes)
        start = _Progress(
            going=wanted & jnp.isfinite(first),
            span=count,
            share=zero,
            state=self._first,
            last=LastStep.none(space.initial),
            controller=Controller.first(first, space.parts),
            travelled=by_part,
            steps=steps,
            kept=jnp.zeros((lanes, times[0] + 1, len(TABLEAU.levels), len(self._initial))),
            place=jnp.zeros(times),
            recent_tails=tails,
            record=StepRecord(count, count, holder, tails, seen, no, count, zero, watch),
        )
        end = lax.while_loop(
            lambda now: now.going.any() & may_go_on(self._interrupt, now.record.taken[0]),
            lambda now: self._attempt(now, goal, roughness, jumps),
            start,
        )
        holder, watch = end.record.holder, end.record.watch
        u = read(held_levels(end.kept, holder), holder, end.place, self._initial)
        if self._crossings is not None and watch is not None:
            u = u.at[:, self.readout.columns.crossings].set(
                self._crossings.times(watch, self._request.start)
            )
        return u, end.steps, end.record, end.state

    @property
    def _last_time(self) -> ByLane:
        return jnp.asarray(self._request.ts).max(0)

    def _resumed(self, saved: SavedState) -> State:
        snapshot, of_step, seen, passed = saved.carried
        u, modes = self._space.restored(snapshot)
        past = self._scheme.convolution.packed(modes, of_step, saved.t)
        u = jnp.where(saved.t == 0, self._space.initial, u)
        return State(u, past, *spread((seen, passed), self._lanes))

    def carried(self, state: State | None = None) -> Carried | None:
        """Return what a state comes to, if the request keeps one. The default gives the shapes."""
        if not self._request.keep_state:
            return None
        u, past, seen, passed = self._first if state is None else state
        modes, of_step = self._scheme.convolution.unpacked(past, self._last_time)
        return spread(Carried(self._space.snapshot(u, modes), of_step, seen, passed), self._lanes)

    def probes(self, state: State) -> Float[Array, "part point lane"]:
        """Return u all over a state, to check it. At t = 0 the initial data stands for it."""
        space = self._space
        values = space.reader(space.everywhere())(state.u[None]).reshape(
            space.parts, -1, self._lanes
        )
        return jnp.where(self._last_time > 0, values, 0.0)

    def replay(self, steps: Steps, holder: Int[Array, "time lane"]) -> tuple[Array, Carried | None]:
        """Return u as the fine march did. It is differentiable, with the steps held as shares.

        `holder` has the steps of the output times, and then those of the crossings.
        """
        timeline, lanes, rows = self._timeline, self._lanes, len(holder) + 1
        count = holder.max(0) + 1
        is_last = steps.ends == 1
        spans = (jnp.cumsum(is_last, 1) - is_last).T if timeline.has_breaks else None

        def advance(
            index: Array, now: _Replayed, after: _Replayed | None
        ) -> tuple[_Replayed, Array, Array]:
            own = jnp.clip(index, 0, jnp.maximum(count - 1, 0))
            start, end = steps.half(own)
            # A lane that is done holds still. Its idle step must not fail, or NaN would flow back.
            idle = end - jnp.minimum((end - start) / 8, epsilon() ** _IDLE)
            start = jnp.where(index < count, start, idle)
            t, size = timeline.stages(own if spans is None else take(spans, own // 2), start, end)
            fixed = lax.stop_gradient(size)
            guess = LastStep.of(now.root.z, now.size).guess(fixed) if after is None else after.root
            step = self._scheme.step(now.state, t, size, guess)
            holds = (holder == index).any(0)
            values = self._at_outputs(step, holds.any())
            # Rows add up, so a lane with no output in this step writes to one that is never read.
            row = jnp.arange(lanes) * rows + jnp.where(holds, (holder < index).sum(0), rows - 1)
            root = lax.stop_gradient(Root(step.rise, step.levels[1:]))
            state = step.state(index < count)
            return _Replayed(state, root, jnp.where(end == 1, 0.0, fixed)), row, values

        nothing = LastStep.none(self._space.initial)
        first = _Replayed(self._first, Root(*[nothing.changes] * 2), nothing.size)
        kept, last = accumulate(advance, count.max(), first, lanes * rows)
        levels = held_levels(kept.reshape(lanes, rows, *kept.shape[1:]), holder)
        times, own = len(timeline.output_share), jnp.maximum(holder, 0)
        start, end = steps.half(own)
        place = (timeline.output_share - start[:times]) / (end - start)[:times]
        u = read(levels[:, :times], holder[:times], place, self._initial)
        if self._crossings is None:
            return u, self.carried(last.state)
        columns = self.readout.columns.crossings
        signals = levels[:, times + np.arange(len(columns)), :, columns].transpose(2, 0, 1)
        knot, length = timeline.span(own if spans is None else take(spans, own // 2))
        step = ((knot + start * length)[times:], ((end - start) * length)[times:])
        found = self._crossings.time_in(holder[times:], self._crossings.excess(signals), *step)
        return u.at[:, columns].set(found), self.carried(last.state)

    def _at_outputs(self, step: Step, needed: Array) -> Float[Array, "lane level output"]:
        """Return the outputs at a step's levels, or zeros if no lane needs them."""

        def outputs() -> Array:
            quantities = self.readout(None, step.levels, step.outflows)
            return lanes_first(jnp.concatenate([self._reader(step.levels), *quantities], 1))

        zeros = jnp.zeros((self._lanes, len(step.levels), len(self._initial)))
        return only_if(needed, outputs, zeros)

    def _wait(self, span: Array, share: ByLane) -> ByLane:
        """Return the time to the next output, or to the last at which a crossing may come."""
        wait, (knot, length) = self._timeline.wait(span, share), self._timeline.span(span)
        if self._crossings is None or self._request.keep_state:
            return wait
        return jnp.minimum(wait, self._timeline.horizon - knot - share * length)

    def _next_end(self, now: _Progress, roughness: Roughness | None) -> tuple[Array, Flags, Flags]:
        """Return where the next coarse attempt ends, whether it is forced, and if by haste."""
        timeline, room = self._timeline, now.steps.ends.shape[1]
        knot, length = timeline.span(now.span)
        t = knot + now.share * length
        # Each span that is left needs two steps.
        spare = room - now.record.taken - 2 * (timeline.breaks.found + 1 - now.span)
        even = jnp.where(spare < _RESERVE * room, (timeline.horizon - t) / jnp.maximum(spare, 1), 0)
        least = jnp.maximum(self._least_step, _SHORTEST * epsilon() * now.share * length)
        wanted = now.controller.size
        if roughness is not None:
            wanted = jnp.minimum(wanted, over_lanes(Roughness.longest_step, roughness, t))
        share = jnp.maximum(wanted, jnp.maximum(least, even)) / length
        # Two equal steps are better than a long one and a sliver.
        left = 1 - now.share
        halved = jnp.where(wanted > even, jnp.minimum(share, left / 2), share)
        end = jnp.where(share >= left, 1.0, now.share + halved)
        return end, ~(wanted > jnp.maximum(least, even)), wanted <= even

    def _judge(
        self, now: _Progress, step: Step, t: Times, size: ByLane, goal: Goal, jumps: bool
    ) -> _Judgement:
        timeline, parts, peak = self._timeline, self._space.parts, now.record.seen.peak
        medium, extremes = self._scheme.medium, step.outcome.extremes
        spectrum = step.spectrum or self._space.spectrum(
            step.stages.matrices, step.stages.last_shift, medium.steepness(t)
        )
        damped = damping(spectrum.angle, medium.steepness_by_part(t))
        steps = self._wait(now.span, now.share) / size
        if self._crossings is not None and now.record.watch is not None:
            signals = self.readout.watched(None, step.levels, step.outflows)
            steps = jnp.minimum(steps, self._crossings.steps_away(now.record.watch, signals))
        reach = Reach(damped, jnp.maximum(steps, 1.0))
        bounds, motion = _bounds(step.levels[-1], parts), largest_by_part(step.rise, parts)
        tolerance = StepTolerance(goal, reach, bounds.max(0), peak)

        error, kink = now.last.errors(step.rise, size, parts)
        has_kink = now.controller.is_sudden(error, size, now.last) & self._may_kink
        at_rest = (now.travelled + motion <= tolerance.noise * (now.record.taken + 1)).any(0)
        knot, length = timeline.span(now.span)
        since_jump = now.share * length + (0.0 if jumps else knot - timeline.knots[0])
        excess = jnp.maximum(
            tolerance.in_time(error, jnp.where(has_kink, kink, 0.0), motion, now.last.size == 0),
            tolerance.in_derivatives(size, since_jump, timeline.horizon, at_rest),
        )
        # A step that is too long for a growing mode damps it, and no estimate sees that.
        excess = jnp.where(jnp.isfinite(excess) & ~spectrum.outgrown, excess, jnp.nan)

        tails = tolerance.in_space(self._space.tails(step.levels[-1:])[0])
        # The square of how many fit in an element, where the reaction balances diffusion.
        wavenumbers = spectrum.fastest * step.outcome.shift / -extremes.minus_diffusion
        wavenumbers *= sum(jnp.diff(edges, axis=0).max(0) ** 2 for edges in self._space.edges)
        seen = Seen(
            bounds=bounds,
            ringing=_GUARD * reach.of_a_wave * error,
            cell_peclet=extremes.cell_peclet,
            may_grow=extremes.growth_rate > 0,
            regrows=(extremes.growth_rate > 0) & (bounds.max(0) < _FADED * peak).any(0),
            makes_patterns=(extremes.growth_rate > 0) & (wavenumbers > LAYERS_IN_A_FIXED_ONE**2),
            hides_waves=at_rest & (damped < RINGING).any(0) & (spectrum.fastest > _FOLLOWED),
        )
        return _Judgement(error, excess, motion, tails, seen)

    def _attempt(
        self, now: _Progress, goal: Goal, roughness: Roughness | None, jumps: bool
    ) -> _Progress:
        """Try one step in every lane. The fine march must take each half that it is given."""
        timeline, fine, lane = self._timeline, jnp.asarray(self._fine), np.arange(self._lanes)
        going, span, share, before = now.going, now.span, now.share, now.record
        end, forced, hurried = self._next_end(now, roughness)
        end, forced = jnp.where(fine, now.steps.half(before.taken)[1], end), forced | fine
        t, size = timeline.stages(span, *where_lanes(going, (share, end), _idle(share)))
        step = self._scheme.step(now.state, t, size, now.last.guess(size))
        error, excess, motion, tails, seen = self._judge(now, step, t, size, goal, jumps)
        accepted = going & ((excess <= 1) | (forced & ~jnp.isnan(excess)))

        # Keep what the outputs need. The check reads them as if a break were off by a rounding.
        pending, remaining = timeline.later(span, share), timeline.later(span, end)
        reached = accepted & pending & ~remaining
        knot, length = timeline.span(span)
        doubt = jnp.where(fine, 0.0, rounding_of(knot) / length)
        place = (timeline.output_share - doubt - share) / (end - share)
        values = self._at_outputs(step, reached.any())

        watch, unfinished = before.watch, remaining.any(0)
        if self._crossings is not None and watch is not None:
            signals = self.readout.watched(None, step.levels, step.outflows)
            begun = knot + share * length
            watch = self._crossings.after(watch, signals, before.taken, begun, size, accepted)
            is_last = (span >= timeline.breaks.found) & (end == 1)
            unfinished |= self._crossings.is_open(watch).any(0) & ~is_last

        taken, room = before.taken + accepted, now.steps.ends.shape[1]
        entry = jnp.where(accepted & ~fine, before.taken, room)  # a write past the end is dropped
        # The small rung gives up rather than force a step, since a later one can take shorter ones.
        gives_up = going & forced & (excess > 1) & self._is_small
        out_of_steps = ~fine & ((taken >= room) | gives_up)
        recent_tails = now.recent_tails + jnp.where(accepted, tails, 0.0)
        status = _status(step, forced & ~accepted, before.seen.peak)
        record = StepRecord(
            taken=taken,
            rejected=before.rejected + (going & ~accepted),
            holder=jnp.where(reached, before.taken, before.holder),
            tails=jnp.maximum(before.tails, recent_tails),
            seen=where_lanes(accepted, jax.tree.map(jnp.maximum, before.seen, seen), before.seen),
            hurried=before.hurried | (going & ~fine & hurried & (excess > 1)) | out_of_steps,
            status=jnp.where(going, status, before.status),
            reached=jnp.where(accepted, t[-1], before.reached),
            watch=watch,
        )

        going &= (record.status == Status.OK.value) & ~out_of_steps
        going &= ~accepted | unfinished
        ends_span, state = going & (end == 1), step.state(accepted)
        travelled = now.travelled + jnp.where(accepted, motion, 0.0)
        # An instability that feeds on rounding errors must find different ones in the check.
        nudge = jnp.where(
            accepted & ~fine & (travelled > 0), epsilon() * (2 - 4 * (taken % 2)), 0.0
        )
        is_first, last = now.last.size == 0, LastStep.of(step.rise, jnp.where(end == 1, 0.0, size))
        return _Progress(
            going=going,
            span=span + (accepted & ends_span),
            share=jnp.where(accepted, jnp.where(ends_span, 0.0, end), share),
            state=state._replace(u=state.u * (1 + by_node(nudge, len(state.u)))),
            last=where_lanes(accepted, last, now.last),
            controller=now.controller.after(size, error, excess, is_first, accepted, ends_span),
            travelled=travelled,
            steps=Steps(now.steps.ends.at[lane, entry].set(end, mode="drop", unique_indices=True)),
            kept=now.kept.at[lane, (~pending).sum(0)].set(values, unique_indices=True),
            place=jnp.where(reached, place, now.place),
            recent_tails=jnp.where(reached.any(0), 0.0, recent_tails),
            record=record,
        )
