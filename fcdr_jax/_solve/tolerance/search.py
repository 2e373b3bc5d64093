"""Move the elements and tighten the method until a solve and its check agree.

One search serves every method and space. A round is one `Trial` of all the lanes that are not
done. The first rounds are pilots: loose and unchecked, they find the size of u and move the
elements. The small rung has neither pilots nor a second round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._features.breaks import Breaks
from ..._jax.lanes import lane_count, over_lanes, spread, where_lanes
from ..._jax.shapes import ByLane, Flags, Float, Int, PyTree
from ..._jax.tracing import epsilon
from ..._methods.control import POWER
from ..._model.status import Status
from ..._space.elements.placement import Placement
from ..a_priori_mesh import features_of_first
from ..readout import Columns
from ..remedy import Remedy
from ..request import ToleranceRequest
from ..solution import Stats, stats_of
from ..state import Carried
from ..verdict import first_fault, for_the_domain
from .discretisation import Discretisation, Start, blank_elements, first_elements
from .ladder import least_rtol
from .laplace import LaplaceSolver
from .radau import RadauSolver, blank_carried
from .trial import Goal, Shortfall, Solver, Trial

_SOLVERS: dict[str, type[Solver]] = {"laplace": LaplaceSolver, "radau": RadauSolver}

_PILOT_RTOL = 1e-3
# These counts bound the work, and leave the error control alone.
_MOST_PILOTS, _MOST_ROUNDS, _MOST_STALLS = 5, 7, 2
_MOST_FAILURES, _MOST_UNRESOLVED_FAILURES = 4, 2
_SAME_TIME = 1e-3  # the share by which the times of two failures may differ
_AIM = 0.4  # of the tolerance, when tightening
_LEAST_TIGHTENING, _MILD_TIGHTENING, _MOST_TIGHTENING = 2.0, 5.0, 300.0
_PROGRESS = 2.0  # the factor by which a round must cut the error not to count as a stall
_SLOW_CONVERGENCE = 10.0  # errors in one difference, where rough data makes two solves err alike
_LARGEST_TAIL = 1e3  # in tolerances, of a coarse solve that resolves u at all
_TINY_QUANTITY = 1e-7  # of its peak
_LEAST_ERROR = 16  # roundings of the result that no difference may hide


class Plan(NamedTuple):
    """All that the fine solve needs to run again."""

    times: Breaks
    placement: Placement | None
    of_method: PyTree


class Found(NamedTuple):
    u: Float[Array, "time output lane"]
    error: ByLane
    status: Int[Array, " lane"]
    remedy: Int[Array, " lane"]
    reached: ByLane
    cell_peclet: ByLane
    stats: Stats
    plan: Plan
    carried: Carried | None


class _Tally(NamedTuple):
    """All the trials so far, and those that were checked, made no progress, or failed."""

    trials: Array
    rounds: Array
    stalls: Array
    failures: Array

    @property
    def has_tried_enough(self) -> Flags:
        return (self.stalls >= _MOST_STALLS) | (self.rounds >= _MOST_ROUNDS)

    def has_failed_enough(self, tails: Array) -> Flags:
        """Elements that do not resolve u get fewer chances, since the next rung has more."""
        is_unresolved = tails.max(0) > _LARGEST_TAIL
        return self.failures >= jnp.where(is_unresolved, _MOST_UNRESOLVED_FAILURES, _MOST_FAILURES)


class _Round(NamedTuple):
    """The last trial and its elements, and what the next one is to aim at."""

    trial: Trial
    placement: Placement | None
    goal: Goal
    is_pilot: Flags
    tally: _Tally
    failed_at: ByLane
    recurs: Flags  # whether it failed at the same time as the one before
    done: Flags


def blank(request: ToleranceRequest) -> Found:
    """Return the shapes of a search's result, without the cost of tracing it."""
    times, plan = _SOLVERS[request.rung.method].blank_plan(request)
    u, zero, code = (
        jnp.zeros((*request.first_lane().output_shape, 1)),
        jnp.zeros(1),
        jnp.zeros(1, jnp.int32),
    )
    plan = Plan(times, blank_elements(request)[0], plan)
    return Found(u, zero, code, code, zero, zero, stats_of(), plan, blank_carried(request))


def replay(request: ToleranceRequest, plan: Plan) -> tuple[Array, Carried | None]:
    """Return the result of a search again, with steps and edges that move with the breaks."""
    grid = Discretisation.of(request, plan.placement)
    return _SOLVERS[request.rung.method].replay(grid, plan.times, plan.of_method)


