"""The Mittag-Leffler function on the negative axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.tracing import as_real
from .._model import checks


def _contour(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper nodes and weights of a Talbot contour, for the inverse at t = 1.

    The constants are those of Trefethen, Weideman and Schmelzer, BIT 46 (2006).
    """
    angle = np.pi * (np.arange(points // 2) + 0.5) * 2 / points
    cot = 1 / np.tan(0.6407 * angle)
    nodes = points * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    tangent = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
    return nodes, -2j * np.exp(nodes) * tangent


@jax.jit
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _mittag_leffler(z: Array, order: Array) -> Array:
    # Inverting the transform of E_λ − E_1 keeps the relative accuracy where E_λ is tiny.
    s, weights = _contour(28 if z.dtype == jnp.float64 else 16)
    x, excess = -z[..., None], jnp.expm1((order[..., None] - 1) * np.log(s))
    difference = x / (s + x) * excess / (s * (1 + excess) + x)
    value = jnp.exp(z) + (weights * difference).real.sum(-1)
    return jnp.where((z <= 0) & (order > 0) & (order <= 1), value, jnp.nan)


def mittag_leffler(z: ArrayLike, order: ArrayLike) -> Array:
    """Return E_λ(z) = Σ zᵏ / Γ(λk + 1) for z ≤ 0 and λ in (0, 1], differentiable in both.

    The arguments broadcast. E_λ(−c t^λ) solves D^λ u = −c u with u(0) = 1. Traced arguments
    outside the range give NaN.
    """
    z, order = checks.real_array("z", z), checks.real_array("order", order)
    checks.require(lambda z: z <= 0, "mittag_leffler(z, order) needs z ≤ 0, got {}", z)
    checks.require_order(order)
    return _mittag_leffler(as_real(z), as_real(order))
