"""The weights of the two-level scheme, divided by Γ(2−λ).

With α = 1 − λ, the increment j half steps back has the weight w_j, where

    w_{2r}   = α ∫₀¹ (r+α+y)^(−λ) (3/2 − 2y) dy      (plus α^α for the overhang, when r = 0)
    w_{2r+1} = α ∫₀¹ (r+α+y)^(−λ) (2y − 1/2) dy

At half step 2r + 1 the oldest increment has α ∫₀^½ (r+α+y)^(−λ) dy in place of w_{2r}. The
closed forms of these integrals cancel for large r, so only r = 0 uses them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .._jax.lanes import mix
from .._jax.shapes import ByLane, Float

_Y, _W = np.polynomial.legendre.leggauss(16)
_Y, _W = (_Y + 1) / 2, _W / 2

# The three integrals above as rows of quadrature weights on common nodes.
NODES = np.concatenate([_Y, _Y / 2])
RULES = np.block([[_W * (1.5 - 2 * _Y), 0 * _W], [_W * (2 * _Y - 0.5), 0 * _W], [0 * _W, _W / 2]])


class Weights(NamedTuple):
    """`oldest[j]` is the weight of the first increment at half step j + 1."""

    lags: Float[Array, "lag lane"]
    oldest: Float[Array, "lag lane"]


def scheme_weights(order: ByLane, pairs: int, *, quadratic: bool = False) -> Weights:
    """Return the first 2·pairs weights. `quadratic` continues the parabola over the overhang."""
    alpha = 1 - order
    # α^α has the slope log α, which must not reach the gradient at order 1.
    bases = jnp.stack([jnp.where(alpha > 0, alpha, 1.0), 0.5 + alpha, 1 + alpha])
    near, opening, far = jnp.exp(alpha * jnp.log(bases))
    bend = 0.0 if quadratic else near * (0.5 + 2 * alpha / (1 + alpha))
    newest = jnp.stack([1.5 * far - bend, bend - 0.5 * far, opening])
    distance = np.add.outer(NODES, np.arange(1, pairs))[..., None] + alpha
    older = alpha * mix(RULES, jnp.exp(-order * jnp.log(distance)))
    even, odd, oldest = jnp.concatenate([newest[:, None], older], 1) * jnp.exp(-gammaln(2 - order))
    lags, oldest = (jnp.stack([first, odd], 1).reshape(2 * pairs, -1) for first in (even, oldest))
    return Weights(lags, oldest)
