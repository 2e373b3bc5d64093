"""Whether a grid that was fixed in advance sees the jumps in a problem's functions."""

import functools
import warnings

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.switches import may_jump
from .._features.breaks import Breaks, Switching
from .._features.motion import differentiable, is_visible_jump, sharp_levels
from .._jax.shapes import PyTree
from .._jax.tangents import moving_leaves
from .._jax.tracing import is_traced
from .._model.status import AccuracyWarning
from .._space.elements.placement import Placement
from .._space.grids import Uniform
from .a_priori_mesh import Features
from .request import Request

_JUMPS_CHECKED = 64  # of each function, in each direction
_MISPLACED = 0.1  # of a piece's width
_GUARD = 5e-6  # of the interval: a thinner piece only keeps a formula from a singularity


def _distance(knots: Array, lines: Array) -> Array:
    after = jnp.clip(jnp.searchsorted(lines, knots), 1, len(lines) - 1)
    return jnp.minimum(abs(lines[after] - knots), abs(knots - lines[after - 1]))


def _misplaces_a_piece(jumps: Breaks, lines: Array) -> Array:
    """Whether the grid's lines lie far from the ends of a piece between two jumps."""
    knots, distance = jumps.knots, _distance(jumps.knots, lines)
    widths = jnp.diff(knots)
    real = widths > _GUARD * (knots[-1] - knots[0])
    return (real & (distance[1:] + distance[:-1] > _MISPLACED * widths)).any()


def _each_that_jumps(switching: Switching) -> list[Switching]:
    """Two functions that jump close together make no pulse, so take them one by one."""
    alone = [Switching([line], jnp.zeros(0)) for line in switching.lines]
    return [one for one in alone if one.census(only_jumps=True)]


def misses_a_feature(request: Request, edges: tuple[Array, ...], levels: Array) -> Array:
    """Whether a layer or a pulse is too narrow for the grid. Nothing here has a lane axis."""
    missed = jnp.zeros((), bool)
    if not may_jump(request.model):
        return missed
    features = Features(request, request.model.t_final)
    for axis in features.axes:
        for one in _each_that_jumps(features.along[axis]):
            jumps = features.places(axis, _JUMPS_CHECKED, one, only_jumps=True)
            missed |= _misplaces_a_piece(jumps, edges[axis])
    for one in _each_that_jumps(features.in_t):
        missed |= _misplaces_a_piece(features.times(_JUMPS_CHECKED, one, only_jumps=True), levels)
    return missed


def covered(features: Features, placement: Placement) -> Placement:
    """Count it as an overflow if given edges leave a jump or a Point inside an element.

    No error estimate holds then.
    """
    if features.request.given_edges is None:
        return placement
    places = []
    for axis, edges in enumerate(features.edges(placement)):
        jumps = features.places(axis, len(edges) + _JUMPS_CHECKED, only_jumps=True)
        inside = _distance(jumps.knots, edges) > 2 * jumps.gap(jumps.knots)
        missed = (inside & is_visible_jump(features.along[axis], jumps, jumps.knots)).any()
        places.append(placement.places[axis]._replace(overflowed=jumps.overflowed | missed))
    return placement._replace(places=tuple(places))


def watch_derivatives(request: Request) -> None:
    """Warn, even under `jit`, of a derivative in the place of a jump that the grid misses."""
    if not is_traced(request.model) or not may_jump(request.model):
        return
    if request.grid is None and request.tolerance is not None:
        return
    features, edges = Features(request, request.model.t_final), request.given_edges
    if request.tolerance is None:
        remedy = "give rtol in place of the grid, or the same time in Radau(breaks=...)"
        _watch(features.in_t, features.in_t.marks, remedy)
    if edges is not None or isinstance(request.grid, Uniform):
        for switching in features.along:
            _watch(switching, edges, "name no grid, or give the same place in Elements(edges=...)")


def _watch(switching: Switching, followers: PyTree, remedy: str) -> None:
    @jax.custom_jvp
    def probe(level: Array, slope: Array, followers: PyTree) -> Array:
        return level

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        level, slope, follower = map(moving_leaves, tangents)
        # A threshold shifts the level alone. What tilts it too is mostly a network's kink.
        if level and not slope and not follower:
            message = (
                "a threshold is being differentiated, and on a fixed grid the derivative in the "
                f"place of a jump is 0. If the function does jump there, {remedy}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=1)
        return primals[0], jnp.zeros_like(primals[0])

    probe.defjvp(rule, symbolic_zeros=True)
    jumping = Switching([one.lines[0] for one in _each_that_jumps(switching)], jnp.zeros(0))
    for one in _each_that_jumps(differentiable(jumping)):
        levels = functools.partial(sharp_levels, one, only_jumps=True)
        for level, slope in zip(*jax.jvp(levels, (jnp.ones(()),), (jnp.ones(()),)), strict=True):
            probe(level, slope, followers)
