"""The march that chooses the steps, and sees where the elements are too wide.

An error that lasts for a step τ reaches an output a time Δ later with a weight of about τ/Δ.
Steps are judged with that weight, so a start that no step could resolve costs only a few.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._features.roughness import Roughness
from ..._jax.tracing import epsilon
from ..._methods.collocation import FRACTIONS, State
from ..._methods.control import Controller, transient_error
from ..._methods.mesh import smallest_step
from ..._model.status import Status
from ..._space.elements.matrix import ElementMatrix
from ..._space.space import Extremes
from .setting import Goal, Setting
from .timeline import Steps

_FIRST_STEP = 1e-4  # of the time to the first output
_WEIGHT_POWER = 0.75  # below 1, because in a closed system errors add up and do not fade
_LOOSEST = 1e-2  # of the largest u so far, however far off the next output is
_ROUNDING = 64  # roundings of u, under which an estimate is noise
_MOST_GROWTH = 0.7  # of a step's shift
_ONSET = 30.0  # growth within a step that only data can cause
_UNSEEN = 1e-3  # of the goal
# A transient that only a derivative has may be missed by this many tolerances, of which the fine
# march leaves a sixteenth. It is smooth, so its errors fade faster than the weight says.
_DERIVATIVE_SLACK, _HIDDEN_POWER = 400.0, 1.25
_FADING = 1e-3  # of rtol times the present u: the least error that is aimed at
_KINK_NOISE = 1e3  # that of an estimate, since a short step's cubic is taken far back
_RESERVE = 0.1  # of the steps: the last ones are spread evenly, to reach every output


class Coarse(NamedTuple):
    """What a coarse march found.

    Attributes:
        u: the values, as [time, point].
        steps: the steps that it took.
        tails: each element's estimated error, as a multiple of the goal.
        span_of_u: the least and the largest u anywhere.
        extremes: those of the operator.
        status: OK, or why it stopped early.
        hurried: whether it ran short of steps.
    """

    u: Array
    steps: Steps
    tails: Array
    span_of_u: Array
    extremes: Extremes
    status: Array
    hurried: Array

    @property
    def peak(self) -> Array:
        return abs(self.span_of_u).max()


class _Progress(NamedTuple):
    span: Array
    share: Array
    state: State
    controller: Controller
    kept: Array
    recent_tails: Array  # since the last output
    found: Coarse


def _span(u: Array, so_far: Array) -> Array:
    return jnp.stack([jnp.minimum(u.min(), so_far[0]), jnp.maximum(u.max(), so_far[1])])


def _next_end(setting: Setting, roughness: Roughness, now: _Progress) -> tuple[Array, Array, Array]:
    """Return the share at which the next attempt ends, whether it is forced, and if by haste."""
    timeline, steps = setting.timeline, now.found.steps
    length, horizon = timeline.lengths[now.span], timeline.knots[-1]
    t = timeline.knots[now.span] + now.share * length
    spare = len(steps.end) - steps.taken - 2 * (timeline.breaks.found + 1 - now.span)
    even = jnp.where(spare < _RESERVE * len(steps.end), (horizon - t) / jnp.maximum(spare, 1), 0.0)
    least = jnp.maximum(smallest_step() * horizon, _ROUNDING * epsilon() * now.share * length)
    wanted = jnp.minimum(now.controller.size, roughness.longest_step(t))
    share = jnp.maximum(wanted, jnp.maximum(least, even)) / length
    # Two equal steps are better than a long one and a sliver.
    left = 1 - now.share
    halved = jnp.where(wanted > even, jnp.minimum(share, left / 2), share)
    end = jnp.where(share >= left, 1.0, now.share + halved)
    return end, wanted <= jnp.maximum(least, even), wanted <= even


def coarse_march(
    setting: Setting,
    roughness: Roughness,
    goal: Goal,
    strictness: Array,
    most_steps: int,
    jumps: bool,
) -> Coarse:
    """March with errors in time of about `strictness` times the goal.

    `jumps` is whether any break may be a jump, and not only a kink.
    """
    timeline, space = setting.timeline, setting.space
    output_span, output_share = timeline.output_span, timeline.output_share
    since_knot = output_share * timeline.lengths[output_span]

    def later(span: Array, share: Array) -> Array:
        return (output_span > span) | ((output_span == span) & (output_share > share))

    def wait_for_output(span: Array, share: Array) -> Array:
        waits = timeline.knots[output_span] - timeline.knots[span] + since_knot
        return jnp.where(later(span, share), waits, jnp.inf).min() - share * timeline.lengths[span]

    def attempt(now: _Progress) -> _Progress:
        span, found, controller = now.span, now.found, now.controller
        end, forced, hurried = _next_end(setting, roughness, now)
        t, (size,) = timeline.stages(span, now.share, end)
        state, levels, outcome, equations = setting.scheme.step(now.state, t, size[None])

        span_of_u = _span(levels[-1], found.span_of_u)
        largest = abs(levels[-1]).max()
        peak = jnp.maximum(found.peak, largest)
        noise = _ROUNDING * epsilon() * largest + jnp.finfo(largest.dtype).tiny / epsilon()
        weight = size / jnp.maximum(wait_for_output(span, now.share), size)
        # If u fades by many decades before it is read, its errors fade with it.
        local = jnp.maximum(goal.while_at(peak), _FADING * goal.rtol * largest)
        allowed = strictness * local / weight**_WEIGHT_POWER
        loosest = _LOOSEST * jnp.maximum(peak, local)
        allowed = jnp.where(controller.is_first, allowed, jnp.minimum(allowed, loosest))
        error, kink = controller.errors(levels, size)
        # Both marches would miss a kink before the first stage alike, and that error never fades.
        kink /= jnp.maximum(strictness * local, _KINK_NOISE * noise)
        excess = jnp.maximum(error / jnp.maximum(allowed, noise), kink)
        # The foot of a Gaussian rises through hundreds of decades, none of which matters.
        onset = (largest > _ONSET * found.peak) & (largest < _UNSEEN * strictness * goal.error)
        excess = jnp.where(onset & ~controller.is_first, jnp.minimum(excess, _UNSEEN), excess)
        # A derivative may relax after a jump that leaves u at rest, so allow for one that does.
        elapsed = now.share * timeline.lengths[span] + jnp.where(jumps, 0.0, timeline.knots[span])
        hidden = transient_error(size, elapsed) * weight**_HIDDEN_POWER
        excess = jnp.maximum(
            excess, hidden / (_DERIVATIVE_SLACK * goal.relative * jnp.maximum(strictness, 1))
        )
        # A step that is too long for a growing mode damps it, and no estimate sees that.
        assert isinstance(equations.matrices, ElementMatrix)
        outgrown = equations.matrices.outgrows(_MOST_GROWTH * outcome.shift)[0]
        sound = jnp.isfinite(excess) & ~outgrown
        accepted = sound & ((excess <= 1) | forced)
        excess = jnp.where(sound, excess, jnp.nan)

        gave_up = (outcome.failed[0] > 0) | (outgrown & jnp.isfinite(largest))
        gave_up &= found.peak < jnp.finfo(peak.dtype).max ** 0.5  # or it has simply overflowed
        status = jnp.where(gave_up, Status.NOT_CONVERGED.value, Status.NOT_FINITE.value)
        status = jnp.where(forced & ~sound, status, Status.OK.value)
        status = jnp.where(
            outcome.extremes.minus_diffusion[0] >= 0, Status.BAD_DIFFUSION.value, status
        )

        pending = later(span, now.share)
        reached = accepted & pending & ~later(span, end)
        row = (~pending).sum()
        tails = weight * space.tails(levels[-1:])[0, :, 0] / jnp.maximum(local, noise)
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
            jnp.where(accepted, span_of_u, found.span_of_u),
            jax.tree.map(lambda old, new: jnp.fmax(old, new[0]), found.extremes, outcome.extremes),
            status.astype(jnp.int32),
            found.hurried | (hurried & (excess > 1)),
        )
        ends_span = end == 1
        return _Progress(
            span + (accepted & ends_span),
            jnp.where(accepted, jnp.where(ends_span, 0.0, end), now.share),
            jax.tree.map(lambda new, old: jnp.where(accepted, new, old), state, now.state),
            controller.after(levels, size, error, excess, accepted, ends_span),
            now.kept.at[row].set(setting.at_outputs(levels, reached.any())),
            jnp.where(reached.any(), 0.0, recent),
            found,
        )

    def unfinished(now: _Progress) -> Array:
        healthy = (now.found.status == Status.OK.value) & (now.found.steps.taken < most_steps)
        return healthy & later(now.span, now.share).any()

    zero, whole_zero = jnp.zeros(()), jnp.zeros((), int)
    blank = no_march(len(output_span), len(setting.initial), len(space.edges) - 1, most_steps)
    first = _FIRST_STEP * wait_for_output(whole_zero, zero)
    start = _Progress(
        whole_zero,
        zero,
        setting.scheme.init(),
        Controller(first, first, space.initial, zero, zero, first),
        jnp.zeros((len(output_span) + 1, len(FRACTIONS), len(setting.initial))),
        blank.tails,
        blank._replace(span_of_u=_span(space.initial, jnp.array([jnp.inf, -jnp.inf]))),
    )
    end = lax.while_loop(unfinished, attempt, start)
    return end.found._replace(u=timeline.read(end.kept, end.found.steps, 1, setting.initial))


def no_march(times: int, points: int, elements: int, most_steps: int) -> Coarse:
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
        jnp.zeros(elements),
        jnp.zeros(2),
        Extremes(*jnp.full(3, -jnp.inf, float)),
        jnp.zeros((), jnp.int32),
        jnp.zeros((), bool),
    )
