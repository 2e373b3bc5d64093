"""The concentration downstream of an inlet, by inverting its Laplace transform.

With constant coefficients on a half line, the transform from inlet to station is
exp(x (p − √(p² + 4q(φ(z) + g))) / 2q), with φ(z) = storage z + capacity z (z + μ)^(λ−1).
At a high Péclet number it is nearly a pure delay, which is huge on any contour that bends to the
left. So the inversion stays on the Bromwich line, and sums the series by Euler's method.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.tracing import as_real, is_traced
from .._model import checks
from .._model.problem import Problem

DEFAULT_TERMS = 256
MOST_TERMS = 65_536
_VALUES_AT_ONCE = 2**19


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


def _euler_weights(terms: int) -> np.ndarray:
    """Return signed weights that average the last half of the partial sums binomially."""
    half = terms // 2
    ratios = np.log(np.arange(half, 0, -1) / np.arange(1, half + 1))
    binomial = np.exp(np.cumsum(np.r_[0.0, ratios]) - half * np.log(2))
    weights = np.r_[
        0.5, np.ones(terms - half - 2), np.cumsum(binomial[::-1])[::-1] / binomial.sum()
    ]
    return weights * (-1.0) ** np.arange(terms)


@functools.partial(jax.jit, static_argnames=("kind", "terms"))
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _invert(t: Array, v: dict[str, Array], kind: str, terms: int) -> Array:
    """Return the response to a unit slug or step, or NaN where the series has not settled."""
    eps = float(jnp.finfo(t.dtype).eps)
    shift = -0.32 * math.log(eps)  # balances aliasing, exp(−2 shift), against rounding
    line = shift + 1j * np.pi * np.arange(terms)
    fewer = _euler_weights(terms * 3 // 4)
    weights = np.stack([_euler_weights(terms), np.pad(fewer, (0, terms - len(fewer)))])

    def at(t: Array) -> Array:
        positive = jnp.where(t > 0, t, 1.0)
        z = line / positive
        memory = jnp.exp((v["order"] - 1) * jnp.log(z + v["tempering"]))
        loss = z * (v["storage"] + v["capacity"] * memory) + v["reaction"]
        root = jnp.sqrt(v["velocity"] ** 2 + 4 * v["diffusion"] * loss)
        transform = jnp.exp(-2 * v["distance"] * loss / (v["velocity"] + root))
        series = (transform if kind == "slug" else transform / line).real
        value, check = math.exp(shift) * (weights * series).sum(1)
        value = jnp.where(abs(value - check) <= eps**0.4 * (1 + abs(value)), value, jnp.nan)
        return jnp.where(t > 0, value / positive if kind == "slug" else value, 0.0)

    valid = (v["order"] > 0) & (v["order"] <= 1) & (v["diffusion"] > 0) & (v["distance"] > 0)
    for name in ("storage", "capacity", "tempering", "reaction"):
        valid &= v[name] >= 0
    values = lax.map(at, t.ravel(), batch_size=max(1, min(t.size, _VALUES_AT_ONCE // terms)))
    return jnp.where(valid & ~jnp.isnan(t), values.reshape(t.shape), jnp.nan)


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
    Problem(**given)
    given["distance"] = checks.real_number("distance", distance)
    checks.require(lambda x: x > 0, "distance must be positive, got {}", distance)
    checks.require(lambda g: g >= 0, "breakthrough needs reaction ≥ 0, got {}; use solve", reaction)
    t, mass = as_real(checks.real_array("t", t)), as_real(checks.real_number("mass", mass))
    times = jnp.stack([t, t - duration]) if kind == "pulse" else t
    values = jax.tree.map(as_real, given)
    count = DEFAULT_TERMS if terms is None else checks.count("terms", terms, 16)
    while True:
        response = _invert(times, values, "slug" if kind == "slug" else "step", count)
        if is_traced(response) or not np.isnan(response).any():
            return mass * (response[0] - response[1] if kind == "pulse" else response)
        if terms is not None or count >= MOST_TERMS:
            raise ValueError(f"the front is too sharp for {count} terms; raise terms or diffusion")
        count *= 4
