"""Spread a given number of elements so that their widths follow a wish, with an edge on each break.

The functions here take one problem, without a lane axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._features.breaks import Breaks
from ..._features.roughness import Roughness
from ..._jax.hints import one_kernel
from ..._jax.reductions import doubling_strides, rank_in
from ..._jax.shapes import Map
from ..._jax.tracing import epsilon
from ..._model.interpolation import interleave, with_midpoints

_STEEPEST = 1.5  # the slope of the width: neighbours differ by at most e to this power
_NARROWEST = 1024  # roundings of x

# The first wish, in elements of the degree that the solver uses.
_FIRST_SLOPE = 1.0
_WIDEST = 1 / 12  # of the domain
_LAYERS_IN_ONE = 4.0  # thicknesses of a boundary layer
REACHES_IN_ONE = 4.0  # of the data's `Roughness.reach`

# A tail falls a little faster than this power of the width, once an element is narrow enough.
_TAIL_POWER = 7
_MOST_SHRINKING, _MOST_WIDENING = 8.0, 3.0
_WORTH_MOVING = 30.0  # the largest tail, over what it could be
_NEGLIGIBLE_TAIL = 1e-3


class Spacing(NamedTuple):
    """Each edge as a share of a span between breaks, so that it moves with them."""

    span: Array
    share: Array

    def edges(self, knots: Array) -> Array:
        return (1 - self.share) * knots[self.span] + self.share * knots[self.span + 1]


def _limit_slope(x: Array, widths: Array, slope: float) -> Array:
    """Return the largest widths under the given ones that change by at most this slope."""

    def reach_further(widths: Array, stride: Array) -> tuple[Array, None]:
        others = (jnp.arange(len(x)) + stride * np.array([[-1], [1]])).clip(0, len(x) - 1)
        allowed = widths[others] + slope * abs(x - x[others])
        return jnp.minimum(widths, jnp.minimum(*allowed)), None

    # Doubling the stride compiles to a quarter of the kernels of a running minimum each way.
    limited = lax.scan(reach_further, widths, doubling_strides(len(x)))[0]
    return jnp.maximum(limited, _NARROWEST * epsilon() * jnp.maximum(-x[0], x[-1]))


def _ratio(top: Array, bottom: Array, limit: Array | float) -> Array:
    small = abs(bottom) < epsilon() ** 0.5
    return jnp.where(small, limit, top / jnp.where(small, 1.0, bottom))


def _running_total(terms: Array) -> Array:
    """Return 0 and the partial sums. Added in turn, they never fall by a rounding error."""

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return total + term, total

    return lax.scan(add, jnp.zeros_like(terms[0]), jnp.append(terms, 0.0))[1]


@one_kernel
def _spread(breaks: Breaks, edge: Array, x: Array, widths: Array) -> Spacing:
    """Place the edges with these numbers.

    They follow widths that are linear between the increasing points x, which include the breaks.
    """
    knots, spans, count = breaks.knots, breaks.found + 1, len(edge) - 1
    widths = _limit_slope(x, widths, _STEEPEST)
    growth = jnp.log(widths[1:] / widths[:-1])
    fitting = jnp.diff(x) / widths[:-1] * _ratio(growth, jnp.expm1(growth), 1.0)
    passed = _running_total(fitting)

    # Each span gets one element, and its share of the rest.
    at_knots = passed[jnp.minimum(rank_in(x, knots), len(x) - 1)]
    first = jnp.arange(len(knots)) + jnp.round((count - spans) * at_knots / passed[-1])
    span = jnp.minimum(rank_in(first, edge, "right") - 1, spans - 1)
    along = (edge - first[span]) / (first[span + 1] - first[span])
    target = (1 - along) * at_knots[span] + along * at_knots[span + 1]

    cell = jnp.clip(rank_in(passed, target) - 1, 0, len(growth) - 1)
    part = jnp.nan_to_num((target - passed[cell]) / fitting[cell])
    part = _ratio(jnp.expm1(growth[cell] * part), jnp.expm1(growth[cell]), part)
    share = (x[cell] + part * jnp.diff(x)[cell] - knots[span]) / (knots[span + 1] - knots[span])
    return Spacing(span, jnp.where((along == 0) | (along == 1), along, share))


def first_spacing(breaks: Breaks, roughness: Roughness, thickness_at: Map, count: int) -> Spacing:
    """Grade towards the layers that can form at the ends and the breaks, and resolve the data."""
    knots = breaks.knots
    start, end = knots[0], knots[-1]
    inset = 4 * breaks.gap(knots)
    beside = jnp.clip(
        jnp.concatenate([knots - inset, knots + inset]), start + inset[0], end - inset[0]
    )
    thickness = thickness_at(beside).reshape(2, -1).min(0)

    middles = (knots[1:] + knots[:-1]) / 2
    x = jnp.concatenate([knots, middles, roughness.centres])
    wishes = [
        _LAYERS_IN_ONE * thickness,
        jnp.full_like(middles, jnp.inf),
        REACHES_IN_ONE * roughness.reach,
    ]
    x, widths = lax.sort(
        (x, jnp.fmin(jnp.concatenate(wishes), _WIDEST * (end - start))), num_keys=1
    )
    return _spread(breaks, jnp.arange(count + 1), x, _limit_slope(x, widths, _FIRST_SLOPE))


def even_tail(tails: Array) -> Array:
    """Return the tail that every element would have if they were placed ideally."""
    return (tails ** (1 / _TAIL_POWER)).mean() ** _TAIL_POWER


def next_spacing(spacing: Spacing, breaks: Breaks, tails: Array) -> Spacing:
    """Move elements from where their highest polynomials were small to where they were large."""
    edges = spacing.edges(breaks.knots)
    factors = (even_tail(tails) / tails) ** (1 / _TAIL_POWER)
    widths = jnp.diff(edges) * jnp.clip(factors, 1 / _MOST_SHRINKING, _MOST_WIDENING)
    # A thin layer is narrow because of its breaks, and asks nothing of its neighbours.
    on_knot = (spacing.share == 0) | (spacing.share == 1)
    widths = jnp.where(on_knot[1:] & on_knot[:-1] & (factors >= 1), edges[-1] - edges[0], widths)
    padded = jnp.pad(widths, 1, mode="edge")
    at_edges = 2 / (1 / padded[1:] + 1 / padded[:-1])
    numbers = jnp.arange(len(edges))
    return _spread(breaks, numbers, with_midpoints(edges), interleave(at_edges, widths))


class Placement(NamedTuple):
    """The elements of every axis. Tails are multiples of the tolerance, axis after axis."""

    places: tuple[Breaks, ...]
    spacings: tuple[Spacing, ...]

    @property
    def overflowed(self) -> Array:
        """Whether a break has no edge."""
        return sum((breaks.overflowed for breaks in self.places), jnp.zeros((), bool))

    def moved(self, tails: Array, wanted: Array) -> "Placement":
        each = zip(self.spacings, self.places, self._by_axis(tails), strict=True)
        moved = tuple(
            next_spacing(old, breaks, own + _NEGLIGIBLE_TAIL) for old, breaks, own in each
        )
        spacings = jax.tree.map(lambda new, old: jnp.where(wanted, new, old), moved, self.spacings)
        return self._replace(spacings=spacings)

    def is_uneven(self, tails: Array) -> Array:
        """Whether moving elements would cut a tail that is above the tolerance by much."""
        uneven = jnp.zeros((), bool)
        for own in self._by_axis(tails):
            uneven |= own.max() > jnp.maximum(_WORTH_MOVING * even_tail(own), 1.0)
        return uneven

    @property
    def _counts(self) -> list[int]:
        return [len(spacing.share) - 1 for spacing in self.spacings]

    def _by_axis(self, tails: Array) -> list[Array]:
        stops = np.cumsum(self._counts, dtype=int)
        return [tails[stop - count : stop] for stop, count in zip(stops, self._counts, strict=True)]
