"""The march that chooses the steps, and sees where the elements are too wide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._features.roughness import Roughness
from ..._jax.folds import all_finite, extent, largest_of, least_of, total_of
from ..._jax.hints import one_kernel
from ..._jax.shapes import Float
from ..._jax.tracing import epsilon
from ..._methods.collocation import FRACTIONS, State, Step
from ..._methods.control import Controller
from ..._methods.mesh import smallest_step
from ..._methods.progress import largest_by_part
from ..._model.status import Status
from ..._space.elements.matrix import ElementMatrix
from ..._space.space import Extremes
from ..verdict import first_fault
from .allowance import Allowance, Goal, weight_as_a_wave
from .setting import Setting
from .timeline import Steps

_FIRST_STEP = 1e-4  # of the time to the first output
_SHORTEST = 64  # roundings of the time since the last break
_MOST_GROWTH = 0.7  # of a step's shift
_RESERVE = 0.1  # of the steps: the last ones are spread evenly, to reach every output


class Coarse(NamedTuple):
    """What a coarse march found.

    Attributes:
        u: the values.
        steps: the steps that it took.
        tails: each element's estimated error, as a multiple of the goal.
        span_of_u: the least and the largest u anywhere.
        extremes: those of the operator.
        status: OK, or why it stopped early.
        hurried: whether it ran short of steps.
    """

    u: Float[Array, "time point"]
    steps: Steps
    tails: Float[Array, " element"]
    span_of_u: Float[Array, "2 part"]
    extremes: Extremes
    status: Array
    hurried: Array

    @property
    def peak(self) -> Array:
        return abs(self.span_of_u).max(0)


class _Progress(NamedTuple):
    span: Array
    share: Array
    state: State
    controller: Controller
    kept: Array
    recent_tails: Array  # since the last output
    found: Coarse


def _span(u: Array, so_far: Array) -> Array:
    least, most = extent(u.reshape(so_far.shape[1], -1), 1)
    return jnp.stack([jnp.minimum(least, so_far[0]), jnp.maximum(most, so_far[1])])


def _next_end(setting: Setting, roughness: Roughness, now: _Progress) -> tuple[Array, Array, Array]:
    """Return the share at which the next attempt ends, whether it is forced, and if by haste."""
    timeline, steps = setting.timeline, now.found.steps
    length, horizon = timeline.lengths[now.span], timeline.knots[-1]
    t = timeline.knots[now.span] + now.share * length
    spare = len(steps.end) - steps.taken - 2 * (timeline.breaks.found + 1 - now.span)
    even = jnp.where(spare < _RESERVE * len(steps.end), (horizon - t) / jnp.maximum(spare, 1), 0.0)
    least = jnp.maximum(smallest_step() * horizon, _SHORTEST * epsilon() * now.share * length)
    wanted = jnp.minimum(now.controller.size, roughness.longest_step(t))
    share = jnp.maximum(wanted, jnp.maximum(least, even)) / length
    # Two equal steps are better than a long one and a sliver.
    left = 1 - now.share
    halved = jnp.where(wanted > even, jnp.minimum(share, left / 2), share)
    end = jnp.where(share >= left, 1.0, now.share + halved)
    return end, ~(wanted > jnp.maximum(least, even)), wanted <= even


def _outgrown(step: Step, parts: int) -> Array:
    """A step that is too long for a growing mode damps it, and no estimate sees that."""
    if parts > 1:
        return (step.outcome.extremes.growth_rate > _MOST_GROWTH * step.outcome.shift)[0]
    assert isinstance(step.linearised.matrices, ElementMatrix)
    return step.linearised.matrices.outgrows(_MOST_GROWTH * step.linearised.last_shift)[0]


@one_kernel  # or XLA would work the excess out again for everything that a step updates
def _decide(excess: Array, outgrown: Array, forced: Array) -> tuple[Array, Array, Array]:
    """Return whether a step is sound, whether it is accepted, and its excess or else NaN."""
    sound = jnp.isfinite(excess) & ~outgrown
    return sound, sound & ((excess <= 1) | forced), jnp.where(sound, excess, jnp.nan)


def _status(step: Step, stuck: Array, earlier_peak: Array) -> Array:
    """Say why a march must stop, if it is `stuck` on a step that cannot be shortened."""
    overflowed = earlier_peak.max() > jnp.finfo(earlier_peak.dtype).max ** 0.5
    has_finite_data = (step.outcome.failed[0] > 0) | all_finite(step.levels)
    return first_fault(
        [
            (step.outcome.extremes.minus_diffusion[0] >= 0, Status.BAD_DIFFUSION),
            (stuck & has_finite_data & ~overflowed, Status.NOT_CONVERGED),
            (stuck, Status.NOT_FINITE),
        ]
    )


def coarse_march(
    setting: Setting, roughness: Roughness, goal: Goal, blank: Coarse, jumps: bool
) -> Coarse:
    """March to the last output, from a `no_march`.

    `jumps` is whether any break may be a jump, and not only a kink.
    """
    timeline, space, most_steps = setting.timeline, setting.space, len(blank.steps.end)
    medium = setting.scheme.medium
    output_span, output_share = timeline.output_span, timeline.output_share
    since_knot = output_share * timeline.lengths[output_span]

    def later(span: Array, share: Array) -> Array:
        return (output_span > span) | ((output_span == span) & (output_share > share))

    def wait_for_output(span: Array, share: Array) -> Array:
        waits = timeline.knots[output_span] - timeline.knots[span] + since_knot
        return (
            least_of(jnp.where(later(span, share), waits, jnp.inf)) - share * timeline.lengths[span]
        )

    def attempt(now: _Progress) -> _Progress:
        span, found, controller = now.span, now.found, now.controller
        end, forced, hurried = _next_end(setting, roughness, now)
        t, (size,) = timeline.stages(span, now.share, end)
        step = setting.scheme.step(now.state, t, size[None])
        state, levels, outcome, _ = step

        wait = jnp.maximum(wait_for_output(span, now.share), size)
        lasting: Array | float = 0.0
        if medium.may_oscillate:
            left = jnp.maximum(timeline.knots[-1] - t[0, 0], wait)
            lasting = weight_as_a_wave(medium.steepness(t)[0], wait / size, left / size)
        largest = largest_by_part(levels[-1:], space.parts)[:, 0]
        allowance = Allowance(goal, size / wait, largest, found.peak)
        error, kink = controller.errors(levels, size)
        since_jump = now.share * timeline.lengths[span] + (0.0 if jumps else timeline.knots[span])
        motion = largest_by_part(levels - levels[0], space.parts)[:, 0]
        excess = jnp.maximum(
            allowance.in_time(error, kink, motion, controller.is_first, lasting),
            allowance.in_derivatives(size, since_jump),
        )
        sound, accepted, excess = _decide(excess, _outgrown(step, space.parts), forced)

        pending = later(span, now.share)
        reached = accepted & pending & ~later(span, end)
        row, reached_any = total_of(~pending), largest_of(reached)
        tails = allowance.in_space(space.mesh.tails(levels[-1:])[0, ..., 0])
        recent = now.recent_tails + jnp.where(accepted, tails, 0.0)
        n, steps = found.steps.taken, found.steps
        found = Coarse(
            found.u,
            Steps(
                n + accepted,
                steps.span.at[n].set(span.astype(steps.span.dtype)),
                steps.end.at[n].set(end),
                jnp.where(reached, n, steps.of_output),
            ),
            jnp.maximum(found.tails, recent),
            jnp.where(accepted, _span(levels[-1], found.span_of_u), found.span_of_u),
            jax.tree.map(lambda old, new: jnp.fmax(old, new[0]), found.extremes, outcome.extremes),
            _status(step, forced & ~sound, found.peak),
            found.hurried | (hurried & (excess > 1)),
        )
        ends_span = end == 1
        return _Progress(
            span + (accepted & ends_span),
            jnp.where(accepted, jnp.where(ends_span, 0.0, end), now.share),
            jax.tree.map(lambda new, old: jnp.where(accepted, new, old), state, now.state),
            controller.after(levels, size, error, excess, accepted, ends_span),
            now.kept.at[row].set(setting.at_outputs(levels, reached_any)),
            jnp.where(reached_any, 0.0, recent),
            found,
        )

    def unfinished(now: _Progress) -> Array:
        healthy = (now.found.status == Status.OK.value) & (now.found.steps.taken < most_steps)
        return healthy & largest_of(later(now.span, now.share))

    zero, whole_zero = jnp.zeros(()), jnp.zeros((), int)
    first = _FIRST_STEP * wait_for_output(whole_zero, zero)
    start = _Progress(
        whole_zero,
        zero,
        setting.scheme.init(),
        Controller(first, first, space.initial, zero, jnp.zeros(space.parts), first),
        jnp.zeros((len(output_span) + 1, len(FRACTIONS), len(setting.initial))),
        blank.tails,
        blank._replace(
            span_of_u=_span(space.initial, blank.span_of_u + np.array([[np.inf], [-np.inf]]))
        ),
    )
    end = lax.while_loop(unfinished, attempt, start)
    u = timeline.read(end.kept, end.found.steps, 1, setting.initial)
    return end.found._replace(
        u=u, hurried=end.found.hurried | (end.found.steps.taken >= most_steps)
    )


def no_march(
    times: int, points: int, parts: int, tails: Float[Array, " element"], most_steps: int
) -> Coarse:
    """Return a march that has not begun."""
    steps = Steps(
        jnp.zeros((), int),
        jnp.zeros(most_steps, jnp.int32),
        jnp.ones(most_steps),
        jnp.full(times, -1, int),
    )
    return Coarse(
        jnp.zeros((times, points)),
        steps,
        tails,
        jnp.zeros((2, parts)),
        Extremes(*jnp.full(3, -jnp.inf, float)),
        jnp.zeros((), jnp.int32),
        jnp.zeros((), bool),
    )
