"""The concentration downstream of an inlet, by inverting its Laplace transform.

With constant coefficients on a half line, the transform from inlet to station is
exp(x (p − √(p² + 4q(φ(z) + g))) / 2q), with φ(z) = storage z + capacity z (z + μ)^(λ−1).
One short hyperbola serves all the times, unless the Péclet number is high. Then, and whenever that
cannot be known in advance, the inversion stays on the Bromwich line.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.top_level import TopLevelJit
from .._jax.tracing import as_real, epsilon, is_staging, is_traced
from .._memory.memory import Memory
from .._memory.power import Power
from .._model import checks
from .._model.problem import Problem
from .inversion import Region, bromwich_line, transport_opening

DEFAULT_TERMS = 256
MOST_TERMS = 65_536
_VALUES_AT_ONCE = 2**19
_SETTLED = 0.4  # the power of the rounding unit within which two sums must agree
_HYPERBOLA_TERMS = 128
_HYPERBOLA_SHARES = (0.8, 0.65)  # of the digits, for the value and for its check


def parse_inlet(inlet: str) -> tuple[str, float]:
    """Return the kind of an inlet and, for a pulse, its duration."""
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


def _memory(v: dict[str, Array]) -> Memory:
    return Memory(Power(v["order"]), v["storage"], v["capacity"], v["tempering"])


def _transform(z: Array, v: dict[str, Array], kind: str) -> Array:
    """Return that of the response to a unit slug or step."""
    loss = _memory(v).symbol(z) + v["reaction"]
    root = jnp.sqrt(v["velocity"] ** 2 + 4 * v["diffusion"] * loss)
    transfer = jnp.exp(-2 * v["distance"] * loss / (v["velocity"] + root))
    return transfer if kind == "slug" else transfer / z


def _at_each_time(
    sums: Callable[[Array], Array], t: Array, v: dict[str, Array], kind: str, terms: int
) -> Array:
    """`sums` gives a value and a coarser one. Where they disagree the result is NaN."""

    def at(t: Array) -> Array:
        positive = jnp.where(t > 0, t, 1.0)
        value, check = sums(positive)
        unit = 1 / positive if kind == "slug" else 1.0
        settled = abs(value - check) <= epsilon() ** _SETTLED * (unit + abs(value))
        return jnp.where(t > 0, jnp.where(settled, value, jnp.nan), 0.0)

    valid = (v["order"] > 0) & (v["order"] <= 1) & (v["diffusion"] > 0) & (v["distance"] > 0)
    for name in ("storage", "capacity", "tempering", "reaction"):
        valid &= v[name] >= 0
    values = lax.map(at, t.ravel(), batch_size=max(1, min(t.size, _VALUES_AT_ONCE // terms)))
    return jnp.where(valid & ~jnp.isnan(t), values.reshape(t.shape), jnp.nan)


@functools.partial(TopLevelJit, static_argnames=("kind", "terms"))
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _on_the_line(t: Array, v: dict[str, Array], kind: str, terms: int) -> Array:
    line, weights = bromwich_line(terms, epsilon())
    fewer = bromwich_line(terms * 3 // 4, epsilon())[1]
    weights = np.stack([weights, np.pad(fewer, (0, terms - len(fewer)))])

    def sums(t: Array) -> Array:
        return (weights * _transform(line / t, v, kind).real).sum(1) / t

    return _at_each_time(sums, t, v, kind, terms)


@functools.partial(TopLevelJit, static_argnames="kind")
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _on_a_hyperbola(t: Array, v: dict[str, Array], kind: str) -> Array:
    """Return NaN at every time if its points are too few."""
    peclet = abs(v["velocity"]) * v["distance"] / v["diffusion"]
    opening, growth = transport_opening(peclet, jnp.inf, _memory(v).steepness)
    region = Region(jnp.zeros(()), opening, growth, jnp.where(t > 0, t, jnp.inf).min(), t.max())
    folds = -math.log(epsilon()) * np.array(_HYPERBOLA_SHARES)[:, None]
    contours = region.hyperbola(as_real(folds), jnp.inf)
    z, weights = contours.points(jnp.arange(_HYPERBOLA_TERMS))
    terms = weights * _transform(z, v, kind)

    def sums(t: Array) -> Array:
        return (terms * jnp.exp(z * t)).real.sum(1)

    values = _at_each_time(sums, t, v, kind, terms.size)
    return jnp.where(contours.terms.max() <= _HYPERBOLA_TERMS, values, jnp.nan)


def _response(t: Array, v: dict[str, Array], kind: str, terms: int | None) -> Array:
    """Lengthen the series until it settles, if that can be seen."""
    if terms is None and t.size and not (is_traced((t, v)) or is_staging()):
        response = _on_a_hyperbola(t, v, kind)
        if not np.isnan(response).any():
            return response
    count = DEFAULT_TERMS if terms is None else checks.count("terms", terms, 16)
    while True:
        response = _on_the_line(t, v, kind, count)
        if is_traced(response) or not np.isnan(response).any():
            return response
        if terms is not None or count >= MOST_TERMS:
            raise ValueError(f"the front is too sharp for {count} terms; raise terms or diffusion")
        count *= 4


def breakthrough(
    t: ArrayLike,
    distance: ArrayLike,
    inlet: str = "slug",
    *,
    velocity: ArrayLike,
    diffusion: ArrayLike,
    order: ArrayLike = 1.0,
    storage: ArrayLike = 0.0,
    capacity: ArrayLike = 1.0,
    tempering: ArrayLike = 0.0,
    reaction: ArrayLike = 0.0,
    mass: ArrayLike = 1.0,
    terms: int | None = None,
) -> Array:
    """Return the concentration at `distance` down a clean half line, at the times `t`.

    Args:
        t: the times since the release.
        distance: from the inlet.
        inlet: the concentration there: "slug" for mass·δ(t), "step" for `mass` from t = 0, or
            "pulse:DURATION" for `mass` during that time.
        velocity: like the next six, a constant field of `Problem`.
        diffusion: q.
        order: λ.
        storage: the weight of u_t.
        capacity: the weight of the memory term.
        tempering: μ.
        reaction: g ≥ 0.
        mass: the scale of the inlet.
        terms: the length of the series, about 32 + 4√Pe. Concrete arguments choose it. Traced
            ones use 256 by default, and give NaN at a time for which that is too few.
    """
    kind, duration = parse_inlet(inlet)
    given: dict[str, Any] = {"order": order, "velocity": velocity, "diffusion": diffusion}
    given |= {
        "storage": storage,
        "capacity": capacity,
        "tempering": tempering,
        "reaction": reaction,
    }
    given = {name: checks.real_number(name, value) for name, value in given.items()}
    Problem(**given)._check_alone()
    given["distance"] = checks.real_number("distance", distance)
    checks.require(lambda x: x > 0, "distance must be positive, got {}", distance)
    checks.require(lambda g: g >= 0, "breakthrough needs reaction ≥ 0, got {}; use solve", reaction)
    t, mass = as_real(checks.real_array("t", t)), as_real(checks.real_number("mass", mass))
    times = jnp.stack([t, t - duration]) if kind == "pulse" else t
    values = jax.tree.map(as_real, given)
    response = _response(times, values, "slug" if kind == "slug" else "step", terms)
    return mass * (response[0] - response[1] if kind == "pulse" else response)
