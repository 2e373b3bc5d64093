"""The weights of the two-level scheme, divided by Γ(2−λ).

With α = 1 − λ, the increment j half steps back has the weight w_j, where

    w_{2r}   = α ∫₀¹ (r+α+y)^(−λ) (3/2 − 2y) dy      (plus α^α for the overhang, when r = 0)
    w_{2r+1} = α ∫₀¹ (r+α+y)^(−λ) (2y − 1/2) dy

At step 2r + 1 the oldest increment has α ∫₀^½ (r+α+y)^(−λ) dy in place of w_{2r}. The closed
forms of these integrals cancel for large r, so only r = 0 uses them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2

# Quadrature rules (y, weight) for the three integrals above.
EVEN = (_NODES, _WEIGHTS * (1.5 - 2 * _NODES))
ODD = (_NODES, _WEIGHTS * (2 * _NODES - 0.5))
OLDEST = (_NODES / 2, _WEIGHTS / 2)


def _normalised(weights: Array, order: Array) -> Array:
    return weights * jnp.exp(-gammaln(2 - order))


def _integral(rule: tuple[np.ndarray, np.ndarray], order: Array, pairs: int) -> Array:
    """Return one of the integrals for r = 1 … pairs − 1, as [r, lane]."""
    y, weight = (array[:, None, None] for array in rule)
    alpha = 1 - order
    distance = np.arange(1.0, pairs)[:, None] + alpha + y
    return alpha * (weight * distance**-order).sum(0)


def lag_weights(order: Array, count: int, *, quadratic: bool = False) -> Array:
    """Return w_0 … w_{count−1} as [lag, lane]. `quadratic` bends the overhang."""
    alpha = 1 - order
    # α^α has the slope log α, which must not reach the gradient at order 1.
    near = jnp.where(alpha > 0, alpha, 1.0) ** alpha
    far = (1 + alpha) ** alpha
    newest = 1.5 * far - near * (1.5 + 2 * alpha / (1 + alpha))
    if quadratic:
        newest += near * (0.5 + 2 * alpha / (1 + alpha))
    first_pair = jnp.stack([newest + near, far - near - newest])
    pairs = (count + 1) // 2
    older = jnp.stack([_integral(EVEN, order, pairs), _integral(ODD, order, pairs)], axis=1)
    weights = jnp.concatenate([first_pair, older.reshape(-1, order.shape[-1])])
    return _normalised(weights[:count], order)


def oldest_weights(order: Array, count: int) -> Array:
    """Return the weight of the first increment at steps 1, 3, … 2 count − 1, as [step, lane]."""
    opening = (1.5 - order) ** (1 - order)
    return _normalised(jnp.concatenate([opening[None], _integral(OLDEST, order, count)]), order)
