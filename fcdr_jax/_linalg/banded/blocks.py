"""Small matrices, held as [row, column, ...] so that many are worked on at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.lanes import combine
from ..._jax.shapes import Inexact
from ..gauss_jordan import exchange


def times(
    left: Inexact[Array, "row column ..."], right: Inexact[Array, "row column ..."]
) -> Inexact[Array, "row column ..."]:
    """Multiply term by term. A dot would call a library, and be rounded to TF32 on a GPU."""
    if len(right) > 3:
        return (left[:, :, None] * right).sum(1)
    # These sizes run within `one_kernel`, where even a sum over an axis could call a library.
    return combine([left[:, k : k + 1] for k in range(len(right))], right)


def identity(like: Inexact[Array, "row column ..."]) -> np.ndarray:
    return np.eye(len(like), dtype=bool).reshape(len(like), -1, *[1] * (like.ndim - 2))


@jax.jit
def inverse(block: Inexact[Array, "row column ..."]) -> Inexact[Array, "row column ..."]:
    if len(block) == 1:
        return 1 / block
    if len(block) == 2:
        (a, b), (c, d) = block
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    if len(block) == 3:
        return _by_cofactors(block)
    many = block.reshape(*block.shape[:2], 1, -1)
    # Unrolled, since a GPU pays for each trip of a loop.
    return exchange(many, 0, len(block), unroll=True)[0].reshape(block.shape)


def _by_cofactors(block: Inexact[Array, "row column ..."]) -> Inexact[Array, "row column ..."]:
    # With rows of size 1 the determinant cannot overflow.
    scale = 1 / (abs(block[:, 0]) + abs(block[:, 1]) + abs(block[:, 2]))
    (a, b, c), (d, e, f), (g, h, i) = block * scale[:, None]
    adjugate = [
        [e * i - f * h, c * h - b * i, b * f - c * e],
        [f * g - d * i, a * i - c * g, c * d - a * f],
        [d * h - e * g, b * g - a * h, a * e - b * d],
    ]
    return jnp.array(adjugate) * (scale / combine((a, d, g), adjugate[0]))
