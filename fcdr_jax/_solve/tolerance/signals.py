"""The data that varies in time, as fixed loads times broken lines. There is no lane axis here."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._analysis.forms import factors, form_of
from ..._features.breaks import Breaks
from ..._jax.hints import one_kernel
from ..._jax.lanes import modulus
from ..._jax.reductions import doubling_strides
from ..._jax.shapes import Inexact, PyTree
from ..._jax.staging import Staged
from ..._jax.tracing import as_real, epsilon
from ..._model.field import Field, on_grid
from ..._model.model import Model
from ..a_priori_mesh import MOST_BREAKS, Features
from .timeline import rounding_of, span_of

# Where in each span the data is read: twice for its line, and then to see that it is one.
_SHARES = np.array([0.25, 0.75, 0.0637, 0.4637, 0.9123])
_ROUNDINGS = 1e3
_STEEP = 30.0  # heights of the signal by which a line would rise over the whole time
_FADED_AT = 1e-3  # of an age: as for this time, a contour reaches what is taken off a steep line
_SERIES_BELOW, _SERIES_TERMS = 0.25, 12


def _signals(function: Staged, t: Array) -> Array:
    """Return the functions of t that a function is a sum of products of."""
    return factors(function, *[jnp.zeros(())] * (len(function.program.reads) - 1), t).in_t


def profiles(field: Field, axes: Sequence[Array]) -> Array:
    """Return the other factors, or the field itself if it is constant. Both have one lane."""
    if field.function_of_t is None:
        return field.on_grid(axes, jnp.zeros((1, 1)))
    function: Staged = jax.tree.map(lambda leaf: leaf[..., 0], field.function_of_t)
    read = [x[:, 0] if function.reads(k) else jnp.zeros(1) for k, x in enumerate(axes)]
    values = on_grid(lambda *place: factors(function, *place, jnp.zeros(())).in_x, read)
    return jnp.moveaxis(values, -1, 0)[..., None]


def room_for_breaks(features: Features) -> int:
    """Room costs time, so it is no more than is likely needed."""
    repeats = any(form_of(line.function).repeats for line in features.in_t.lines)
    switches = sum(features.in_t.census())
    return switches + (MOST_BREAKS if repeats else switches)


_exp = one_kernel(jnp.exp)  # or XLA would take it again for every point


@one_kernel
def _integrals(w: Array) -> tuple[Array, Array, Array]:
    """Return exp(w), and the integrals of exp(w (1 − s)) times 1 and times s over (0, 1)."""
    small = modulus(w) < _SERIES_BELOW
    near, far = jnp.where(small, w, 0.0), jnp.where(small, 1.0, w)
    series: Array | float = 0.0
    for power in reversed(range(_SERIES_TERMS)):
        series = series * near + 1 / math.factorial(power + 2)
    decay, inverse = jnp.exp(w), 1 / far
    level = (decay - 1) * inverse
    return (
        decay,
        jnp.where(small, 1 + near * series, level),
        jnp.where(small, series, (level - 1) * inverse),
    )


def _running_sums(decays: Array, terms: Array) -> Array:
    """Return y with y[j] = decays[j] y[j − 1] + terms[j], in steps that double."""
    index = np.arange(len(terms))[:, None, None]

    def double(state: PyTree, stride: Array) -> tuple[tuple[Array, Array], None]:
        decays, sums = state
        earlier = [jnp.where(index >= stride, jnp.roll(part, stride, 0), 0.0) for part in state]
        return (decays * earlier[0], sums + decays * earlier[1]), None

    return lax.scan(double, (decays, terms), doubling_strides(len(terms)))[0][1]


class Signals:
    """The signals as a line in each span between breaks, seen from the output times.

    Attributes:
        earliest: the shortest time from a break, or from 0, to an output after it.
        latest: the last output time.
        are_lines: whether the data really is straight between the breaks that were found.
    """

    def __init__(self, model: Model, times: Breaks, ts: Array, *, fine: bool) -> None:
        self._span, self._lengths = span_of(times, ts), jnp.diff(times.knots)
        knots = times.knots[self._span]
        self.latest = lax.stop_gradient(times.knots[-1])
        # An output at t = 0 is the initial data, so any harmless time will do for it.
        self._ts = jnp.where(ts > 0, ts, self.latest)
        self._ages = jnp.where(ts > 0, ts - knots - (not fine) * rounding_of(knots), self.latest)
        self.earliest = lax.stop_gradient(self._ages.min())
        functions = [field.function_of_t for field in model.parts[0].data]
        signals = [functools.partial(_signals, f) for f in functions if f is not None]
        self._lines: tuple[Array, Array, Array] | None = None
        self.are_lines = jnp.ones((), bool)
        if signals:
            self._fit_lines(signals, times.knots)

    def _fit_lines(self, signals: Sequence[Callable[[Array], Array]], knots: Array) -> None:
        # An unused span has no length, and borrows the first one's line.
        used = self._lengths > 0
        starts = jnp.where(used, knots[:-1], knots[0])
        t = starts + as_real(_SHARES)[:, None] * jnp.where(used, self._lengths, self._lengths[0])
        values = jnp.concatenate([jax.vmap(jax.vmap(signal))(t) for signal in signals], -1)
        since = (t - starts)[..., None]
        slopes = (values[1] - values[0]) / (since[1] - since[0])
        levels = values[0] - slopes * since[0]
        height, reach = abs(values).max((0, 1)), abs(slopes) * self.latest
        noise = _ROUNDINGS * epsilon() * (height + reach)
        self.are_lines = ~(abs(levels + slopes * since - values) > noise).any()
        is_steep = (reach > _STEEP * height)[self._span]
        self._lines = levels[..., None], slopes[..., None], is_steep[..., None]
        ages = jnp.where(is_steep.any(1), _FADED_AT * self._ages, self._ages)
        self.earliest = lax.stop_gradient(ages.min())

    def weights(self, z: Array) -> Inexact[Array, "time rhs z"]:
        """Return what multiplies each solution in the integrand.

        The first right-hand side is the initial and the constant data, which acts as a step at
        t = 0. A signal's past is integrated against exp(z (t − s)) span by span, since a short
        pulse would cancel as a sum of steps and ramps. Its present line goes on for ever,
        and a steep one would make the terms near z = 0 huge. So slope / (z (1 + z age))² is taken
        off, whose integral is zero because it has no singularity to the right.
        """
        inverse = 1 / z
        step = (_exp(self._ts[:, None] * z) * inverse)[:, None]
        if self._lines is None:
            return step
        (levels, slopes, is_steep), lengths = self._lines, self._lengths[:, None, None]
        decays, of_level, of_rise = _integrals(lengths * z)
        past = _running_sums(decays, lengths * (levels * of_level + slopes * lengths * of_rise))
        past = jnp.concatenate([jnp.zeros_like(past[:1]), past[:-1]])
        w = self._ages[:, None, None] * z
        fading, mean, _ = _integrals(w)
        ramp = jnp.where(is_steep, w * (mean + (2 + w) / (1 + w) ** 2), fading) * inverse**2
        present = fading * (past + levels * inverse)[self._span] + slopes[self._span] * ramp
        return jnp.concatenate([step, present], 1)
