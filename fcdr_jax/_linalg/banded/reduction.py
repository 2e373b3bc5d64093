"""Parallel cyclic reduction on 2×2 blocks: log₂(n/2) levels, each parallel over the rows.

Pairing the rows makes the matrix block tridiagonal. Each level removes a block row's coupling
to the rows one stride away and doubles the stride, until every block row stands alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .bands import Bands


def _times(left: Array, right: Array) -> Array:
    """Multiply blocks held as [2, 2, row, lane]. A dot would be rounded to TF32 on a GPU."""
    return left[:, :1] * right[:1] + left[:, 1:] * right[1:]


def _inverse(block: Array) -> Array:
    (a, b), (c, d) = block
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _in_pairs(rows: Array, filler: float = 0.0) -> Array:
    rows = jnp.pad(rows, ((0, len(rows) % 2), (0, 0)), constant_values=filler)
    return rows.reshape(-1, 2, rows.shape[-1]).swapaxes(0, 1)


def _neighbours(blocks: Array, stride: Array) -> tuple[Array, Array]:
    # What wraps around meets a zero coupling.
    return jnp.roll(blocks, stride, axis=2), jnp.roll(blocks, -stride, axis=2)


@jax.jit
def factor(bands: Bands) -> Any:
    # With a unit diagonal the determinants cannot overflow.
    scale = 1 / bands[2]
    a, b, c, d, e = (_in_pairs(band * scale, float(k == 2)) for k, band in enumerate(bands))
    zero = jnp.zeros_like(a[0])
    first = _inverse(jnp.array([[c[0], d[0]], [b[1], c[1]]]))
    lower = _times(first, jnp.array([[a[0], b[0]], [zero, a[1]]]))
    upper = _times(first, jnp.array([[e[0], zero], [d[1], e[1]]]))

    def level(couplings: tuple[Array, Array], stride: Array) -> tuple[Any, Any]:
        lower, upper = couplings
        lower_above, lower_below = _neighbours(lower, stride)
        upper_above, upper_below = _neighbours(upper, stride)
        identity = jnp.eye(2)[..., None, None]
        inverse = _inverse(identity - _times(lower, upper_above) - _times(upper, lower_below))
        lower, upper = _times(inverse, lower), _times(inverse, upper)
        remaining = (-_times(lower, lower_above), -_times(upper, upper_below))
        return remaining, (stride, inverse, lower, upper)

    strides = 2 ** jnp.arange((len(zero) - 1).bit_length())
    return scale, first, lax.scan(level, (lower, upper), strides)[1]


@jax.jit
def substitute(factors: Any, rhs: Array) -> Array:
    scale, first, levels = factors

    def level(pairs: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        stride, inverse, lower, upper = step
        above, below = _neighbours(pairs, stride)
        return _times(inverse, pairs) - _times(lower, above) - _times(upper, below), None

    pairs = lax.scan(level, _times(first, _in_pairs(rhs * scale)[:, None]), levels)[0]
    return pairs[:, 0].swapaxes(0, 1).reshape(-1, pairs.shape[-1])[: len(rhs)]


def solve(bands: Bands, rhs: Array) -> Array:
    return substitute(factor(bands), rhs)
