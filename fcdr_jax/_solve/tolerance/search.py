"""Move the elements and tighten the steps until a coarse and a fine march agree."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._features.breaks import Breaks
from ..._features.roughness import is_unbounded
from ..._jax.folds import all_finite, least_of
from ..._jax.tracing import epsilon
from ..._model.status import Status
from ..coverage import covered
from ..placement import Placement
from ..plan import least_rtol
from ..request import Request
from ..solution import Found
from ..survey import MOST_BREAKS, SLOW_CONVERGENCE, Survey, horizon_of
from .allowance import Goal, rounding_across_parts
from .coarse import Coarse, coarse_march, no_march
from .fine import fine_march
from .judgement import judge
from .setting import Setting
from .timeline import Steps, Timeline

MOST_STEPS = 50_000  # of the coarse march, and more where there are many switches
_MOST_STEPS_IN_RESERVE = 8_000  # where every member of a batch needs the room, and few use it
_STEPS_A_SWITCH = 16

# A pilot is a loose coarse march, which finds the size of the result and moves the elements.
_PILOT_RTOL = 1e-3
_MOST_PILOTS = 5

_FIRST_STRICTNESS = 1.0
_MOST_ROUNDS, _MOST_STALLS = 7, 2
_AIM = 0.4  # of the tolerance, when tightening
_LEAST_TIGHTENING, _MILD_TIGHTENING, _MOST_TIGHTENING = 2.0, 5.0, 300.0
_PROGRESS = 2.0  # the factor by which a round must cut the error not to count as a stall
_LEAST_ERROR = 16  # roundings of the result that no difference may hide


class Plan(NamedTuple):
    """All that the fine march needs to run again."""

    times: Breaks
    placement: Placement
    steps: Steps
    precision: Array
    span_of_u: Array


class _Round(NamedTuple):
    marches: Array  # coarse ones
    rounds: Array  # those with a fine march
    stalls: Array
    failures: Array
    is_pilot: Array
    done: Array
    scale: Array  # [part], like the error
    strictness: Array
    placement: Placement
    coarse: Coarse
    precision: Array
    u: Array
    error: Array


def _shortest_wait(timeline: Timeline) -> Array:
    waits = timeline.output_share * timeline.lengths[timeline.output_span]
    return least_of(jnp.where(waits > 0, waits, timeline.knots[-1]))


def _tightening(excess: Array, tails: Array, stalled: Array) -> Array:
    """Return by how much to cut the errors in time, after an error of `excess` times the goal."""
    factor = jnp.clip(excess / _AIM, _LEAST_TIGHTENING, _MOST_TIGHTENING)
    factor = jnp.where(stalled, _MOST_TIGHTENING, factor)
    # Shorter steps are no help against an error that the elements can account for.
    return jnp.where(tails.max() > excess, jnp.minimum(factor, _MILD_TIGHTENING), factor)


def search(request: Request, valid: Array) -> Found:
    """Solve a request without a lane axis. Unless it is `valid`, nothing is marched."""
    assert request.tolerance is not None
    assert request.ts is not None
    asked = request.tolerance
    rtol = jnp.maximum(asked.rtol, least_rtol())
    survey = Survey(request, horizon_of(request))
    switches, jumps = sum(survey.in_t.census()), bool(survey.in_t.census(only_jumps=True))
    times, parts = survey.times(MOST_BREAKS + switches), len(request.model.parts)
    roughness = survey.roughness_in_t(times, rtol)
    shortest = jnp.minimum(_shortest_wait(Timeline(times, request.ts)), least_of(roughness.reach))
    most_steps = _MOST_STEPS_IN_RESERVE if len(request.attempts) > 1 else MOST_STEPS
    most_steps += _STEPS_A_SWITCH * switches
    placement = covered(survey, survey.first_placement(rtol, shortest))
    overflowed = times.overflowed | placement.overflowed
    is_slow = is_unbounded(survey.in_t.lines, times) | survey.converges_slowly(placement)
    caution = jnp.where(is_slow, SLOW_CONVERGENCE, 1.0)
    blank = no_march(*request.output_shape, parts, placement.no_tails(), most_steps)

    tiny = jnp.finfo(rtol.dtype).tiny

    def largest(u: Array) -> Array:
        return abs(u).reshape(len(u), parts, -1).max((0, 2))

    def play(last: _Round) -> _Round:
        placed = last.placement.moved(last.coarse.tails, last.marches > 0)
        edges = survey.edges(placed)
        may_grow = ~jnp.isfinite(last.scale) | (last.coarse.extremes.growth_rate > 0)
        loose = jnp.maximum(_PILOT_RTOL / rtol, last.strictness)
        strictness = jnp.where(last.is_pilot, loose, last.strictness)
        goal = Goal(rtol, asked.atol, last.scale, may_grow, strictness)
        share_returned = jnp.fmin(last.scale / last.coarse.peak, 1.0).min()
        precision = strictness * rtol * share_returned
        setting = Setting(request, times, edges, precision, fine=False)
        coarse = coarse_march(setting, roughness, goal, blank, jumps)

        failed = coarse.status != Status.OK.value
        is_pilot = last.is_pilot & ~coarse.hurried
        steps = coarse.steps._replace(taken=jnp.where(is_pilot | failed, 0, coarse.steps.taken))
        u = fine_march(Setting(request, times, edges, precision, fine=True), steps)
        failed |= ~is_pilot & ~all_finite(u)
        checked = ~is_pilot & ~failed
        scale = largest(jnp.where(checked, u, coarse.u))
        difference = caution * largest(u - coarse.u) + _LEAST_ERROR * epsilon() * scale
        error = jnp.where(checked, difference, jnp.inf)

        # The tails were measured against the last guess of the scale.
        allowed = goal._replace(scale=scale).error + rounding_across_parts(scale)
        tails = coarse.tails * jnp.fmax(goal.while_at(coarse.peak) / allowed, 1.0).max()
        tails = jnp.where(jnp.isfinite(tails).all() & ~failed, tails, coarse.tails)
        uneven = placed.is_uneven(tails, 1.0)
        excess, earlier = ((e / (allowed + tiny)).max() for e in (error, last.error))
        stalled = checked & ~(excess < earlier / _PROGRESS)
        tightening = _tightening(excess, tails, stalled)
        tightening = jnp.where(is_pilot & ~failed, 1.0, tightening)
        stalls = last.stalls + stalled
        failures, rounds = last.failures + failed, last.rounds + checked
        too_long = coarse.steps.taken * tightening ** (1 / 5) > most_steps  # by Radau's order
        hopeless = overflowed | coarse.hurried | too_long | (stalls >= _MOST_STALLS)
        met = (error <= allowed).all()
        done = checked & (met | hopeless | (rounds >= _MOST_ROUNDS))
        # Too wide an element can make a nonlinear problem blow up, so try once more.
        done |= failed & ((failures > 1) | (setting.space.reaction is None))
        return _Round(
            marches=last.marches + 1,
            rounds=rounds,
            stalls=stalls,
            failures=failures,
            is_pilot=is_pilot & uneven & (last.marches + 1 < _MOST_PILOTS),
            done=done,
            scale=jnp.where(failed, last.scale, scale),
            strictness=last.strictness / tightening,
            placement=placed,
            coarse=coarse._replace(tails=tails),
            precision=precision,
            u=u,
            error=error,
        )

    none, infinity = jnp.zeros((), int), jnp.full(parts, jnp.inf, float)
    first = _Round(
        marches=none,
        rounds=none,
        stalls=none,
        failures=none,
        is_pilot=jnp.ones((), bool),
        done=~valid,
        scale=infinity,
        strictness=jnp.full((), _FIRST_STRICTNESS, float),
        placement=placement,
        coarse=blank,
        precision=rtol,
        u=blank.u,
        error=infinity,
    )
    end = lax.while_loop(lambda state: ~state.done, play, first)
    status, remedy = judge(end.coarse, end.error, end.scale, survey, times, placement)
    steps = end.coarse.steps._replace(
        taken=jnp.where(jnp.isfinite(end.error).all(), end.coarse.steps.taken, 0)
    )
    plan = Plan(times, end.placement, steps, end.precision, end.coarse.span_of_u)
    # A break without an edge or a level may be passed over by both marches alike.
    error = jnp.where(overflowed, jnp.inf, end.error.max())
    return Found(end.u, error, status, remedy, end.coarse.extremes.cell_peclet, plan)
