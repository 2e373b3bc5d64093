"""Time as shares of the spans between breaks.

A tiny step after a late break then keeps its digits, and all steps move with the breaks, which
gives the derivative in the time of a switch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._features.breaks import Breaks
from ..._jax.folds import count_below, rank_in
from ..._jax.hints import one_kernel
from ..._jax.lanes import combine
from ..._jax.tracing import as_real
from ..._methods import tableau
from ..._methods.collocation import FRACTIONS
from ..._model.interpolation import lagrange_weights


class Steps(NamedTuple):
    """The first `taken` entries of `span` and `end` place each step's end.

    `of_output` is the step that holds each output time, or −1 for t = 0.
    """

    taken: Array
    span: Array
    end: Array
    of_output: Array

    def start(self, n: Array) -> Array:
        before = jnp.maximum(n - 1, 0)
        return jnp.where((n > 0) & (self.span[before] == self.span[n]), self.end[before], 0.0)


def _clipped(value: Array, low: Array | float, high: Array | float) -> Array:
    """Undo a rounding error, and keep the derivative."""
    plain = lax.stop_gradient(value)
    return lax.stop_gradient(jnp.clip(plain, low, high)) + (value - plain)


@one_kernel  # or XLA would work the times out again within every function that reads them
def _stages(breaks: Breaks, span: Array, start: Array, end: Array) -> tuple[Array, Array]:
    low, high = breaks.knots[span], breaks.knots[span + 1]
    t = low + (high - low) * (start + as_real(tableau.FRACTIONS) * (end - start))
    t = _clipped(t, low + 2 * breaks.gap(low), high - breaks.gap(high))
    return t[:, None], ((high - low) * (end - start))[None]


class Timeline:
    """The breaks in time, and the output times among them."""

    def __init__(self, breaks: Breaks, ts: Array) -> None:
        self.breaks, self.knots = breaks, breaks.knots
        self.lengths = jnp.diff(self.knots)
        # An output on a break is read on its earlier side.
        passed = rank_in(self.knots, ts - 2 * breaks.gap(ts)) - 1
        self.output_span = span = jnp.clip(passed, 0, breaks.found)
        self.output_share = _clipped((ts - self.knots[span]) / self.lengths[span], 0.0, 1.0)

    def stages(self, span: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """Return a step's stage times, which stay clear of the breaks, and its size, with lanes."""
        return _stages(self.breaks, span, start, end)

    def locate(self, steps: Steps, parts: int) -> tuple[Array, Array]:
        """Return the part that holds each output when steps are cut up, and the place in it."""
        n = jnp.maximum(steps.of_output, 0)
        start = steps.start(n)
        place = parts * (self.output_share - start) / (steps.end[n] - start)
        part = jnp.clip(jnp.ceil(lax.stop_gradient(place)) - 1, 0, parts - 1)
        return jnp.where(steps.of_output < 0, -1, parts * n + part.astype(int)), place - part

    def read(self, kept: Array, steps: Steps, parts: int, initial: Array) -> Array:
        """Return u as [time, point].

        A part that holds an output has its levels in the row of `kept` whose number is that of
        the outputs before it.
        """
        holder, place = self.locate(steps, parts)
        levels = kept[count_below(holder)].swapaxes(0, 1)
        u = combine([weight[:, None] for weight in lagrange_weights(FRACTIONS, place)], levels)
        return jnp.where(holder[:, None] < 0, initial, u)
