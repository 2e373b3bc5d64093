"""Look at one problem's functions before marching, and place its first elements."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._features.breaks import Breaks, Switching, find_breaks
from .._features.lines import PROBES, lines_of
from .._features.motion import is_visible_jump, moving_knots
from .._features.roughness import Roughness, find_roughness
from .._memory.tempered import memory_of
from .._space.elements.placement import Layout, first_layout
from .._space.grids import Elements, edges_on
from .request import Request

MOST_BREAKS = 4096  # in time, besides the samples of a Series
USUAL_ELEMENTS = 24
_ELEMENTS_A_SWITCH, _MOST_USUAL_ELEMENTS = 2, 128
_EARLIEST = 1e-6  # of the horizon: before it, breaks are told apart no more finely
_JUMPS_IN_U = 16
_VISIBLE_DATA = 0.1  # of the tolerance


class Survey:
    """A request without a lane axis, seen up to the time `horizon`."""

    def __init__(self, request: Request, horizon: Array) -> None:
        self.request, self.horizon = request, lax.stop_gradient(horizon)
        equation, horizon = request.equation, self.horizon
        points = jnp.array([spike.x for spike in equation.spikes], float)
        self.in_x = Switching(lines_of(equation, "x", horizon), points)
        declared = jnp.array(getattr(request.method, "breaks", ()), float)
        self.in_t = Switching(lines_of(equation, "t", horizon), declared)

    @property
    def elements(self) -> int:
        grid = self.request.grid
        if isinstance(grid, Elements):
            return self.request.nx // grid.degree
        usual = USUAL_ELEMENTS + _ELEMENTS_A_SWITCH * sum(self.in_x.census())
        return min(usual, _MOST_USUAL_ELEMENTS) * self.request.refinement

    def times(
        self, room: int, switching: Switching | None = None, *, only_jumps: bool = False
    ) -> Breaks:
        switching = self.in_t if switching is None else switching
        interval = jnp.zeros(()), self.horizon, _EARLIEST * self.horizon
        return find_breaks(switching, *interval, room, only_jumps=only_jumps)

    def places(
        self, room: int, switching: Switching | None = None, *, only_jumps: bool = False
    ) -> Breaks:
        start, end = self.request.equation.domain
        interval = start, end, jnp.maximum(abs(start), abs(end))
        switching = self.in_x if switching is None else switching
        return find_breaks(switching, *interval, room, only_jumps=only_jumps)

    def roughness_in_t(self, times: Breaks, rtol: Array) -> Roughness:
        domain = self.request.equation.domain
        return find_roughness(self.in_t.lines, times, domain, _VISIBLE_DATA * rtol)

    def roughness_in_x(self, places: Breaks, rtol: Array) -> Roughness:
        interval = (jnp.zeros(()), self.horizon)
        return find_roughness(self.in_x.lines, places, interval, _VISIBLE_DATA * rtol)

    def first_layout(self, places: Breaks, rtol: Array, shortest_time: Array) -> Layout:
        equation, horizon = self.request.equation, self.horizon
        roughness = self.roughness_in_x(places, rtol)
        shift = memory_of(equation).symbol(1 / shortest_time)
        t = horizon * np.array(PROBES)
        return first_layout(equation, places, roughness, shift, t, self.elements)

    def edges(self, places: Breaks, layout: Layout) -> Array:
        """Return the edges, which move with the breaks unless they were given."""
        grid, domain = self.request.grid, self.request.equation.domain
        if isinstance(grid, Elements) and grid.edges is not None:
            return edges_on(jnp.asarray(grid.edges), *domain)
        return layout.edges(moving_knots(places, self.in_x, *domain))

    def moving_times(self, times: Breaks) -> Breaks:
        # A declared break has no jump of its own, and follows the function that has.
        switching = self.in_t._replace(marks=jnp.zeros(0))
        return times._replace(knots=moving_knots(times, switching, jnp.zeros(()), self.horizon))

    def jumps_in_u(self, low: Array, high: Array) -> Array:
        """Whether the nonlinear term jumps at some u between these two."""
        lines = lines_of(self.request.equation, "u", self.horizon)
        switching = lax.stop_gradient(Switching(lines, jnp.zeros(0)))
        scale = jnp.maximum(abs(low), abs(high))
        breaks = find_breaks(switching, low, high, scale, _JUMPS_IN_U, only_jumps=True)
        if len(breaks.knots) == 2:
            return jnp.zeros((), bool)
        visible = is_visible_jump(switching, breaks, breaks.knots[1:-1])
        return (visible & (np.arange(_JUMPS_IN_U) < breaks.found)).any()


def horizon_of(request: Request) -> Array:
    """Nothing after the last output matters."""
    assert request.ts is not None
    last = request.ts.max()
    return jnp.where(last > 0, last, request.equation.t_final)


def element_count(request: Request) -> int:
    return Survey(request, request.equation.t_final).elements
