"""How a tracer enters: as a slug, a step, a pulse or a measured curve."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.pytree import pytree, static
from .._jax.shapes import AnyArray
from .._jax.top_level import TopLevelJit
from .._jax.tracing import as_real
from .._model import checks
from .._model.data import Series

_PERIOD = 3.0  # of the Fourier series, in spans of time
_DAMPING = 18.0  # e-folds in a period
_BANDS = (1.0, 0.75)  # of the frequencies, for the value and for its check
_FILTER_FOLDS, _FILTER_POWER = 30.0, 8
_VALUES_AT_ONCE = 2**19


def parse_inlet(inlet: str | Series) -> tuple[str, float]:
    """Return the kind of an inlet and, for a pulse, its duration."""
    if isinstance(inlet, Series):
        return "measured", 0.0
    kind, colon, text = (part.strip() for part in str(inlet).lower().partition(":"))
    checks.choice("inlet", kind, ("slug", "step", "pulse"))
    if kind != "pulse" and not colon:
        return kind, 0.0
    try:
        duration = float(text)
    except ValueError:
        duration = math.nan
    if kind != "pulse" or not 0 < duration < math.inf:
        raise ValueError(f"inlet must be slug, step or pulse:DURATION, as pulse:3.1; got {inlet!r}")
    return kind, duration


class FourierSeries(NamedTuple):
    """A measured inlet as Re Σ weights exp(z t) up to t = span, in a fine and a coarse sum.

    Its corners lie at all times, so no short contour serves. But what lies between it and a station
    damps the high frequencies, and so one damped Fourier series serves all the times.
    """

    z: Array
    weights: Array
    span: Array
    peak: Array


def _spectrum(series: Series, latest: Array, terms: int) -> FourierSeries:
    t, values = jnp.asarray(series.t), jnp.asarray(series.values)
    span = jnp.where(latest > t[0], latest - t[0], 1.0)
    period, index, lags = _PERIOD * span, np.arange(terms), t - t[0]
    z = (_DAMPING + 2j * np.pi * as_real(index)) / period

    def transform(z: Array) -> Array:
        if series.hold:
            changes = jnp.exp(-z * lags[1:])
        else:
            changes = -jnp.exp(-z * lags[:-1]) * jnp.expm1(-z * jnp.diff(t)) / (z * jnp.diff(t))
        return (values[0] + (jnp.diff(values) * changes).sum()) / z

    shares = index / terms / np.array(_BANDS)[:, None]
    filters = np.exp(-_FILTER_FOLDS * shares**_FILTER_POWER) * np.where(index, 2, 1)
    at_once = max(1, min(terms, _VALUES_AT_ONCE // len(t)))
    weights = as_real(filters) / period * lax.map(transform, z, batch_size=at_once)[None]
    weights *= jnp.where((jnp.diff(t) > 0).all(), 1.0, jnp.nan)  # traced times may be out of order
    return FourierSeries(z, weights, span, abs(values).max())


_spectrum_at_once = TopLevelJit(_spectrum, "terms")


@pytree
@dataclasses.dataclass(frozen=True)
class Inlet:
    """It starts at `delays[0]`. A pulse is that step, less another at `delays[1]`."""

    delays: Array
    is_slug: bool = static(False)
    spectrum: FourierSeries | None = None

    @classmethod
    def of(cls, inlet: str | Series, t: AnyArray, terms: int) -> "Inlet":
        """Prepare it for the times `t`, and for sums of this length."""
        if isinstance(inlet, Series):
            series = Series(as_real(inlet.t), as_real(inlet.values), inlet.hold)
            start = as_real(series.t)
            return cls(start[:1], spectrum=_spectrum_at_once(series, as_real(t.max()), terms))
        kind, duration = parse_inlet(inlet)
        return cls(as_real(np.array([0.0, duration] if duration else [0.0])), kind == "slug")