def search(request: ToleranceRequest, wanted: Flags) -> Found:
    """Solve the wanted lanes on the request's first rung."""
    lanes, parts = lane_count((request, wanted)), len(request.model.parts)
    rtol, atol = jnp.maximum(request.tolerance.rtol, least_rtol()), request.tolerance.atol
    solver = _SOLVERS[request.rung.method](request, rtol)
    start = first_elements(request, rtol, solver.shortest)
    wanted, unknown = spread(wanted, lanes), jnp.full((parts, 1), jnp.inf, float)
    goal = Goal(rtol, atol, unknown, jnp.ones(1), rtol, jnp.zeros(1, bool))

    recurs = jnp.zeros(1, bool)
    if start.placement is None:  # the small rung
        wanted &= ~start.lacks_edges & ~solver.lacks_breaks
        grid, placement = Discretisation.of(request, None), None
        trial = _cautious(solver.trial(grid, goal, wanted, wanted), grid, goal, solver, start)
        # On elements that barely suffice, two solves may agree at a few outputs by chance.
        is_resolved = trial.tails.max(0) <= _LARGEST_TAIL
        trial = trial._replace(error=jnp.where(is_resolved, trial.error, jnp.inf))
    else:
        none = jnp.zeros(1, int)
        nothing = Trial.blank(
            request,
            blank_elements(request)[1],
            solver.blank_plan(request)[1],
            blank_carried(request),
        )
        tally, never = _Tally(*[none] * 4), jnp.full(1, jnp.nan, float)
        first = _Round(nothing, start.placement, goal, none == 0, tally, never, recurs, ~wanted)
        trial, placement, *_, recurs, _ = lax.while_loop(
            lambda last: ~last.done.all(),
            lambda last: where_lanes(last.done, last, _play(request, solver, start, last)),
            spread(first, lanes),
        )

    error, status, remedy = _judge(request, solver, start, trial, recurs)
    work = {"steps" if request.rung.method == "radau" else "contour_points": trial.work}
    stats = stats_of(
        elements=features_of_first(request).all_elements, rejected=trial.rejected, **work
    )
    plan = Plan(solver.times, placement, trial.plan)
    return Found(
        trial.u, error, status, remedy, trial.reached, trial.cell_peclet, stats, plan, trial.carried
    )


def _cautious(
    trial: Trial, grid: Discretisation, goal: Goal, solver: Solver, start: Start
) -> Trial:
    """Add the errors that a solve and its check may share."""
    caution = jnp.where(solver.converges_slowly | start.converges_slowly, _SLOW_CONVERGENCE, 1.0)
    columns = Columns(grid.request)
    if grid.request.model.observables:
        is_undefined = columns.are_undefined(trial.u, jnp.asarray(grid.request.ts))
        is_undefined &= trial.status == Status.OK.value
        trial = trial._replace(
            status=jnp.where(is_undefined, Status.NOT_FINITE.value, trial.status)
        )
    sizes = columns.sizes(trial.u)
    trial = trial._replace(error=caution * trial.error + _LEAST_ERROR * epsilon() * sizes)
    if not grid.averaged:
        return trial
    sizes += goal.atol / goal.rtol
    shares = jnp.nan_to_num(grid.oscillation(solver.times, solver.shortest, sizes))
    return trial._replace(
        error=trial.error + shares.max(0) * sizes,
        tails=trial.tails + jnp.minimum(shares, 1) / goal.rtol,
    )


def _play(request: ToleranceRequest, solver: Solver, start: Start, last: _Round) -> _Round:
    """Move the elements, make a trial, and decide whether and how to make another."""
    tally, is_first = last.tally, last.tally.trials == 0
    placement = over_lanes(Placement.moved, last.placement, last.trial.tails, ~is_first)
    loosening = jnp.maximum(jnp.where(last.is_pilot, _PILOT_RTOL / last.goal.rtol, 1.0), 1.0)
    goal = last.goal._replace(
        strictness=loosening * last.goal.strictness, precision=loosening * last.goal.precision
    )
    grid = Discretisation.of(request, placement)
    trial = solver.trial(grid, goal, ~last.done, ~last.is_pilot)
    trial = _cautious(trial, grid, goal, solver, start)
    # A pilot that ran out of steps was checked after all, since a tighter trial would run out too.
    failed, is_pilot = trial.status != Status.OK.value, last.is_pilot & ~(trial.load >= 1)
    checked = ~is_pilot & ~failed

    # Measure this error and the last by the size that u is now known to have.
    sizes, parts = Columns(request).sizes(trial.u), len(goal.scale)
    scale = jnp.where(failed, goal.scale, sizes[:parts])
    allowed = goal.allowed_by_group(jnp.concatenate([scale, sizes[parts:]]), trial.peak)
    allowed += jnp.finfo(scale.dtype).tiny
    excess, earlier = ((error / allowed).max(0) for error in (trial.error, last.trial.error))
    if len(sizes) > parts:
        trial = trial._replace(tails=_blamed(trial.tails, (trial.error / allowed)[parts:].max(0)))
    stalled = checked & jnp.isfinite(earlier) & ~(excess < earlier / _PROGRESS)
    # Errors can make u blow up too, but at a time that moves as they are cut.
    recurs = failed & (abs(trial.reached - last.failed_at) <= _SAME_TIME * last.failed_at)

    tightening = jnp.where(is_pilot, 1.0, _tightening(excess, trial.tails, stalled))
    after_failure = jnp.where(tally.failures > 0, _MOST_TIGHTENING, _MILD_TIGHTENING)
    tightening = jnp.where(failed, after_failure, tightening)
    tally = jax.tree.map(jnp.add, tally, _Tally(jnp.ones_like(failed), checked, stalled, failed))
    # The number of steps grows as this root of the tightening.
    too_long = trial.load * tightening ** (1 / POWER) > 1
    hopeless = start.lacks_edges | solver.lacks_breaks | too_long | tally.has_tried_enough
    given_up = recurs | tally.has_failed_enough(trial.tails) | solver.fails_for_good

    uneven = over_lanes(Placement.is_uneven, placement, trial.tails)
    strictness = last.goal.strictness / tightening
    goal = goal._replace(
        scale=scale,
        strictness=strictness,
        # Iterations and contours err by a share of the peak, which may be far above the outputs.
        precision=strictness * goal.rtol * jnp.fmin(scale / trial.peak[:parts], 1.0).min(0),
        may_grow=goal.may_grow | trial.may_grow,
    )
    return _Round(
        trial=trial,
        placement=placement,
        goal=goal,
        is_pilot=is_pilot & (failed | (uneven & (tally.trials < _MOST_PILOTS))),
        tally=tally,
        failed_at=jnp.where(failed, trial.reached, last.failed_at),
        recurs=recurs,
        done=(checked & ((excess <= 1) | hopeless)) | (failed & given_up),
    )


