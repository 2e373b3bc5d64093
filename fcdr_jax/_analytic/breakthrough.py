"""The concentration downstream of an inlet, by inverting its Laplace transform.

With constant coefficients on a half line, the transform from inlet to station is
exp(x (p − √(p² + 4q(R φ(z) + g))) / 2q), with φ the symbol of the memory.
One short hyperbola serves all the times, unless the Péclet number is high. Then, and whenever that
cannot be known in advance, the inversion stays on the Bromwich line.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.shapes import Keywords
from .._jax.top_level import TopLevelJit
from .._jax.tracing import as_real, epsilon, is_staging, is_traced, with_plain_promotion
from .._memory.exchange import Zones
from .._memory.memory import Memory
from .._memory.power import Power
from .._model import checks
from .._model.data import Series
from .._model.problem import Problem
from .inlet import Inlet, parse_inlet
from .inversion import Region, bromwich_line, transport_opening

CONCENTRATIONS = ("flux", "resident")
DEFAULT_TERMS, TERMS_IF_MEASURED = 256, 1024
MOST_TERMS = 65_536
_VALUES_AT_ONCE = 2**19
_SETTLED = 0.4  # the power of the rounding unit within which two sums must agree
_SETTLED_IF_MEASURED = 1e-4  # of the inlet's peak
_HYPERBOLA_TERMS = 128
_HYPERBOLA_SHARES = (0.8, 0.65)  # of the digits, for the value and for its check
_FIELDS = {"order", "velocity", "diffusion", "storage", "capacity", "tempering"}

Parameters = dict[str, Any]
"""The keywords of `breakthrough`. `stagnant` is the capacity of a zone, and `resident` 0 or 1."""


def _memory(v: Parameters) -> Memory:
    zone = Zones(v["rate"][None], v["stagnant"][None]) if "rate" in v else None
    return Memory(Power(v["order"]), v["storage"], v["capacity"], v["tempering"], zone)


def _transform(z: Array, distance: Array, v: Parameters, inlet: Inlet) -> Array:
    """Return that of the response to a unit slug, or else to a step unless it is measured."""
    loss = v["retardation"] * _memory(v).symbol(z) + v["reaction"]
    slowness = 2 / (v["velocity"] + jnp.sqrt(v["velocity"] ** 2 + 4 * v["diffusion"] * loss))
    transfer = jnp.exp(-distance * loss * slowness)
    transfer *= jnp.where(v["resident"] > 0, v["velocity"] * slowness, 1.0)
    return transfer if inlet.is_slug or inlet.spectrum else transfer / z


def _lags(t: Array, inlet: Inlet) -> Array:
    return t - inlet.delays.reshape(-1, *[1] * t.ndim)


def _at_each_time(
    sums: Callable[[Array, Array], Array],
    t: Array,
    distance: Array,
    v: Parameters,
    inlet: Inlet,
    terms: int,
) -> Array:
    """`sums` gives a value and a coarser one. Where they disagree the result is NaN."""

    def at(place: tuple[Array, Array]) -> Array:
        lag, distance = place
        positive = jnp.where(lag > 0, lag, 1.0)
        value, check = sums(positive, distance)
        allowed = epsilon() ** _SETTLED * ((1 / positive if inlet.is_slug else 1.0) + abs(value))
        if inlet.spectrum:
            allowed = _SETTLED_IF_MEASURED * inlet.spectrum.peak
        return jnp.where(lag > 0, jnp.where(abs(value - check) <= allowed, value, jnp.nan), 0.0)

    valid = (v["order"] > 0) & (v["order"] <= 1) & (v["diffusion"] > 0) & (v["retardation"] > 0)
    valid &= (v["velocity"] > 0) | (v["resident"] == 0)
    for name in ("storage", "capacity", "tempering", "reaction", "rate", "stagnant"):
        valid &= v.get(name, 0.0) >= 0
    lags, distances = jnp.broadcast_arrays(_lags(t, inlet), distance)
    at_once = max(1, min(lags.size, _VALUES_AT_ONCE // terms))
    values = lax.map(at, (lags.ravel(), distances.ravel()), batch_size=at_once).reshape(lags.shape)
    values = v["mass"] * (values[0] - values[1] if len(values) > 1 else values[0])
    values += v["background"] + v["drift"] * t
    return jnp.where(valid & (distance > 0) & ~jnp.isnan(t), values, jnp.nan)


@functools.partial(TopLevelJit, static_argnames="terms")
@with_plain_promotion
def on_the_line(t: Array, distance: Array, v: Parameters, inlet: Inlet, terms: int) -> Array:
    """Return the concentration, or NaN where so many terms are too few. Shapes must agree."""
    line, weights = bromwich_line(terms, epsilon())
    fewer = bromwich_line(terms * 3 // 4, epsilon())[1]
    weights = np.stack([weights, np.pad(fewer, (0, terms - len(fewer)))])

    def sums(t: Array, distance: Array) -> Array:
        if inlet.spectrum is None:
            return (weights * _transform(line / t, distance, v, inlet).real).sum(1) / t
        z, of_inlet, span, _ = inlet.spectrum
        waves = jnp.exp(z * jnp.minimum(t, span))
        return (of_inlet * waves * _transform(z, distance, v, inlet)).real.sum(1)

    return _at_each_time(sums, t, distance, v, inlet, terms)


@TopLevelJit
@with_plain_promotion
def _on_a_hyperbola(t: Array, distance: Array, v: Parameters, inlet: Inlet) -> Array:
    """Return NaN at every time if its points are too few. There is one distance."""
    peclet, lags = abs(v["velocity"]) * distance / v["diffusion"], _lags(t, inlet)
    opening, growth = transport_opening(peclet, jnp.inf, _memory(v).steepness)
    earliest = jnp.where(lags > 0, lags, jnp.inf).min()
    folds = -math.log(epsilon()) * np.array(_HYPERBOLA_SHARES)[:, None]
    region = Region(jnp.zeros(()), opening, growth, earliest, t.max())
    contours = region.hyperbola(as_real(folds), jnp.inf)
    z, weights = contours.points(jnp.arange(_HYPERBOLA_TERMS))
    terms = weights * _transform(z, distance, v, inlet)

    def sums(t: Array, _: Array) -> Array:
        return (terms * jnp.exp(z * t)).real.sum(1)

    values = _at_each_time(sums, t, distance, v, inlet, terms.size)
    return jnp.where(contours.terms.max() <= _HYPERBOLA_TERMS, values, jnp.nan)


def _response(
    t: Array, distance: Array, v: Parameters, inlet: str | Series, terms: int | None
) -> Array:
    """Lengthen the series until it settles, if that can be seen."""
    is_measured = isinstance(inlet, Series) and t.size > 0
    inlet = inlet if t.size else "step"
    may_be_short = terms is None and t.size and not (is_measured or distance.ndim)
    if may_be_short and not (is_traced((t, distance, v)) or is_staging()):
        response = _on_a_hyperbola(t, distance, v, Inlet.of(inlet, t, _HYPERBOLA_TERMS))
        if not np.isnan(response).any():
            return response
    usual = TERMS_IF_MEASURED if is_measured else DEFAULT_TERMS
    count = usual if terms is None else checks.count("terms", terms, 16)
    while True:
        response = on_the_line(t, distance, v, Inlet.of(inlet, t, count), count)
        if is_traced(response) or not np.isnan(response).any():
            return response
        if terms is not None or count >= MOST_TERMS:
            raise ValueError(f"the front is too sharp for {count} terms; raise terms or diffusion")
        count *= 4


def checked_numbers(given: Mapping[str, object], concentration: str) -> Parameters:
    """Check any of the numbers that `breakthrough` takes as keywords."""
    checks.choice("concentration", concentration, CONCENTRATIONS)
    v = {name: checks.real_number(name, value) for name, value in given.items()}
    fields: Keywords = {"order": 1.0} | {name: v[name] for name in v.keys() & _FIELDS}
    Problem(**fields)._check_alone()
    message = "breakthrough needs reaction ≥ 0, got {}; use solve"
    checks.require(lambda g: g >= 0, message, v.get("reaction", 0.0))
    checks.require(lambda r: r > 0, "retardation must be positive, got {}", v.get("retardation", 1))
    if concentration == "resident":
        message = "a resident concentration needs a positive velocity, got {}"
        checks.require(lambda p: p > 0, message, v.get("velocity", 1.0))
    if "rate" in v:
        checks.require(lambda rate: rate >= 0, "rate must not be negative, got {}", v["rate"])
        message = "with a rate, capacity is that of a stagnant zone; leave out order = {}"
        checks.require(lambda order: order == 1, message, v.get("order", 1.0))
    return v | {"resident": float(concentration == "resident")}


def breakthrough(
    t: ArrayLike,
    distance: ArrayLike,
    inlet: str | Series = "slug",
    *,
    velocity: ArrayLike,
    diffusion: ArrayLike,
    order: ArrayLike = 1.0,
    storage: ArrayLike | None = None,
    capacity: ArrayLike = 1.0,
    tempering: ArrayLike = 0.0,
    rate: ArrayLike | None = None,
    retardation: ArrayLike = 1.0,
    reaction: ArrayLike = 0.0,
    mass: ArrayLike = 1.0,
    background: ArrayLike = 0.0,
    drift: ArrayLike = 0.0,
    concentration: str = "flux",
    terms: int | None = None,
) -> Array:
    """Return the concentration at `distance` down a clean half line, at the times `t`.

    Args:
        t: the times since the release.
        distance: from the inlet. An array broadcasts with `t`.
        inlet: the concentration there: "slug" for mass·δ(t), "step" for `mass` from t = 0,
            "pulse:DURATION" for `mass` during that time, or `mass` times a `Series`, which is
            zero before its first sample.
        velocity: like the next five, a constant field of `Problem`.
        diffusion: q.
        order: λ.
        storage: the weight of u_t: by default 0, or with a `rate` 1.
        capacity: the weight of the memory term.
        tempering: μ.
        rate: makes `capacity` that of a stagnant zone, which exchanges at this rate.
        retardation: multiplies the storage and the capacity.
        reaction: g ≥ 0.
        mass: the scale of the inlet.
        background: a level that is added.
        drift: its change in a unit of time.
        concentration: "flux" for that of the water that passes, or "resident" for that of the
            mobile water in place.
        terms: the length of the series, about 32 + 4√Pe, or for a `Series` 8 times the span of
            time over the width of the front. Concrete arguments choose it. Traced ones use 256,
            or for a `Series` 1,024, and give NaN at a time for which that is too few.

    Examples:
        A step reaches 30 m at about 30 / 0.12 = 250 s.

        >>> t = jnp.array([150.0, 250.0, 400.0])
        >>> print(fc.breakthrough(t, 30, "step", velocity=0.12, diffusion=0.1).round(4))
        [0.0183 0.5464 0.9839]
    """
    parse_inlet(inlet)
    given = {"velocity": velocity, "diffusion": diffusion, "order": order, "capacity": capacity}
    given |= {"tempering": tempering, "retardation": retardation, "reaction": reaction}
    given |= {"mass": mass, "background": background, "drift": drift}
    given["storage"] = float(rate is not None) if storage is None else storage
    v = checked_numbers(given if rate is None else given | {"rate": rate}, concentration)
    if rate is not None:
        v |= {"stagnant": v["capacity"], "capacity": 0.0}
    t, distance = (
        as_real(checks.real_array("t", t)),
        as_real(checks.real_array("distance", distance)),
    )
    checks.require(lambda x: x > 0, "distance must be positive, got {}", distance)
    if distance.ndim:
        t, distance = jnp.broadcast_arrays(t, distance)
    return _response(t, distance, jax.tree.map(as_real, v), inlet, terms)
