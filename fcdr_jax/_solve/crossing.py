"""Find when signals first reach their levels, from the polynomials of the steps.

A signal's *excess* is its distance past the level, so it starts negative whichever way it goes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.lanes import combine, where_lanes
from .._jax.shapes import Bool, ByLane, Flags, Float, Int
from .._jax.tracing import as_real

ByCrossing = Float[Array, "crossing lane"]
Levels = Float[Array, "level crossing lane"]

_SAMPLES = np.linspace(0, 1, 17)  # of a step, between which its polynomial turns at most once
_UNRESOLVED = 0.2  # the jump that a step seems to start with, as a share of how far it moves


class Watch(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        holder: the step in which the level was reached, or −1.
        levels: the excess at the levels of that step.
        start: its start.
        size: its length.
        summit: the largest excess, until it is settled.
        last: the latest excess.
        is_blurred: whether the grid starts past the level, although the initial data does not.
    """

    holder: Int[Array, "crossing lane"]
    levels: Levels
    start: ByCrossing
    size: ByCrossing
    summit: ByCrossing
    last: ByCrossing
    is_blurred: Bool[Array, "crossing lane"]


class Crossings:
    """For signals that start at `initial`, in steps whose levels lie at these `fractions`.

    One that turns back, or ends, within `share` of its first distance from the level only grazes
    it: at that tolerance it may reach the level there, or much later, or never.
    """

    def __init__(
        self, level: ByCrossing, initial: ByCrossing, fractions: Sequence[float], share: ByLane
    ) -> None:
        self._level, self._gap = level, lax.stop_gradient(level - initial)
        distance = lax.stop_gradient(jnp.where(jnp.isfinite(initial), self._gap, level))
        self._band = share * abs(distance)
        self._to_powers = as_real(np.linalg.inv(np.vander(fractions)))
        self._count = len(fractions)

    def excess(self, signals: Levels) -> Levels:
        return jnp.sign(self._gap) * (signals - self._level)

    def start(self, lanes: int) -> Watch:
        zero = jnp.zeros((len(self._gap), lanes))
        first = zero - abs(self._gap)
        levels = jnp.zeros((self._count, *zero.shape))
        return Watch(
            jnp.full(zero.shape, -1, jnp.int32), levels, zero, zero, first, first, zero > 0
        )

    def is_open(self, watch: Watch) -> Array:
        """Whether later steps may still change the answer."""
        turned_back = (watch.summit >= -self._band) & (watch.last < -self._band)
        return ~((watch.summit > self._band) | turned_back | (self._gap == 0))

    def steps_away(self, watch: Watch, signals: Levels) -> ByLane:
        """Return after how many steps like this one the next crossing would come."""
        excess = self.excess(signals)
        highest, motion = excess.max(0), excess.max(0) - excess.min(0)
        return jnp.where(self.is_open(watch) & (motion > 0), -highest / motion, jnp.inf).min(0)

    def after(
        self, watch: Watch, signals: Levels, index: Array, start: ByLane, size: ByLane, taken: Flags
    ) -> Watch:
        excess = self.excess(signals)
        fixed = lax.stop_gradient(excess)
        powers = self._powers(fixed)
        counts = taken & self.is_open(watch)
        # A polynomial swings about a jump. The next step then starts past a level that was passed.
        is_resolved = (index > 0) | ((fixed[0] < 0) & jnp.isfinite(self._gap))
        is_blurred = watch.is_blurred | (counts & ~is_resolved & jnp.isfinite(self._gap))
        if self._count > 3:
            jump = abs(powers[0] / self._to_powers[0, 0])
            is_resolved &= jump <= _UNRESOLVED * (fixed.max(0) - fixed.min(0))
        summit = jnp.where(counts & is_resolved, _highest(powers)[1], -jnp.inf)
        found = (watch.holder < 0) & (summit >= 0)
        new = (index.astype(jnp.int32), excess, start, size)
        holder, levels, start, size = where_lanes(found, new, watch[:4])
        last = jnp.where(is_resolved, fixed[-1], jnp.maximum(watch.last, fixed[-1]))
        last = jnp.where(counts, last, watch.last)
        return Watch(
            holder, levels, start, size, jnp.maximum(watch.summit, summit), last, is_blurred
        )

    def times(self, watch: Watch, begun: ByLane) -> ByCrossing:
        """Return infinity for a level that was never reached, and NaN where that is in doubt."""
        times = self.time_in(watch.holder, watch.levels, watch.start, watch.size)
        is_missing = watch.holder < 0
        grazes = (abs(watch.summit) < self._band) | (is_missing & ~(watch.last < 0))
        times = jnp.where(grazes | watch.is_blurred, jnp.nan, jnp.where(is_missing, jnp.inf, times))
        return jnp.where(self._gap == 0, begun, times)

    def time_in(self, holder: Array, excess: Levels, start: Array, size: Array) -> ByCrossing:
        """Return the time of the first root within a step, with its derivatives."""
        has_root = (holder >= 0) & (excess[0] < 0)
        rising = np.eye(self._count)[-2, :, None, None]  # whose root is the start
        powers = jnp.where(has_root, self._powers(excess), as_real(rising))
        place = fixed = _first_root(lax.stop_gradient(powers))
        for _ in range(3):  # each of Newton's steps doubles the derivatives that are right
            value, slope = _with_slope(powers, place)
            place -= value / jnp.where(slope > 0, slope, jnp.inf)
        return jnp.where(holder < 0, 0.0, start + size * (fixed + place - lax.stop_gradient(place)))

    def _powers(self, levels: Levels) -> Array:
        """Return the polynomial's coefficients, highest first. A constant keeps its digits."""
        powers = combine(self._to_powers.T[..., None, None], levels - levels[0])
        return jnp.concatenate([powers[:-1], levels[:1]])


def _at(powers: Array, place: Array) -> Array:
    value = powers[0]
    for coefficient in powers[1:]:
        value = value * place + coefficient
    return value


def _with_slope(powers: Array, place: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda place: _at(powers, place), (place,), (jnp.ones_like(place),))


def _highest(powers: Array) -> tuple[Array, Array]:
    """Return where a polynomial is largest in (0, 1), and its value there."""
    values = _at(powers, as_real(_SAMPLES)[:, None, None])
    place = best = jnp.asarray(as_real(_SAMPLES))[values.argmax(0)]
    slopes = powers[:-1] * as_real(np.arange(len(powers) - 1, 0, -1))[:, None, None]
    for _ in range(3):
        slope, bend = _with_slope(slopes, place)
        place = jnp.clip(place - slope / jnp.where(bend < 0, bend, -jnp.inf), 0.0, 1.0)
    value, sampled = _at(powers, place), values.max(0)
    return jnp.where(value > sampled, place, best), jnp.maximum(value, sampled)


def _first_root(powers: Array) -> Array:
    """Return that of a polynomial which reaches zero in (0, 1) from below."""
    samples, top = as_real(_SAMPLES)[:, None, None], _highest(powers)[0]
    high = jnp.where(_at(powers, samples) >= 0, jnp.minimum(samples, top), top).min(0)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_past = _at(powers, middle) >= 0
        return jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)

    low = jnp.maximum(high - 2 * float(_SAMPLES[1]), 0.0)
    return lax.fori_loop(0, jnp.finfo(high.dtype).nmant, halve, (low, high))[1]
