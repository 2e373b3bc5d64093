"""Read and update modes whose coefficients change at every step, as Radau's do.

Each lane has its own coefficients, so arrays here are [lane, mode, stage or node]. The products
are written in the forms for which XLA's CPU kernels, and those of their derivatives, are fastest.
"""

import jax.numpy as jnp
from jax import Array

from .._jax.hints import one_kernel
from .._jax.lanes import combine, lanes_first, lanes_last, matmul

_transposed_copy = one_kernel(jnp.matrix_transpose)  # a batched product is slow on a mere view


def recall(weights: Array, fade: Array, modes: Array) -> Array:
    """Return Σ_m weights[m] fade[m, i] modes[m], as [stage, node, lane]."""
    if len(modes) == 1:
        return matmul((weights * fade)[0].T, modes[0])[..., None]
    return lanes_last(matmul(_transposed_copy(weights * fade), modes))


def absorb(modes: Array, decay: Array, entry: Array, z: Array) -> Array:
    """Return decay[m] modes[m] + Σ_i entry[m, i] z[i], for z as [stage, node, lane]."""
    if len(modes) == 1:
        return decay * modes + combine(entry[0].T[..., None], z[..., 0])
    return decay * modes + matmul(entry, lanes_first(z))
