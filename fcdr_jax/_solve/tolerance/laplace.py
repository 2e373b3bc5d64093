"""Inverting the Laplace transform, as a `Solver`: a sum over a contour, checked by a shorter one.

With U the transform of u, (φ(z) M + A) U = φ(z) M u(0) / z + the transform of the data. The points
of the contour take the place of the lanes, so the members are mapped over.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._analytic.inversion import Hyperbola, Region, transport_opening
from ..._features.breaks import Breaks, no_breaks
from ..._jax.hints import one_kernel
from ..._jax.interrupts import may_go_on
from ..._jax.lanes import lane_count, modulus, one_lane, over_lanes, over_lanes_read
from ..._jax.loops import accumulate
from ..._jax.reductions import all_finite
from ..._jax.shapes import ByLane, Flags, Float
from ..._jax.tracing import as_real, epsilon
from ..._linalg.shifted import Diagonalised, Factored, real_total
from ..._memory.medium import Medium
from ..._memory.power import Power
from ..._methods.laplace import Laplace
from ..._model.field import Field
from ..._model.matrices import MOST_DENSE
from ..._model.status import Status
from ..._space.space import LinearOutflow
from ..a_priori_mesh import Features, features_of_first
from ..readout import Readout
from ..remedy import Remedy
from ..request import Request, ToleranceRequest
from ..verdict import first_fault
from .discretisation import Discretisation, with_features
from .ladder import least_rtol
from .signals import Signals, profiles, room_for_breaks
from .trial import Goal, Shortfall, Trial

_MOST_POINTS, _MOST_POINTS_WHEN_SMALL = 50_000, 128  # on a contour
_LEAST_OPENING = 0.04  # about Péclet number 7,500 at order 1, past which Radau is the faster
_POINTS_AT_ONCE_ON_CPU, _POINTS_AT_ONCE = 8, 64  # a CPU's factors should stay in its cache
_DIAGONALISED_FROM = 8  # lanes that share an operator

_MARGIN = 3.0  # e-folds between the goal and the coarse sum, and between that and the fine one
_CANCELLATION = 3.0  # of the terms, which the margin allows for
_ITERATION_ERROR, _LEAST_FOLDS = 0.3, 2.0  # beside that of the contour
_ROUNDINGS, _AT_ROUNDING = (
    4,
    1e3,
)  # of the terms: what no difference may hide, and what may be noise
_GROWTH_BITS = 12  # to which the fastest growth is found
_ANY_TIME = cast(Array, np.zeros((1, 1)))

# XLA would otherwise take their logarithms and exponentials again for every node.
_points = one_kernel(Hyperbola.points)
_opening = one_kernel(transport_opening)
_integrals = one_kernel(Power.transform)


@one_kernel
def _hyperbolas(region: Region, folds: Array) -> list[Hyperbola]:
    return [region.hyperbola(folds, np.inf), region.hyperbola(folds + _MARGIN, np.inf)]


def _by_signal(data: Sequence[Field], rows: Sequence[Array]) -> Array:
    """Return the sum of the rows of the constant data, and then those of each signal."""
    pairs = list(zip(data, rows, strict=True))
    steady = sum(
        (own for field, own in pairs if not field.varies_in_t), jnp.zeros_like(rows[0][:1])
    )
    return jnp.concatenate([steady, *(own for field, own in pairs if field.varies_in_t)])


class _Sum(NamedTuple):
    """What some points of a contour add.

    Attributes:
        u: the values.
        size: the size of their terms, to which rounding errors are proportional.
        tails: the size of the highest polynomials in each element.
        anywhere: the `size` of the terms over all the nodes, if there are quantities.
    """

    u: Float[Array, "time output"]
    size: Array
    tails: Float[Array, " element"]
    anywhere: Array


def is_diagonalised(request: Request) -> bool:
    """Whether the lanes share one eigenvalue problem. A GPU solves none without the host."""
    model = request.model
    is_plain = model.periodic == (False,) and not model.memory_varies
    is_shared = lane_count((model.parts[0].operator_fields, model.intervals)) == 1
    pays = request.rung.is_small and is_shared and lane_count(request) >= _DIAGONALISED_FROM
    return pays and is_plain and jax.default_backend() == "cpu"


def _block(request: ToleranceRequest) -> np.ndarray:
    """Return the first block of points that are solved for at once."""
    size = _POINTS_AT_ONCE_ON_CPU if jax.default_backend() == "cpu" else _POINTS_AT_ONCE
    if request.model.dimensions > 1 or (
        request.model.array and request.model.array.size > MOST_DENSE
    ):
        size //= _POINTS_AT_ONCE_ON_CPU  # a box fills the vector units by itself
    return np.arange(size)


class _Response:
    """One member, without a lane axis, in the space of the result or of its check."""

    def __init__(
        self, grid: Discretisation, times: Breaks, diagonalised: bool, *, fine: bool
    ) -> None:
        request = grid.request
        self.signals = Signals(request.model, times, request.ts, fine=fine)
        self._is_small, self._block = request.rung.is_small, _block(request)
        self._diagonalised, self._interrupt = diagonalised, request.interrupt
        grid = one_lane(grid)
        model, points = grid.request.model, grid.request.points
        self.space = space = grid.space(1, fine=fine)
        self._matrix, _, self.extremes = space.operator(_ANY_TIME)
        self._medium = Medium(model, space.sites)
        solver = Diagonalised if diagonalised else Factored
        self._solver = solver(self._matrix, space.reader(points))

        # The loads are M u(0), the sum of the constant data, and one for each signal.
        start, data = self._matrix.weigh(space.initial[None]), model.parts[0].data
        loads = _by_signal(data, space.loads(profiles))
        self._loads = self._solver.coordinates(jnp.concatenate([start, loads]))

        self.readout = readout = Readout(grid.request, space)
        self._gauges = [
            self._solver.reader(functools.partial(g.read, None)) for g in readout.gauges
        ]
        outlets = [] if readout.outlets is None else readout.outlets.each
        self._outlets = [self._outflow(space.linear_outflow(o, profiles), data) for o in outlets]
        self._initial = jnp.concatenate([space.initial_at(points), *readout.initial()])[:, 0]
        self._at_start = request.ts[:, None] == 0

    def region(self) -> Region:
        """Members that share their modes share one that suits any memory up to order 1."""
        earliest, latest = self.signals.earliest, self.signals.latest
        steepness, shift = jnp.ones(()), jnp.full(1, epsilon() ** 2)
        if self._medium.may_oscillate or not self._diagonalised:
            steepness = self._medium.steepness(_ANY_TIME)[0]
            shift = self._shifts(1 / latest[None]).reshape(-1, 1).min(0)
        peclet, reached, is_bounded = self.space.transport(shift)
        opening, growth = _opening(peclet, reached, steepness)
        opening = jnp.where(is_bounded, opening, -1.0)
        abscissa = jnp.zeros(()) if self._is_small else self._abscissa(latest)
        return Region(abscissa, opening, growth, earliest, latest)

    def may_fail(self) -> Array | bool:
        """Whether a sum that is NaN must be blamed on an iteration, and not on the data."""
        if not self.space.iterates:
            return False
        return all_finite(self._matrix.add_to(self._loads, jnp.ones_like(self._loads[:1])))

    def over(self, contour: Hyperbola, block: Array) -> _Sum:
        """Return the sum over a block of points. It lacks the outputs at t = 0."""
        z, weights = _points(contour, block * len(self._block) + self._block)
        shifts = self._shifts(z)
        start, steady, varying = self._loads[:1], self._loads[1:2], self._loads[2:]
        first, of_sites = shifts * start + steady, self._from_sites(z)
        if shifts.ndim > 1:  # those of the nodes need not commute with the mass
            first = self._solver.coordinates(self._matrix.weigh(shifts * self.space.initial[None]))
            first += steady
        if of_sites is not None:
            first += self._solver.coordinates(self._matrix.weigh(of_sites))
        rhs = jnp.concatenate([first, varying + jnp.zeros_like(z)])
        # A term that exp(z t) makes small needs fewer digits.
        folds = contour.folds + jnp.minimum(z.real, 0.0) * self.signals.earliest
        precision = _ITERATION_ERROR * jnp.exp(-jnp.maximum(folds, _LEAST_FOLDS))
        solutions = self._solver.solve(shifts, rhs, lax.stop_gradient(precision))
        weights = jnp.where(self._at_start[..., None], 0.0, weights * self.signals.weights(z))
        largest = modulus(weights).max(0)
        u, terms = (
            self._solver.total(weights, solutions),
            self._solver.terms_on_nodes(largest, solutions),
        )
        anywhere = jnp.zeros(())
        if quantities := self._quantities(z, shifts, solutions, of_sites):
            u = jnp.concatenate([u, real_total(weights, jnp.concatenate(quantities, 1))], 1)
            anywhere = modulus(terms).sum((0, 2)).max()
        size = self._solver.largest_term(largest, solutions)
        return _Sum(u, size, self.space.tails(terms)[:, 0].sum((0, 2)), anywhere)

    def _quantities(
        self, z: Array, shifts: Array, solutions: Array, of_sites: Array | None
    ) -> list[Array]:
        """Return their transforms, each as [rhs, output, z]. An integral of order α is z^(−α)."""
        found, outlets = [read(solutions) for read in self._gauges], self.readout.outlets
        if outlets is None:
            return found
        start = shifts * self.space.initial[None] + (0.0 if of_sites is None else of_sites)
        flows = outlets.by_quantity([flow(solutions, shifts, start) for flow in self._outlets])
        flow = jnp.concatenate(flows, 1)
        return [
            *found,
            flow * _integrals(Power(1 - outlets.orders), z) if outlets.integrates else flow,
        ]

    def _outflow(self, linear: LinearOutflow, data: Sequence[Field]) -> Callable[..., Array]:
        """Return an outflow's transform as a function of the solutions, φ(z) and φ(z) u(0)."""

        def times(row: Array) -> Callable[[Array], Array]:
            return lambda v: (row * v).sum(1, keepdims=True)

        on_v, on_memory = (self._solver.reader(times(row)) for row in linear[:2])
        of_data = _by_signal(data, linear.of_data)[..., None]
        is_first = (np.arange(len(of_data)) == 0)[:, None, None]

        def flow(solutions: Array, shifts: Array, start: Array) -> Array:
            at_start = jnp.where(is_first, times(linear.on_memory)(start), 0.0)
            return on_v(solutions) + on_memory(shifts * solutions) - at_start + of_data

        return flow

    def whole_sum(self, contour: Hyperbola, wanted: Array) -> _Sum:
        # Every member takes as many blocks as any, since its weights are zero past its last point.
        counts = jnp.where(wanted, jnp.ceil(contour.terms / len(self._block)), 0).astype(int)
        count = lax.pmax(counts, _MEMBERS)

        def is_unfinished(now: tuple[Array, _Sum]) -> Array:
            return (now[0] < count) & may_go_on(self._interrupt, now[0])

        def add(now: tuple[Array, _Sum]) -> tuple[Array, _Sum]:
            block, total = now
            return block + 1, jax.tree.map(jnp.add, total, self.over(contour, block))

        tails = jnp.zeros_like(self.space.tails(self.space.initial[None])[0, 0, :, 0])
        blank = _Sum(
            jnp.zeros((len(self._at_start), len(self._initial))),
            jnp.zeros(()),
            tails,
            jnp.zeros(()),
        )
        _, total = lax.while_loop(is_unfinished, add, (jnp.zeros((), int), blank))
        return total._replace(u=self.with_start(total.u))

    def with_start(self, u: Array) -> Array:
        return jnp.where(self._at_start, self._initial, u)

    def _shifts(self, z: Array) -> Array:
        """Return φ(z) as [z], or as [node, z] if the memory varies."""
        return self._medium.shifts(self._medium.symbol(z[None], _ANY_TIME))[0]

    def _abscissa(self, latest: Array) -> Array:
        """Return a z just past the fastest growth, or infinity if u would overflow."""
        bits = 1 if self.space.iterates else 4  # at once
        shares = as_real(np.arange(1, 2**bits + 1) / 2**bits)
        fastest = np.log(jnp.finfo(latest.dtype).max) / latest

        def narrow(_: object, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, width = bracket
            trials = low + width * shares
            outgrown = self.space.outgrows(self._shifts(trials))
            return jnp.where(outgrown, trials, low).max(), width / 2**bits

        first, may_grow = (
            (jnp.zeros_like(latest), fastest),
            lax.pmax(self.space.may_grow(), _MEMBERS),
        )
        low, _ = lax.fori_loop(0, may_grow * (_GROWTH_BITS // bits), narrow, first)
        return jnp.where(low < fastest, low + fastest / 2**_GROWTH_BITS, jnp.inf)

    def _from_sites(self, z: Array) -> Array | None:
        """Return z times what the initial rate, and jumps at the start, take off the memory."""
        medium, sites = self._medium, self.space.sites
        starts = [(medium, sites.initial_jump), (medium.on_initial_rate(), sites.initial_rate)]
        terms = [m.symbol(z[None], _ANY_TIME)[0] * data for m, data in starts if data is not None]
        return sites.gather(sum(terms[1:], terms[0])) if terms else None


_MEMBERS = "members"  # the name of the mapped axis


def _trial(
    diagonalised: bool,
    grid: Discretisation,
    times: Breaks,
    goal: Goal,
    wanted: Array,
    checked: Array,
) -> Trial:
    """Return one member's. It runs under `vmap`, so the goal and the trial lack their lane axes."""
    request, is_small = grid.request, grid.request.rung.is_small
    rough, sharp = (_Response(grid, times, diagonalised, fine=fine) for fine in (False, True))
    region, most = rough.region(), _MOST_POINTS_WHEN_SMALL if is_small else _MOST_POINTS
    # An integral in time deepens the pole at 0, and the contour's error grows with that.
    margins = 1 + any(quantity.integrated is not None for quantity in request.model.observables)
    folds = jnp.minimum(margins * _MARGIN - jnp.log(goal.precision), -math.log(epsilon()) - _MARGIN)
    short, contour = _hyperbolas(region, folds)
    # A caller who named Laplace has no other method to fall back on.
    least_opening = 0.0 if isinstance(request.method, Laplace) else _LEAST_OPENING
    unsuited = (contour.terms > most) | (region.opening <= least_opening)
    if is_small:
        unsuited |= rough.space.may_grow() | sharp.space.may_grow()
    fits = ~unsuited & jnp.isfinite(contour.terms + contour.centre)
    coarse = rough.whole_sum(short, wanted & fits)
    checked &= wanted & fits & ~jnp.isnan(coarse.size)
    fine = sharp.whole_sum(contour, checked)

    is_finite = jnp.isfinite(coarse.size + jnp.where(checked, fine.size, 0.0))
    minus_diffusion = jnp.maximum(rough.extremes.minus_diffusion, sharp.extremes.minus_diffusion)
    faults = [
        (minus_diffusion[0] >= 0, Status.BAD_DIFFUSION),
        (unsuited | (fits & ~is_finite & rough.may_fail()), Status.NOT_CONVERGED),
        (~fits | ~is_finite, Status.NOT_FINITE),
    ]
    u = jnp.where(checked, fine.u, coarse.u)
    columns, peak = rough.readout.columns, coarse.size[None] / _CANCELLATION
    error = columns.differences(fine.u[..., None], coarse.u[..., None])[:, 0]
    error = error.at[0].add(_ROUNDINGS * epsilon() * fine.size)
    if columns.groups > 1:
        peak = jnp.append(peak, rough.readout.bounds(coarse.anywhere[None, None] / _CANCELLATION))
    allowed = goal.atol + goal.rtol * abs(u[:, : columns.of_u]).max()
    least = epsilon() * coarse.size + jnp.finfo(u.dtype).tiny
    return Trial(
        u=u,
        error=jnp.where(checked, error, jnp.inf),
        peak=peak,
        tails=coarse.tails / (allowed + least),
        status=first_fault(faults),
        reached=jnp.zeros(()),
        load=jnp.zeros(()),
        work=jnp.where(checked, jnp.ceil(contour.terms), 0).astype(jnp.int32),
        rejected=jnp.zeros((), jnp.int32),
        may_grow=jnp.zeros((), bool),
        cell_peclet=rough.extremes.cell_peclet[0],
        # XLA may run the replay of a lone member even if its result is not kept.
        plan=contour._replace(terms=jnp.where(fits, contour.terms, 0.0)),
    )


class LaplaceSolver:
    affordable = 8_000  # points on the usual number of elements, for adding more unasked

    def __init__(self, request: ToleranceRequest, rtol: ByLane) -> None:
        def look(request: ToleranceRequest, times: Breaks) -> tuple[Array, Array]:
            signals = Signals(request.model, times, request.ts, fine=True)
            return signals.earliest, times.overflowed | ~signals.are_lines

        self._request, room = request, room_for_breaks(features_of_first(request))
        self.times: Breaks = with_features(lambda features: features.times(room), request)
        self.shortest, self.lacks_breaks = over_lanes_read(look, request, self.times)
        self.converges_slowly, self.fails_for_good = jnp.zeros(1, bool), jnp.ones(1, bool)

    def trial(self, grid: Discretisation, goal: Goal, wanted: Flags, checked: Flags) -> Trial:
        of_member = functools.partial(_trial, is_diagonalised(self._request))
        return over_lanes(of_member, grid, self.times, goal, wanted, checked, name=_MEMBERS)

    def remedies(self, trial: Trial, missed: Shortfall) -> list[tuple[Flags, Remedy]]:
        status, error, _, scale, peak, _ = missed
        points = trial.work * features_of_first(self._request).relative_size()
        return [
            (status == Status.NOT_CONVERGED.value, Remedy.RADAU),
            (status != Status.INACCURATE.value, Remedy.NONE),
            (self.lacks_breaks, Remedy.RADAU),
            (error < least_rtol() * scale, Remedy.LOOSER_TOLERANCE),
            (error < _AT_ROUNDING * epsilon() * _CANCELLATION * peak, Remedy.RADAU),
            (points >= self.affordable, Remedy.MORE_ELEMENTS_AT_A_COST),
        ]

    @staticmethod
    def blank_plan(request: ToleranceRequest) -> tuple[Breaks, Hyperbola]:
        features, contour = (
            features_of_first(request),
            Hyperbola(*jnp.zeros(len(Hyperbola._fields))),
        )
        return one_lane((no_breaks(features.in_t, room_for_breaks(features)), contour))

    @staticmethod
    def replay(grid: Discretisation, times: Breaks, plan: Hyperbola) -> tuple[Array, None]:
        diagonalised, size = is_diagonalised(grid.request), len(_block(grid.request))
        count = jnp.ceil(plan.terms.max() / size).astype(int)

        def of_member(grid: Discretisation, times: Breaks, contour: Hyperbola) -> Array:
            response = _Response(grid, times, diagonalised, fine=True)

            def add(block: Array, nothing: tuple[()], _: object) -> tuple[tuple[()], Array, Array]:
                return nothing, jnp.zeros_like(block), response.over(contour, block).u

            return response.with_start(accumulate(add, count, (), rows=1)[0][0])

        times = with_features(Features.moving_times, grid.request, times)
        return over_lanes(of_member, grid, times, plan), None
