"""Move the elements and lengthen the contour until a coarse and a fine sum agree."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._analytic.inversion import Hyperbola
from ..._features.breaks import Breaks
from ..._jax.loops import accumulate
from ..._jax.tracing import as_real, epsilon
from ..._methods.laplace import Laplace
from ..._model.status import Status
from ..coverage import covered
from ..placement import Placement
from ..plan import least_rtol
from ..remedy import Remedy
from ..request import Request
from ..solution import Found
from ..survey import SLOW_CONVERGENCE, Survey, horizon_of
from ..verdict import first_fault, for_the_domain
from .response import FINER_FOLDS, Response, Sum, estimated_error, hyperbolas, most_folds
from .signals import Signals, find_times

_MOST_POINTS = 50_000  # on a contour
_LEAST_OPENING = 0.04  # about Péclet number 7,500 at order 1, past which Radau is the faster
_AFFORDABLE_POINTS = 8_000  # on the usual number of elements, for adding more unasked
_POINTS_AT_ONCE_ON_CPU, _POINTS_AT_ONCE = 8, 64  # a CPU's factors should stay in its cache

_FIRST_MARGIN, _MARGIN = 4.0, 2.0  # e-folds, beside the tolerance
_MOST_ROUNDS, _MOST_PILOTS, _MOST_STALLS = 9, 4, 2
_PROGRESS = 2.0  # the factor by which a round must cut the error not to count as a stall
_HOPELESS_TAIL = 1e3
_AT_ROUNDING = 1e3  # roundings of the terms

_GROWTH_BITS = 12  # to which the fastest growth is found


class Plan(NamedTuple):
    """All that the fine sum needs to run again."""

    times: Breaks
    placement: Placement
    contour: Hyperbola


class _Round(NamedTuple):
    rounds: Array
    stalls: Array
    done: Array
    folds: Array
    placement: Placement
    contour: Hyperbola
    tails: Array  # as multiples of the tolerance
    fine: Sum
    error: Array
    status: Array
    cell_peclet: Array


def _abscissa(response: Response, latest: Array) -> Array:
    """Return a z just past the fastest growth, or infinity if u would overflow."""
    bits = 1 if len(response.space.nodes) > 1 else 4  # at once
    shares = as_real(np.arange(1, 2**bits + 1) / 2**bits)
    fastest = np.log(jnp.finfo(latest.dtype).max) / latest

    def narrow(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        trials = low + width * shares
        outgrown = response.matrix.outgrows(response.shifts(trials))
        return jnp.where(outgrown, trials, low).max(), width / 2**bits

    low, width = lax.fori_loop(0, _GROWTH_BITS // bits, narrow, (jnp.zeros_like(latest), fastest))
    return jnp.where(low < fastest, low + width, jnp.inf)


def _blocks(response: Response, contour: Hyperbola) -> tuple[Array, np.ndarray]:
    """Return the number of blocks of points, and the first block."""
    size = _POINTS_AT_ONCE_ON_CPU if jax.default_backend() == "cpu" else _POINTS_AT_ONCE
    if len(response.space.nodes) > 1:
        size //= _POINTS_AT_ONCE_ON_CPU  # a box fills the vector units by itself
    return jnp.ceil(contour.terms / size).astype(int), np.arange(size)


def _whole_sum(response: Response, contour: Hyperbola, blank: Sum) -> Sum:
    count, index = _blocks(response, contour)

    def add(state: tuple[Array, Sum]) -> tuple[Array, Sum]:
        block, total = state
        added = response.over(contour, block * len(index) + index)
        return block + 1, jax.tree.map(jnp.add, total, added)

    def is_unfinished(state: tuple[Array, Sum]) -> Array:
        return (state[0] < count) & ~jnp.isnan(state[1].size)

    _, total = lax.while_loop(is_unfinished, add, (jnp.zeros_like(count), blank))
    return total._replace(u=response.with_start(total.u))


def _unless(skipped: Array, contour: Hyperbola) -> Hyperbola:
    return contour._replace(terms=jnp.where(skipped, 0.0, contour.terms))


def search(request: Request, valid: Array) -> Found:
    """Solve a request without a lane axis. Unless it is `valid`, nothing is solved."""
    assert request.tolerance is not None
    assert request.ts is not None
    rtol, atol = request.tolerance
    visible = jnp.maximum(rtol, _AT_ROUNDING * epsilon())
    survey = Survey(request, horizon_of(request))
    times = find_times(survey)
    signals = Signals(request.model, times, request.ts)
    placement = covered(survey, survey.first_placement(visible, signals.earliest))
    lacks_breaks, lacks_edges = times.overflowed | ~signals.are_lines, placement.overflowed
    caution = jnp.where(survey.converges_slowly(placement), SLOW_CONVERGENCE, 1.0)
    blank = Sum(jnp.zeros(request.output_shape), jnp.zeros(()), placement.no_tails())
    most = most_folds() - FINER_FOLDS
    least_opening = 0.0 if isinstance(request.method, Laplace) else _LEAST_OPENING

    def play(last: _Round) -> _Round:
        placed = last.placement.moved(last.tails, last.rounds > 0)
        edges = survey.edges(placed)
        response = Response(request, signals, edges, fine=False)
        region = response.region(_abscissa(response, signals.latest))
        rough, contour = hyperbolas(region, last.folds, np.inf, np.inf)
        too_long = (contour.terms > _MOST_POINTS) | (region.opening < least_opening)
        unfit = too_long | ~jnp.isfinite(contour.terms + contour.centre)
        coarse = _whole_sum(response, _unless(unfit, rough), blank)

        # A pilot only moves the elements, since it is plain that they must move.
        least = epsilon() * coarse.size + jnp.finfo(rtol.dtype).tiny
        tails = coarse.tails / (atol + rtol * abs(coarse.u).max() + least)
        is_pilot = placed.is_uneven(tails, _HOPELESS_TAIL) & (last.rounds < _MOST_PILOTS)
        contour = _unless(unfit | is_pilot | jnp.isnan(coarse.size), contour)
        fine = _whole_sum(Response(request, signals, edges, fine=True), contour, blank)

        error = jnp.where(is_pilot, last.error, caution * estimated_error(coarse, fine))
        allowed = atol + rtol * abs(jnp.where(is_pilot, coarse.u, fine.u)).max()
        stalled = ~is_pilot & ~(error < last.error / _PROGRESS)
        needed = jnp.log(coarse.size / allowed) + _MARGIN
        folds = jnp.fmax(last.folds + jnp.where(is_pilot, 0.0, _MARGIN), needed)
        is_finite = jnp.isfinite(coarse.size + fine.size)
        faults = [
            (response.extremes.minus_diffusion[0] >= 0, Status.BAD_DIFFUSION),
            (too_long, Status.NOT_CONVERGED),
            (~unfit & ~is_finite & response.may_fail(), Status.NOT_CONVERGED),
            (unfit | ~is_finite, Status.NOT_FINITE),
        ]
        status, stalls = first_fault(faults), last.stalls + stalled
        hopeless = lacks_breaks | lacks_edges | (stalls >= _MOST_STALLS)
        over = (error <= allowed) | hopeless | (last.rounds + 1 >= _MOST_ROUNDS)
        return _Round(
            rounds=last.rounds + 1,
            stalls=stalls,
            done=(status != Status.OK.value) | (over & ~is_pilot),
            folds=jnp.where(stalled, most, jnp.minimum(folds, most)),
            placement=placed,
            contour=contour,
            tails=tails,
            fine=fine,
            error=error,
            status=status,
            cell_peclet=response.extremes.cell_peclet[0],
        )

    none, zero = jnp.zeros((), int), jnp.zeros(())
    first = _Round(
        rounds=none,
        stalls=none,
        done=~valid,
        folds=jnp.minimum(_FIRST_MARGIN - jnp.log(visible), most),
        placement=placement,
        contour=Hyperbola(*[zero] * len(Hyperbola._fields)),
        tails=blank.tails,
        fine=blank,
        error=zero + jnp.inf,
        status=jnp.zeros((), jnp.int32),
        cell_peclet=zero,
    )
    end = lax.while_loop(lambda state: ~state.done, play, first)

    scale = abs(end.fine.u).max()
    error = jnp.where(lacks_breaks | lacks_edges, jnp.inf, end.error)
    missed = ~(error <= atol + rtol * scale)
    status = first_fault([(end.status != Status.OK.value, end.status), (missed, Status.INACCURATE)])
    at_rounding = error < _AT_ROUNDING * epsilon() * end.fine.size
    causes = [
        (status == Status.NOT_CONVERGED.value, Remedy.RADAU),
        (status != Status.INACCURATE.value, Remedy.NONE),
        (lacks_breaks, Remedy.RADAU),
        (error < least_rtol() * scale, Remedy.LOOSER_TOLERANCE),
        (at_rounding, Remedy.RADAU),
        (end.contour.terms * survey.relative_size() < _AFFORDABLE_POINTS, Remedy.MORE_ELEMENTS),
        (missed, Remedy.MORE_ELEMENTS_AT_A_COST),
    ]
    plan = Plan(times, end.placement, end.contour)
    remedy = for_the_domain(first_fault(causes), survey)
    return Found(end.fine.u, error, status, remedy, end.cell_peclet, plan)


def replay(request: Request, plan: Plan) -> Array:
    """Return the fine sum again, differentiable in the request."""
    assert request.ts is not None
    survey = Survey(request, horizon_of(request))
    signals = Signals(request.model, survey.moving_times(plan.times), request.ts)
    response = Response(request, signals, survey.edges(plan.placement), fine=True)
    count, index = _blocks(response, plan.contour)

    def add(block: Array, nothing: tuple[()]) -> tuple[tuple[()], Array, Array]:
        u = response.over(plan.contour, block * len(index) + index).u
        return nothing, jnp.zeros_like(block), u

    return response.with_start(accumulate(add, count, (), rows=1)[0])
