"""Time as shares of the spans between breaks.

A tiny step after a late break then keeps its digits, and all steps move with the breaks, which
gives the derivative in the time of a switch.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._features.breaks import Breaks
from ..._jax.hints import one_kernel
from ..._jax.lanes import combine, lanes_last, over_lanes, take
from ..._jax.reductions import count_below, rank_in
from ..._jax.shapes import ByLane, Float, Int, Times
from ..._jax.tracing import as_real, epsilon
from ..._methods.control import TABLEAU
from ..._model.interpolation import lagrange_weights
from ..a_priori_mesh import is_after


def _clipped(value: Array, low: Array | float, high: Array | float) -> Array:
    """Undo a rounding error, and keep the derivative."""
    plain = lax.stop_gradient(value)
    return lax.stop_gradient(jnp.clip(plain, low, high)) + (value - plain)


def span_of(breaks: Breaks, ts: Array) -> Array:
    """Return the span of each time, for one member. On a break it is the earlier one."""
    return jnp.clip(rank_in(breaks.knots, ts - 2 * breaks.gap(ts)) - 1, 0, breaks.found)


def rounding_of(knots: Array) -> Array:
    """Return by how much the time of a break is in doubt. A check reads u so much earlier."""
    return epsilon() * knots


@one_kernel  # or XLA would work the times out again within every function that reads them
def _stages(scale: Array, low: Array, high: Array, start: Array, end: Array) -> Array:
    gaps = Breaks(low, low, low, scale).gap
    t = low + (high - low) * (start + as_real(TABLEAU.fractions)[:, None] * (end - start))
    return _clipped(t, low + 2 * gaps(low), high - gaps(high))


class Timeline:
    """The breaks in time, and the output times among them, with lanes."""

    def __init__(self, breaks: Breaks, ts: Times) -> None:
        self.breaks, self.knots, self.horizon = breaks, breaks.knots, breaks.knots[-1]
        self.has_breaks = len(self.knots) > 2
        self.output_span = over_lanes(span_of, breaks, ts)
        self.output_knot, self.output_length = self.span(self.output_span)
        share = _clipped((ts - self.output_knot) / self.output_length, 0.0, 1.0)
        self.output_share = jnp.where(is_after(ts, self.knots[0]), share, 0.0)

    def _ends(self, span: Array) -> tuple[Array, Array]:
        if not self.has_breaks:
            return self.knots[0], self.knots[1]
        return take(self.knots, span), take(self.knots, span + 1)

    def span(self, span: Array) -> tuple[Array, Array]:
        """Return its start and its length."""
        low, high = self._ends(span)
        return low, high - low

    def stages(self, span: Array, start: ByLane, end: ByLane) -> tuple[Times, ByLane]:
        """Return a step's stage times, which stay clear of the breaks, and its size."""
        low, high = self._ends(span)
        return _stages(self.breaks.scale, low, high, start, end), (high - low) * (end - start)

    def later(self, span: Array, share: ByLane) -> Array:
        """Return whether each output comes after a place."""
        within = self.output_share > share
        return (self.output_span > span) | ((self.output_span == span) & within)

    def wait(self, span: Array, share: ByLane) -> ByLane:
        """Return the time from a place to the next output."""
        knot, length = self.span(span)
        waits = self.output_knot - knot + self.output_share * self.output_length
        return jnp.where(self.later(span, share), waits, jnp.inf).min(0) - share * length


def held_levels(
    kept: Float[Array, "lane row level output"], holder: Int[Array, "time lane"]
) -> Float[Array, "lane time level output"]:
    """Return the levels of the steps with these numbers.

    Each has them in the row of `kept` whose number is that of the holders before it.
    """
    rows = over_lanes(count_below, holder).T
    return jnp.take_along_axis(kept, rows[:, :, None, None], 1, mode="clip")


def read(
    levels: Float[Array, "lane time level output"],
    holder: Int[Array, "time lane"],
    place: Float[Array, "time lane"],
    initial: Float[Array, "output lane"],
) -> Float[Array, "time output lane"]:
    """Evaluate the polynomial of the step that holds each output time, or is −1 for t = 0."""
    weights = [weight.T[..., None] for weight in lagrange_weights(TABLEAU.levels, place)]
    u = lanes_last(combine(weights, jnp.moveaxis(levels, 2, 0)))
    return jnp.where(holder[:, None] < 0, initial, u)
