"""Read and update modes whose coefficients change at every step, as Radau's do.

Each lane has its own coefficients, so arrays here are [lane, mode, stage or site]. The products
are written in the forms for which XLA's CPU kernels, and those of their derivatives, are fastest.
"""

import jax.numpy as jnp
from jax import Array

from .._jax.hints import one_kernel
from .._jax.lanes import combine, lanes_first, lanes_last, matmul

_transposed_copy = one_kernel(jnp.matrix_transpose)  # a batched product is slow on a mere view


def recall(weights: Array, fade: Array, modes: Array) -> Array:
    """Return Σ_m weights[m, i] fade[m, i] modes[m], as [stage, site, lane].

    The weights are [lane, mode, stage, site], where either of the last two may have length 1.
    """
    if weights.shape[3] > 1:
        return lanes_last((weights * fade[..., None] * modes[:, :, None]).sum(1))
    if len(modes) == 1:
        return matmul((weights[..., 0] * fade)[0].T, modes[0])[..., None]
    return lanes_last(matmul(_transposed_copy(weights[..., 0] * fade), modes))


def absorb(modes: Array, decay: Array, entry: Array, z: Array) -> Array:
    """Return decay[m] modes[m] + Σ_i entry[m, i] z[i], for z as [stage, site, lane]."""
    if len(modes) == 1:
        return decay * modes + combine(entry[0].T[..., None], z[..., 0])
    return decay * modes + matmul(entry, lanes_first(z))
