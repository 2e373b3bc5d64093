"""Look at one problem's functions before marching, and place its first elements."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.switches import may_jump
from .._features.breaks import Breaks, Switching, find_breaks, has_curved_switch, no_breaks
from .._features.lines import PROBES, lines_of
from .._features.motion import is_visible_jump, moving_knots
from .._features.roughness import Roughness, find_roughness, is_unbounded
from .._jax.lanes import one_lane
from .._jax.reductions import least_of, rank_in
from .._memory.memory import memory_of
from .._model.equation import Equation
from .._model.field import Field
from .._space.elements.oscillation import Damping
from .._space.elements.placement import REACHES_IN_ONE, Placement, Spacing, first_spacing
from .._space.grids import Elements, edges_on
from .choices import within
from .request import Request

MOST_BREAKS = 4096  # in time, besides the samples of a Series
# The elements on an axis, by the number of axes: the usual, more for each switch, and the most.
_ELEMENTS = {1: (24, 2, 128), 2: (8, 5, 48), 3: (3, 2, 12)}
_FEWEST_ELEMENTS = {1: (4, 8), 2: (2, 6), 3: (1, 2)}  # on the small rung, without detail and with
_ENTRIES_IN_AN_ELEMENT = 4  # of a table that is averaged, so that even noise is roughly resolved
_NODES_AS_COSTLY_AS_A_LINE = 4000  # of a box, for which one is ready to wait longer
_EARLIEST = 1e-6  # of the horizon: before it, breaks are told apart no more finely
_JUMPS_IN_U, _DAMPING_PROBES = 16, 32
LAYERS_IN_A_FIXED_ONE = 16.0  # thicknesses of a boundary layer in a mean element of the small rung
_VISIBLE_DATA = 0.1  # of the tolerance


class Features:
    """A request without a lane axis, seen up to the time `horizon`.

    Attributes:
        along: the functions along each axis.
        in_t: and along t.
        averaged: the axes on which long tables have more entries than there are edges.
    """

    def __init__(self, request: Request, horizon: Array) -> None:
        self.request = request
        self._span = self.horizon, self.start = lax.stop_gradient((horizon, request.start))
        model = request.model
        points = jnp.array([spike.x for spike in model.spikes], float)
        self.axes = range(model.dimensions)
        whole = [Switching(lines_of(model, axis, *self._span), points) for axis in self.axes]
        self.averaged = tuple(axis for axis in self.axes if self._lacks_edges(axis, whole[axis]))
        self.along = [_averaged(own) if k in self.averaged else own for k, own in enumerate(whole)]
        declared = jnp.array(getattr(request.method, "breaks", ()), float)
        self.in_t = Switching(lines_of(model, "t", *self._span), declared)

    def _lacks_edges(self, axis: int, switching: Switching) -> bool:
        request, longest = self.request, _longest_table(switching)
        if not longest or (request.tolerance is None and not getattr(request.grid, "count", None)):
            return False
        # Several tables mostly share their entries.
        needed = longest - 1 + sum(_averaged(switching).census())
        return request.given_edges is not None or needed > self._elements(axis, switching)

    def elements(self, axis: int) -> int:
        return self._elements(axis, self.along[axis])

    def _elements(self, axis: int, switching: Switching) -> int:
        request = self.request
        if isinstance(request.grid, Elements):
            return request.intervals[axis] // request.degree
        if request.rungs and request.rung.is_small:
            fields = [field for part in request.model.parts.kinds for field in part.operator_fields]
            has_fronts = len(self.axes) > 1 and bool(request.model.nonlinear_terms())
            has_detail = has_fronts or any(field.varies_in_x for field in fields)
            count = _FEWEST_ELEMENTS[len(self.axes)][has_detail]
            return count // 2 if request.rung.is_loose and count > 2 else count
        usual, for_a_switch, most = _ELEMENTS[len(self.axes)]
        usual += usual // 4 if request.rungs and request.rung.is_tight else 0
        switches = sum(switching.census())
        if len(self.axes) > 1:
            # The functions of a box mostly share their layers, and spare elements are costly.
            alone = [Switching([line], jnp.zeros(0)) for line in switching.lines]
            switches = max((sum(one.census()) for one in alone), default=0)
        for_tables = _longest_table(switching) // _ENTRIES_IN_AN_ELEMENT
        count = min(max(usual + for_a_switch * switches, for_tables), most)
        count = math.ceil(count * request.refinement ** (1 / len(self.axes)))
        if request.resume is None:
            return count
        return max(count, request.resume.carried.snapshot.edges[axis].shape[0] - 1)

    @property
    def all_elements(self) -> int:
        return math.prod(map(self.elements, self.axes)) if self.axes else 0

    def relative_size(self) -> float:
        """Return the cost of these elements beside the usual ones on a line, for adding more."""
        if len(self.axes) < 2:
            return self.request.refinement
        nodes = math.prod(self.elements(axis) * self.request.degree for axis in self.axes)
        return len(self.request.model.parts) * nodes / _NODES_AS_COSTLY_AS_A_LINE

    @functools.cached_property
    def has_curved_switch(self) -> bool:
        return has_curved_switch([line for switching in self.along for line in switching.lines])

    def times(
        self, room: int, switching: Switching | None = None, *, only_jumps: bool = False
    ) -> Breaks:
        switching = self.in_t if switching is None else switching
        interval = self.start, self.horizon, _EARLIEST * self.horizon
        return find_breaks(switching, *interval, room, only_jumps=only_jumps)

    def places(
        self, axis: int, room: int, switching: Switching | None = None, *, only_jumps: bool = False
    ) -> Breaks:
        start, end = self.request.model.intervals[axis]
        interval = start, end, jnp.maximum(abs(start), abs(end))
        switching = self.along[axis] if switching is None else switching
        return find_breaks(switching, *interval, room, only_jumps=only_jumps)

    def roughness_in_t(self, times: Breaks, rtol: Array) -> Roughness:
        return find_roughness(self.in_t.lines, times, _VISIBLE_DATA * rtol)

    def roughness_along(self, axis: int, places: Breaks, rtol: Array) -> Roughness:
        found = find_roughness(self.along[axis].lines, places, _VISIBLE_DATA * rtol)
        if self.request.resume is None:
            return found
        edges = self.request.resume.carried.snapshot.edges[axis]  # which suited its u
        widths = jnp.diff(edges)[rank_in(edges[1:-1], found.centres)]
        return found._replace(reach=jnp.minimum(found.reach, widths / REACHES_IN_ONE))

    def first_placement(self, rtol: Array, shortest_time: Array) -> Placement:
        places = tuple(self.places(axis, self.elements(axis) - 1) for axis in self.axes)
        spacings = tuple(
            first_spacing(
                breaks,
                self.roughness_along(axis, breaks, rtol),
                functools.partial(self._thickness, axis, shortest_time),
                self.elements(axis),
            )
            for axis, breaks in enumerate(places)
        )
        return Placement(places, spacings)

    def blank_placement(self) -> Placement:
        """Return the shapes of that."""
        counts = list(map(self.elements, self.axes))
        places = tuple(no_breaks(self.along[axis], counts[axis] - 1) for axis in self.axes)
        spacings = tuple(
            Spacing(jnp.zeros(count + 1, int), jnp.zeros(count + 1)) for count in counts
        )
        return Placement(places, spacings)

    def is_smooth(self, places: tuple[Breaks, ...], rtol: Array, shortest_time: Array) -> Array:
        """Whether equal elements are too narrow for two solves to miss something alike."""
        smooth = jnp.ones((), bool)
        for axis, breaks in enumerate(places):
            start, end = breaks.knots[0], breaks.knots[-1]
            width = (end - start) / self.elements(axis)
            reach = self.roughness_along(axis, breaks, rtol).reach.min()
            x = start + (end - start) * np.linspace(_EARLIEST, 1 - _EARLIEST, 9)
            layer = self._thickness(axis, shortest_time, x).min()
            smooth &= width <= jnp.minimum(REACHES_IN_ONE * reach, LAYERS_IN_A_FIXED_ONE * layer)
        return smooth

    def edges(self, placement: Placement) -> list[Array]:
        """Return the edges of each axis, which move with the breaks unless they were given."""
        given, intervals = self.request.given_edges, self.request.model.intervals
        if given is not None:
            return [edges_on(jnp.asarray(given[axis]), *intervals[axis]) for axis in self.axes]
        return [
            spacing.edges(moving_knots(breaks, switching, *interval))
            for breaks, spacing, switching, interval in zip(
                *placement, self.along, intervals, strict=True
            )
        ]

    def converges_slowly(self, placement: Placement) -> Array:
        """Whether the data in space is so rough that two grids may err alike."""
        slowly = jnp.asarray(self.has_curved_switch)
        for switching, breaks in zip(self.along, placement.places, strict=True):
            slowly |= is_unbounded(switching.lines, breaks)
        return slowly

    def moving_times(self, times: Breaks) -> Breaks:
        # A declared break has no jump of its own, and follows the function that has.
        switching = self.in_t._replace(marks=jnp.zeros(0))
        # A state is that of the last output, so it moves with that time.
        end = horizon_of(self.request) if self.request.keep_state else self.horizon
        return times._replace(knots=moving_knots(times, switching, self.request.start, end))

    def jumps_in_u(self, low: Array, high: Array) -> Array:
        """Whether a nonlinear term jumps at some u between these two."""
        if not may_jump([term for _, term in self.request.model.nonlinear_terms()]):
            return jnp.zeros((), bool)
        lines = lines_of(self.request.model, "u", *self._span)
        switching = lax.stop_gradient(Switching(lines, jnp.zeros(0)))
        scale = jnp.maximum(abs(low), abs(high))
        breaks = find_breaks(switching, low, high, scale, _JUMPS_IN_U, only_jumps=True)
        if len(breaks.knots) == 2:
            return jnp.zeros((), bool)
        visible = is_visible_jump(switching, breaks, breaks.knots[1:-1])
        return (visible & (np.arange(_JUMPS_IN_U) < breaks.found)).any()

    def damping(self, axis: int, shortest_time: Array) -> Damping:
        start, end = self.request.model.intervals[axis]
        x = start + (end - start) * (np.arange(_DAMPING_PROBES) + 0.5) / _DAMPING_PROBES
        early = [thickness for _, _, thickness in self._layers(axis, shortest_time, x)]
        late = [
            shift + q / (end - start) ** 2 for q, shift, _ in self._layers(axis, self.horizon, x)
        ]
        # Without diffusion or a flow, 0 / 0 stands for no length.
        length, rate = (
            jnp.stack([least_of(jnp.nan_to_num(a)) for a in own]).min() for own in (early, late)
        )
        has_fronts = bool(self.request.model.nonlinear_terms())
        return Damping(jnp.minimum(length, (end - start) / np.pi), rate, jnp.asarray(has_fronts))

    def _layers(self, axis: int, time: Array, x: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield q, the shift for this time, and the thinnest layer, for each kind of part.

        Their first axis has the times of one part after those of another.
        """
        model, probes = self.request.model, np.array(PROBES)[:, None]
        places = [start + probes * (end - start) for start, end in model.intervals]
        places[axis] = x[:, None]

        def read(field: Field) -> Array:
            return abs(field.on_grid(places, self.start + (self.horizon - self.start) * probes))

        def of_part(part: Equation) -> list[Array]:
            q, p, g = map(read, (part.diffusion(axis), part.velocities[axis], part.reaction))
            shift = memory_of(part, read).symbol(1 / time[None])
            return jnp.broadcast_arrays(q, shift, jnp.minimum(jnp.sqrt(q / (shift + g)), q / p))

        for arrays in one_lane(model.parts).by_kind(of_part):
            q, shift, thickness = (a.reshape(-1, *a.shape[-len(places) - 1 :]) for a in arrays)
            yield q, shift, thickness

    def _thickness(self, axis: int, time: Array, x: Array) -> Array:
        """Return that of the thinnest layer that can form in this time, at places on an axis."""
        thinnest = jnp.full(len(x), jnp.inf)
        for q, _, thickness in self._layers(axis, time, x):
            across = tuple(dim for dim in range(q.ndim) if dim != 1 + axis)
            thinnest = jnp.minimum(thinnest, jnp.where(q > 0, thickness, jnp.inf).min(across))
        if not self.request.model.periodic[axis]:
            return thinnest
        return jnp.where((x == x.min()) | (x == x.max()), jnp.inf, thinnest)  # it has no ends


def _longest_table(switching: Switching) -> int:
    return max((size for line in switching.lines for size in line.table_sizes), default=0)


def _averaged(switching: Switching) -> Switching:
    lines = [dataclasses.replace(one, is_averaged=bool(one.table_sizes)) for one in switching.lines]
    return switching._replace(lines=lines)


def features_of_first(request: Request) -> Features:
    """Return that of the first lane, for what all the lanes have in common."""
    member = request.first_lane()
    return Features(member, member.model.t_final)


def element_counts(request: Request) -> tuple[int, ...]:
    features = Features(request, request.model.t_final)
    return tuple(map(features.elements, features.axes))


def usual_elements(axes: int) -> int:
    return _ELEMENTS[axes][0]


def is_after(t: Array, start: Array) -> Array:
    """Whether a time is later than a start, by more than the rounding of a sum."""
    return ~within(t, 0.0, start)


def horizon_of(request: Request) -> Array:
    """Nothing after the last output matters, unless a crossing may come then."""
    if request.ts is None:
        return request.model.t_final
    last = request.ts.max(0)
    if request.model.has_crossings and not request.keep_state:
        last = jnp.maximum(last, request.model.t_final)
    return jnp.where(is_after(last, request.start), last, request.start + request.model.t_final)
