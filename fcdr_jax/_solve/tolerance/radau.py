"""Radau IIA as a `Solver`: a coarse march, checked by a fine one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._features.breaks import Breaks, no_breaks
from ..._features.roughness import is_unbounded
from ..._jax.lanes import lane_count, one_lane, spread
from ..._jax.reductions import all_finite
from ..._jax.shapes import ByLane, Flags, Float, Int, PyTree
from ..._jax.tracing import epsilon
from ..._model.model import Model
from ..._model.status import Status
from ..a_priori_mesh import MOST_BREAKS, Features, element_counts, features_of_first
from ..readout import Columns
from ..remedy import Remedy
from ..request import ToleranceRequest
from ..state import Carried
from ..verdict import first_fault
from .discretisation import Discretisation, with_features
from .march import March, StepRecord, Steps
from .timeline import Timeline
from .trial import Goal, Shortfall, Trial

MOST_STEPS = 50_000  # of the coarse march, and more where there are many switches
_MOST_STEPS_IN_RESERVE = 8_000  # where every member of a batch needs the room, and few use it
_MOST_STEPS_WHEN_SMALL = 1_000
_STEPS_A_SWITCH = 16
_PROBES = 16  # points at which to look for diffusion

_AT_ROUNDING = 0.6  # an error below this power of the rounding unit, as a share of u
_TINY_RESULT = 1e-3  # of the largest u anywhere
_NEARLY_OUT_OF_STEPS = 1 / 3
_EXPLAINED = 0.01  # the share of the error that the elements' tails must reach to be its cause


class _Plan(NamedTuple):
    ends: Float[Array, "step lane"]
    holder: Int[Array, "time lane"]
    precision: ByLane
    bounds: Float[Array, "2 part lane"]
    hides_waves: Flags


def _room(request: ToleranceRequest) -> tuple[int, int]:
    """Return that for breaks, and for steps."""
    switches, rung = sum(features_of_first(request).in_t.census()), request.rung
    most = _MOST_STEPS_IN_RESERVE if rung.in_reserve else MOST_STEPS
    most = _MOST_STEPS_WHEN_SMALL if rung.is_small else most
    return MOST_BREAKS + switches, most + _STEPS_A_SWITCH * switches


def _is_inviscid(model: Model) -> Flags:
    """Whether some part has a flux and no diffusion, so that it can form a shock."""
    inviscid = jnp.zeros(1, bool)
    for part in model.parts.kinds:
        if part.flux is not None and not part.flux.reads(1):
            x = jnp.linspace(*model.intervals[0], _PROBES + 2)[1:-1]
            inviscid |= (part.diffusion(0).on_grid([x], model.t_final[None]) == 0).all((0, 1))
    return inviscid


class RadauSolver:
    affordable = 6000  # steps on the usual number of elements, for adding more unasked

    def __init__(self, request: ToleranceRequest, rtol: ByLane) -> None:
        self._request, (room, self._most_steps) = request, _room(request)
        in_t = features_of_first(request).in_t
        self._jumps = bool(in_t.census(only_jumps=True))
        self.times: Breaks = with_features(lambda features: features.times(room), request)
        self._timeline = timeline = Timeline(self.times, request.ts)
        waits = timeline.output_share * timeline.output_length
        self.shortest = jnp.where(waits > 0, waits, timeline.horizon).min(0)
        self._roughness = None
        if in_t.lines:
            self._roughness = with_features(Features.roughness_in_t, request, self.times, rtol)
            self.shortest = jnp.minimum(self.shortest, self._roughness.reach.min(0))
        self.lacks_breaks = self.times.overflowed
        self.converges_slowly = with_features(
            lambda features, times: is_unbounded(features.in_t.lines, times), request, self.times
        )
        self._is_inviscid = _is_inviscid(request.model)
        self.fails_for_good = self._is_inviscid | (not request.model.nonlinear_terms())

    def trial(self, grid: Discretisation, goal: Goal, wanted: Flags, checked: Flags) -> Trial:
        lanes, columns = len(wanted), Columns(self._request)
        precision, is_small = spread(goal.precision, lanes), self._request.rung.is_small

        def one_march(
            carry: tuple[Steps, Flags], fine: Array
        ) -> tuple[tuple[Steps, Flags], PyTree]:
            steps, wanted = carry
            march = March(grid, self._timeline, precision, fine)
            u, steps, record, state = march.run(goal, self._roughness, self._jumps, steps, wanted)
            carried, probes = march.carried(state), None
            if carried is not None:
                probes = march.probes(state)
                u = _with_sizes(u, abs(probes).max(1))
            # A pilot that has run short of steps is the last word, unless a larger rung follows.
            wanted &= (checked & ~record.hurried) if is_small else (checked | record.hurried)
            wanted &= record.status == Status.OK.value
            peak = record.seen.peak
            if columns.groups > columns.parts:
                peak = jnp.concatenate([peak, march.readout.bounds(peak)])
            return (steps, wanted), (u, record, wanted, peak, carried, probes)

        none = Steps(jnp.ones((lanes, self._most_steps)))
        (steps, _), (us, both, sound, peaks, states, probes) = lax.scan(
            one_march, (none, wanted), jnp.array([False, True])
        )
        coarse: StepRecord = jax.tree.map(lambda pair: pair[0], both)
        fine: StepRecord = jax.tree.map(lambda pair: pair[1], both)

        is_finite = all_finite(us[1, :, : columns.of_u], (0, 1))
        is_checked = sound[0] & (fine.status == Status.OK.value) & is_finite
        u = jnp.where(is_checked, us[1], us[0])
        # Both marches damp a wave that the steps outgrow, but the fine one sees it go.
        error = columns.differences(us[1], us[0]).at[: columns.parts].max(fine.seen.ringing)
        if probes is not None:
            error = error.at[-columns.parts :].set(abs(probes[1] - probes[0]).max(1))
        holder = fine.holder
        if fine.watch is not None and coarse.watch is not None:
            # That a level is never reached is known only if it is missed by more than the error.
            summit, rows = fine.watch.summit, columns.parts + np.array(columns.crossed)
            is_close = jnp.isinf(us[1, 0, columns.crossings]) & (
                abs(summit - coarse.watch.summit) > -summit
            )
            is_blurred = fine.watch.is_blurred | coarse.watch.is_blurred
            error = error.at[rows].max(jnp.where(is_close | is_blurred, jnp.inf, 0.0))
            holder = jnp.concatenate([holder, fine.watch.holder])
        # Errors that were small beside the peak of u may have grown again with u.
        is_known = is_checked & (goal.may_grow | ~fine.seen.regrows)
        is_known &= ~(fine.seen.makes_patterns & is_small)
        status = first_fault(
            [
                (coarse.status != Status.OK.value, coarse.status),
                (sound[0] & ~is_checked, Status.NOT_CONVERGED),
            ]
        )
        # The tails were measured against the last guess of the scale.
        guessed = jnp.where(goal.may_grow, coarse.seen.peak, jnp.inf)
        guessed = jnp.where(
            jnp.isfinite(goal.scale), jnp.minimum(goal.scale, guessed), coarse.seen.peak
        )
        understated = goal.allowed(guessed) / goal.allowed(columns.sizes(u)[: columns.parts])
        tails = coarse.tails * jnp.fmax(understated, 1.0).max(0)
        return Trial(
            u=u,
            error=jnp.where(is_known, error, jnp.inf),
            peak=peaks[0],
            tails=jnp.where(all_finite(tails, 0) & (status == 0), tails, coarse.tails),
            status=status,
            reached=jnp.where(sound[0], fine.reached, coarse.reached),
            load=jnp.where(coarse.hurried, 1.0, coarse.taken / self._most_steps),
            work=fine.taken,
            rejected=coarse.rejected,
            may_grow=coarse.seen.may_grow | fine.seen.may_grow,
            cell_peclet=coarse.seen.cell_peclet,
            plan=_Plan(steps.ends.T, holder, precision, coarse.seen.bounds, fine.seen.hides_waves),
            carried=jax.tree.map(lambda pair: pair[1], states),
        )

    def remedies(self, trial: Trial, missed: Shortfall) -> list[tuple[Flags, Remedy]]:
        status, error, allowed, scale, peak, recurs = missed
        tail, rounding = trial.tails.max(0), epsilon() ** _AT_ROUNDING
        explained = tail * allowed >= _EXPLAINED * error
        # The tails hold rounding errors too, which shows once more elements have been tried.
        may_help = explained & (self._request.refinement == 1) & (allowed > rounding * scale)
        at_rounding = (error < rounding * peak) & ~may_help
        # Too wide an element can make a nonlinear problem blow up.
        steps = trial.load * self._most_steps * features_of_first(self._request).relative_size()
        affordable = steps < self.affordable
        is_stuck = status == Status.NOT_CONVERGED.value
        return [
            (is_stuck & (tail > 1) & self._is_inviscid, Remedy.VISCOSITY),
            (is_stuck & (tail > 1) & affordable, Remedy.MORE_ELEMENTS),
            (is_stuck & recurs, Remedy.EARLIER_END),
            (status != Status.INACCURATE.value, Remedy.NONE),
            (self.lacks_breaks, Remedy.FEWER_BREAKS),
            (trial.load >= 1, Remedy.FEWER_STEPS),
            (at_rounding & (scale < _TINY_RESULT * peak), Remedy.ABSOLUTE_TOLERANCE),
            (at_rounding, Remedy.LOOSER_TOLERANCE),
            (~explained & trial.may_grow, Remedy.SHORTER_TIME),
            (trial.load > _NEARLY_OUT_OF_STEPS, Remedy.FEWER_STEPS),
            (~explained & jnp.isfinite(error), Remedy.SMOOTHER_DATA),
            (~affordable, Remedy.MORE_ELEMENTS_AT_A_COST),
        ]

    @staticmethod
    def blank_plan(request: ToleranceRequest) -> tuple[Breaks, _Plan]:
        room, steps = _room(request)
        times = request.first_lane().output_shape[0] + len(Columns(request).crossed)
        holder = jnp.zeros(times, jnp.int32)
        bounds = jnp.zeros((2, len(request.model.parts)))
        plan = _Plan(jnp.ones(steps), holder, jnp.zeros(()), bounds, jnp.zeros((), bool))
        return one_lane((no_breaks(features_of_first(request).in_t, room), plan))

    @staticmethod
    def replay(grid: Discretisation, times: Breaks, plan: _Plan) -> tuple[Array, Carried | None]:
        request, plan = grid.request, spread(plan, lane_count((grid, plan)))
        timeline = Timeline(with_features(Features.moving_times, request, times), request.ts)
        march = March(grid, timeline, plan.precision, True)
        u, carried = march.replay(Steps(plan.ends.T), plan.holder)
        if carried is not None:
            u = _with_sizes(u, jnp.zeros_like(plan.bounds[0]))
        # The moment at which u crosses a jump in f moves with every number, and no step follows it.
        below, above = plan.bounds.max(1)
        jumps = with_features(Features.jumps_in_u, lax.stop_gradient(request), -below, above)
        spoiled = jnp.where(jumps | plan.hides_waves, jnp.nan, 1.0)
        return jax.tree.map(lambda values: values * spoiled, (u, carried))


def _with_sizes(u: Array, sizes: Float[Array, "part lane"]) -> Array:
    """Add the columns that `ToleranceRequest.quantity_sizes` has for a state."""
    return jnp.concatenate([u, jnp.broadcast_to(sizes, (len(u), *sizes.shape))], 1)


def blank_carried(request: ToleranceRequest) -> Carried | None:
    """Return the shapes of the state that a request keeps."""
    if not request.keep_state:
        return None

    def first(request: ToleranceRequest) -> Carried | None:
        edges = [jnp.zeros((count + 1, 1)) for count in element_counts(request.first_lane())]
        timeline = Timeline(RadauSolver.blank_plan(request)[0], request.ts)
        return March(Discretisation(request, edges), timeline, jnp.zeros(1), True).carried()

    shapes = jax.eval_shape(first, one_lane(request.first_lane()))
    return jax.tree.map(jnp.zeros_like, shapes)