def _blamed(tails: Array, excess: ByLane) -> Array:
    """Give the elements half of a quantity's excess, since it may be far more sensitive than u."""
    largest = jnp.maximum(tails.max(0), jnp.finfo(tails.dtype).tiny)
    missed = jnp.isfinite(excess) & (excess > 1)
    return jnp.where(missed, tails / largest * jnp.maximum(largest, excess / 2), tails)


def _tightening(excess: ByLane, tails: Array, stalled: Flags) -> ByLane:
    """Return by how much to cut the errors in time, after an error of `excess` tolerances."""
    factor = jnp.clip(excess / _AIM, _LEAST_TIGHTENING, _MOST_TIGHTENING)
    factor = jnp.where(stalled, _MOST_TIGHTENING, factor)
    # Shorter steps are no help against an error that the elements can account for.
    return jnp.where(tails.max(0) > excess, jnp.minimum(factor, _MILD_TIGHTENING), factor)


def _judge(
    request: ToleranceRequest, solver: Solver, start: Start, trial: Trial, recurs: Flags
) -> tuple[ByLane, Array, Array]:
    """Return the error, a `Status` and a `Remedy`."""
    # A break without an edge or a level may be passed over by a solve and its check alike.
    errors = jnp.where(start.lacks_edges | solver.lacks_breaks, jnp.inf, trial.error)
    columns = Columns(request)
    scales = columns.sizes(trial.u)
    rtol, atol = request.tolerance
    goal = Goal(rtol, atol, scales[: columns.parts], jnp.ones(1), rtol, jnp.zeros(1, bool))
    allowed = goal.allowed_by_group(scales, trial.peak)
    worst = jnp.where(errors <= allowed, 0.0, errors / allowed).argmax(0, keepdims=True)
    error, allowed, scale, peak = (
        jnp.take_along_axis(by_part, worst, 0)[0]
        for by_part in (errors, allowed, scales, trial.peak)
    )
    missed = ~(error <= allowed) | (trial.load >= 1)
    status = first_fault(
        [(trial.status != Status.OK.value, trial.status), (missed, Status.INACCURATE)]
    )
    grazes = ~missed & (status == Status.OK.value) & jnp.isnan(trial.u[0, columns.crossings]).any(0)
    if start.placement is None:
        return errors.max(0), status, first_fault([(grazes, Remedy.CLEARER_LEVEL)])
    is_tiny = (worst[0] >= columns.parts) & (scale < _TINY_QUANTITY * peak) & jnp.isfinite(error)
    lacks_edges = (status == Status.INACCURATE.value) & start.lacks_edges & ~solver.lacks_breaks
    causes = [
        (grazes, Remedy.CLEARER_LEVEL),
        (lacks_edges, Remedy.MORE_ELEMENTS),
        ((status == Status.INACCURATE.value) & is_tiny, Remedy.ABSOLUTE_TOLERANCE),
        *solver.remedies(trial, Shortfall(status, error, allowed, scale, peak, recurs)),
        (missed, Remedy.MORE_ELEMENTS),
    ]
    return errors.max(0), status, for_the_domain(first_fault(causes), features_of_first(request))
