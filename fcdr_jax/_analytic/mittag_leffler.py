"""The Mittag-Leffler function of a real argument.

E(z) is the inverse at t = 1 of the Laplace transform s^(λ−β) / (s^λ − z). The trapezoid rule runs
along the parabola s = μ (1 + iu)², which has the cut at Im u = 1. What it misses of each pole is
known in closed form, so one rule serves wherever the poles lie.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.tracing import as_real, with_plain_promotion
from .._model import checks

_LEAST_VERTEX = 4.0  # μ, which follows the saddle point at β if that lies further out
_LENGTH = 6.8  # of the rule in u √μ
_NODES = {"float64": 40, "float32": 16}
_POLE_COUNTS_BELOW = 1.0  # in Im u √μ. Further in, the rule misses less than a rounding
_LARGEST_LOG = 40.0  # of a pole, past which its exponential is 0 or infinite
_LIKE_EXP_UP_TO = 2.0  # the β for which exp(z) is taken out


def _pole(z: Array, order: Array) -> tuple[Array, Array, Array]:
    """Return whether there is one off the cut, the logarithm of its size, and its angle."""
    exists = (z > 0) | ((z < 0) & (order > 1))
    log_size = jnp.log(jnp.where(exists, abs(z), 1.0)) / order
    angle = jnp.where(z < 0, np.pi / jnp.where(exists, order, 1.0), 0.0)
    return exists, jnp.minimum(log_size, _LARGEST_LOG), angle


def _rule(
    z: Array, order: Array, beta: Array, vertex: Array, step: Array, is_midpoint: Array
) -> Array:
    """Return the sum at u = k · step, or midway between those."""
    z, order, beta, vertex, step = (v[..., None] for v in (z, order, beta, vertex, step))
    # Inverting the difference from exp(z) keeps the relative accuracy where E is tiny.
    less_exp = (z <= 0) & (beta <= _LIKE_EXP_UP_TO)

    def factors(offset: float) -> list[Array]:
        index = np.arange(_NODES[z.dtype.name]) + offset
        root = 1 + 1j * step * as_real(index)
        s = vertex * root**2
        log, weight = jnp.log(s), vertex * step * root * as_real(np.where(index, 2, 1) / np.pi)
        rises = [jnp.expm1(power * log) for power in (order, 1 - beta, order - beta)]
        return [s, *rises, weight * jnp.exp(s), weight * jnp.exp(s + (order - beta) * log)]

    pairs = zip(factors(0.5), factors(0.0), strict=True)
    chosen = [jnp.where(is_midpoint[..., None], between, on) for between, on in pairs]
    s, by_order, by_one, by_excess, weight, weighted_power = chosen
    difference = weight * ((1 + by_order) * by_one - z * by_excess) / (s - z * less_exp)
    terms = jnp.where(less_exp, difference, weighted_power) / (by_order + (1 - z))
    return terms.real.sum(-1) + jnp.where(less_exp, jnp.exp(z * less_exp), 0.0)[..., 0]


@jax.jit
@with_plain_promotion
def _mittag_leffler(z: Array, order: Array, beta: Array) -> Array:
    vertex = jnp.maximum(lax.stop_gradient(beta), _LEAST_VERTEX)
    step = _LENGTH / _NODES[z.dtype.name] / jnp.sqrt(vertex)

    exists, log_size, angle = _pole(z, order)
    root = jnp.exp(log_size / 2) / jnp.sqrt(vertex)
    along, inside = root * jnp.sin(angle / 2) / step, 1 - root * jnp.cos(angle / 2)
    counts = exists & (inside * jnp.sqrt(vertex) < _POLE_COUNTS_BELOW)
    log_size, along, inside = (jnp.where(counts, v, 0.0) for v in (log_size, along, inside))
    # The nodes that keep further from the pole have no cancellation to fear.
    is_midpoint = jnp.cos(2 * np.pi * along) > 0
    turn = jnp.where(is_midpoint, 1.0, -1.0) * jnp.exp(-2j * np.pi * along)
    missed = 1 / (1 + turn * jnp.exp(2 * np.pi * inside / step))

    size = jnp.exp(log_size)
    height = jnp.exp(size * jnp.cos(angle) + (1 - beta) * log_size) / order
    phase = jnp.exp(1j * (size * jnp.sin(angle) + (1 - beta) * angle))
    poles = jnp.where(counts, jnp.where(z < 0, 2.0, 1.0) * height * (phase * missed).real, 0.0)
    value = _rule(z, order, beta, vertex, step, is_midpoint) + poles
    return jnp.where((order > 0) & (order <= 2) & (beta >= 0), value, jnp.nan)


def mittag_leffler(z: ArrayLike, order: ArrayLike, beta: ArrayLike = 1.0) -> Array:
    """Return E_{λ,β}(z) = Σ zᵏ / Γ(λk + β) for real z, λ in (0, 2] and β ≥ 0.

    The arguments broadcast, and it is differentiable in all three. E_{λ,1}(−c t^λ) solves
    D^λ u = −c u from u(0) = 1 at rest. Traced arguments outside the range give NaN.

    Examples:
        At order 1 it is exp(z), and at order 2 it is cos √(−z).

        >>> print(fc.mittag_leffler(-1.0, jnp.array([0.5, 1.0, 2.0])).round(5))
        [0.42758 0.36788 0.5403 ]
    """
    named = {"z": z, "order": order, "beta": beta}
    z, order, beta = (checks.real_array(name, value) for name, value in named.items())
    checks.require_order(order, highest=2)
    checks.require(lambda beta: beta >= 0, "beta must not be negative, got {}", beta)
    return _mittag_leffler(as_real(z), as_real(order), as_real(beta))
