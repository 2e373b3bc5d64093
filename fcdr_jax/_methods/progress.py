"""When an iteration may stop, lane by lane."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.reductions import largest_of
from .._jax.shapes import ByLane, Flags, Float, Int, Vectors

STALE_RATE = 0.2  # of an iteration, at which its Jacobian is renewed
# Powers of the rounding unit, as shares of the solution.
_NEGLIGIBLE = 0.8  # a correction this small ends the iteration
_NOISE = 0.6  # and so does one this small that has stopped shrinking
_FULL_PRECISION = 0.9  # the remaining error, if no precision is asked for


def largest(values: Vectors) -> ByLane:
    return largest_by_part(values, 1)[0]


def largest_by_part(values: Vectors, parts: int) -> Float[Array, "part lane"]:
    sizes = abs(lax.stop_gradient(values)).reshape(len(values), parts, -1, values.shape[-1])
    # A fold takes one entry at a time, which is too slow for many lanes at every iteration.
    if values.shape[-1] == 1:
        return largest_of(sizes, (0, 2))
    return functools.reduce(jnp.maximum, sizes).max(1)


class Progress(NamedTuple):
    """The corrections so far.

    Attributes:
        made: their number.
        size: that of the last.
        rate: its ratio to the one before.
        settled: whether the error that remains is small enough.
    """

    made: Int[Array, " lane"]
    size: ByLane
    rate: ByLane
    settled: Flags

    @classmethod
    def start(cls, settled: Flags) -> "Progress":
        shape = settled.shape
        return cls(jnp.zeros(shape, int), jnp.full(shape, jnp.inf), jnp.zeros(shape), settled)

    def after(
        self, size: ByLane, scale: ByLane, precision: Array | None, least_rate: Array | float = 0.0
    ) -> "Progress":
        """Count a correction to a solution of this scale.

        `least_rate` is for an iteration whose last rate says little about its next.
        """
        limits = jnp.finfo(size.dtype)
        eps = float(limits.eps)
        scale = scale + float(limits.tiny) / eps**2  # below which corrections underflow
        rate = size / self.size
        expected = jnp.maximum(rate, least_rate)
        allowed = (eps**_FULL_PRECISION if precision is None else precision) * scale
        settled = (
            (size <= eps**_NEGLIGIBLE * scale)
            | ((rate >= 1) & (size <= eps**_NOISE * scale))
            | ((self.size < jnp.inf) & (size * expected <= (1 - expected) * allowed))
        )
        return Progress(self.made + 1, size, rate, settled & jnp.isfinite(size + scale))
