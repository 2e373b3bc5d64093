"""Move the elements and tighten the steps until a coarse and a fine march agree."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._features.breaks import Breaks
from ..._jax.tracing import epsilon
from ..._model.status import Status
from ..._space.elements.placement import Layout, even_tail, next_layout
from ..._space.grids import Elements
from ..coverage import misses_a_feature
from ..remedy import Remedy
from ..request import Request, Tolerance
from ..survey import MOST_BREAKS, Survey
from .coarse import Coarse, coarse_march, no_march
from .fine import fine_march
from .setting import Goal, Setting
from .timeline import Steps, Timeline

MOST_STEPS = 50_000  # of the coarse march, and more where there are many switches
_STEPS_A_SWITCH = 16

# A pilot is a loose coarse march, which finds the size of the result and moves the elements.
_PILOT_RTOL = 1e-4
_MOST_PILOTS, _WORTH_MOVING = 5, 30.0

_FIRST_STRICTNESS = 1.0
_MOST_ROUNDS, _MOST_STALLS = 7, 2
_AIM = 0.4  # of the tolerance, when tightening
_MOST_TIGHTENING, _LEAST_TIGHTENING = 300.0, 2.0
_PROGRESS = 2.0  # the factor by which a round must cut the error not to count as a stall
_TIGHTEST = 0.75  # no rtol below this power of the rounding unit is aimed at
_NEGLIGIBLE_TAIL = 1e-3
_ROUNDING = 16  # roundings of the result that no difference may hide


class Plan(NamedTuple):
    """All that the fine march needs to run again."""

    times: Breaks
    places: Breaks
    layout: Layout
    steps: Steps
    precision: Array


class Found(NamedTuple):
    u: Array
    error: Array
    status: Array
    remedy: Array
    cell_peclet: Array
    plan: Plan


class _Round(NamedTuple):
    pilots: Array
    rounds: Array  # those with a fine march
    stalls: Array
    failures: Array
    is_pilot: Array
    done: Array
    scale: Array
    strictness: Array
    layout: Layout
    coarse: Coarse
    precision: Array
    u: Array
    error: Array


def horizon_of(request: Request) -> Array:
    """Nothing after the last output matters."""
    assert request.ts is not None
    last = request.ts.max()
    return jnp.where(last > 0, last, request.equation.t_final)


def _shortest_wait(timeline: Timeline) -> Array:
    waits = timeline.output_share * timeline.lengths[timeline.output_span]
    return jnp.where(waits > 0, waits, timeline.knots[-1]).min()


def search(request: Request, valid: Array) -> Found:
    """Solve a request without a lane axis. Unless it is `valid`, nothing is marched."""
    assert request.tolerance is not None
    assert request.ts is not None
    asked = request.tolerance
    rtol = jnp.maximum(asked.rtol, epsilon() ** _TIGHTEST)
    survey = Survey(request, horizon_of(request))
    switches, jumps = survey.in_t.how_many(), survey.in_t.how_many(only_jumps=True) > 0
    times, places = survey.times(MOST_BREAKS + switches), survey.places(survey.elements - 1)
    roughness = survey.roughness_in_t(times, rtol)
    shortest = jnp.minimum(_shortest_wait(Timeline(times, request.ts)), roughness.reach.min())
    most_steps = MOST_STEPS + _STEPS_A_SWITCH * switches
    layout = survey.first_layout(places, rtol, shortest)
    if isinstance(request.grid, Elements) and request.grid.edges is not None:
        # Both marches would pass over a thin layer alike.
        places = places._replace(overflowed=misses_a_feature(request, survey.edges(places, layout)))
    overflowed = times.overflowed | places.overflowed

    def play(last: _Round) -> _Round:
        begun = last.pilots > 0
        moved = next_layout(last.layout, places, last.coarse.tails + _NEGLIGIBLE_TAIL)
        layout = jax.tree.map(lambda new, old: jnp.where(begun, new, old), moved, last.layout)
        edges = survey.edges(places, layout)
        may_grow = ~jnp.isfinite(last.scale) | (last.coarse.extremes.growth_rate > 0)
        goal = Goal(rtol, asked.atol, last.scale, may_grow)
        loose = jnp.maximum(_PILOT_RTOL / rtol, last.strictness)
        strictness = jnp.where(last.is_pilot, loose, last.strictness)
        share_returned = jnp.fmin(last.scale / last.coarse.peak, 1.0)
        precision = strictness * rtol * share_returned
        setting = Setting(request, times, edges, precision, fine=False)
        coarse = coarse_march(setting, roughness, goal, strictness, most_steps, jumps)

        failed = coarse.status != Status.OK.value
        is_pilot = last.is_pilot & ~coarse.hurried
        steps = coarse.steps._replace(taken=jnp.where(is_pilot | failed, 0, coarse.steps.taken))
        u = fine_march(Setting(request, times, edges, precision, fine=True), steps)
        failed |= ~is_pilot & ~jnp.isfinite(u).all()
        checked = ~is_pilot & ~failed
        scale = abs(jnp.where(checked, u, coarse.u)).max()
        difference = abs(u - coarse.u).max() + _ROUNDING * epsilon() * scale
        error = jnp.where(checked, difference, jnp.inf)

        # The tails were measured against the last guess of the scale.
        allowed = goal._replace(scale=scale).error
        tails = coarse.tails * jnp.fmax(goal.while_at(coarse.peak) / allowed, 1.0)
        tails = jnp.where(jnp.isfinite(tails).all() & ~failed, tails, coarse.tails)
        uneven = (tails.max() > 1) & (tails.max() > _WORTH_MOVING * even_tail(tails))
        tightening = jnp.clip(error / (_AIM * allowed), _LEAST_TIGHTENING, _MOST_TIGHTENING)
        tightening = jnp.where(is_pilot & ~failed, 1.0, tightening)
        stalls = last.stalls + (checked & ~(error < last.error / _PROGRESS))
        failures, rounds = last.failures + failed, last.rounds + checked
        too_long = coarse.steps.taken * tightening**0.2 > most_steps
        hopeless = overflowed | coarse.hurried | too_long | (stalls >= _MOST_STALLS)
        met = error <= allowed
        done = checked & (met | hopeless | (rounds >= _MOST_ROUNDS))
        # Too wide an element can make a nonlinear problem blow up, so try once more.
        done |= failed & ((failures > 1) | (setting.space.reaction is None))
        return _Round(
            pilots=last.pilots + 1,
            rounds=rounds,
            stalls=stalls,
            failures=failures,
            is_pilot=is_pilot & uneven & (last.pilots + 1 < _MOST_PILOTS),
            done=done,
            scale=jnp.where(failed, last.scale, scale),
            strictness=last.strictness / tightening,
            layout=layout,
            coarse=coarse._replace(tails=tails),
            precision=precision,
            u=u,
            error=error,
        )

    none, infinity = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    blank = no_march(*request.output_shape, survey.elements, most_steps)
    first = _Round(
        pilots=none,
        rounds=none,
        stalls=none,
        failures=none,
        is_pilot=jnp.ones((), bool),
        done=~valid,
        scale=infinity,
        strictness=jnp.full((), _FIRST_STRICTNESS, float),
        layout=layout,
        coarse=blank,
        precision=rtol,
        u=blank.u,
        error=infinity,
    )
    end = lax.while_loop(lambda state: ~state.done, play, first)
    status, remedy = _judge(end, asked, times, places)
    steps = end.coarse.steps._replace(
        taken=jnp.where(jnp.isfinite(end.error), end.coarse.steps.taken, 0)
    )
    plan = Plan(times, places, end.layout, steps, end.precision)
    return Found(end.u, end.error, status, remedy, end.coarse.extremes.cell_peclet, plan)


def _judge(end: _Round, asked: Tolerance, times: Breaks, places: Breaks) -> tuple[Array, Array]:
    coarse, allowed = end.coarse, asked.atol + asked.rtol * end.scale
    missed = (end.error > allowed) | coarse.hurried | times.overflowed | places.overflowed
    status = jnp.select(
        [coarse.status != Status.OK.value, ~jnp.isfinite(end.error), missed],
        [coarse.status, Status.NOT_CONVERGED.value, Status.INACCURATE.value],
        Status.OK.value,
    )
    at_rounding = end.error < epsilon() ** 0.6 * coarse.peak
    causes = {
        Remedy.FEWER_BREAKS: times.overflowed,
        Remedy.MORE_ELEMENTS: places.overflowed | (status == Status.NOT_CONVERGED.value),
        Remedy.FEWER_STEPS: coarse.hurried | (coarse.steps.taken > len(coarse.steps.end) / 3),
        Remedy.ABSOLUTE_TOLERANCE: at_rounding & (end.scale < 1e-3 * coarse.peak),
        Remedy.LOOSER_TOLERANCE: at_rounding,
    }
    remedy = jnp.select(
        list(causes.values()), [r.value for r in causes], Remedy.MORE_ELEMENTS.value
    )
    remedy = jnp.where(
        (status == Status.INACCURATE.value) | (status == Status.NOT_CONVERGED.value),
        remedy,
        Remedy.NONE.value,
    )
    return status.astype(jnp.int32), remedy.astype(jnp.int32)
