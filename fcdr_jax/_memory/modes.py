"""Read and update modes whose coefficients change at every step, as Radau's do.

Each lane has its own coefficients, so here the lanes come first. The products
are written in the forms for which XLA's CPU kernels, and those of their derivatives, are fastest.
"""

import jax.numpy as jnp
from jax import Array

from .._jax.hints import one_kernel
from .._jax.lanes import combine, lanes_last, matmul
from .._jax.shapes import Float

_transposed_copy = one_kernel(jnp.matrix_transpose)  # a batched product is slow on a mere view


def recall(
    weights: Float[Array, "lane mode stage site"],
    fade: Float[Array, "lane mode stage"],
    modes: Float[Array, "lane mode site"],
) -> Float[Array, "stage site lane"]:
    """Return Σ_m weights[m, i] fade[m, i] modes[m]."""
    if weights.shape[3] > 1:
        return lanes_last((weights * fade[..., None] * modes[:, :, None]).sum(1))
    if len(modes) == 1:
        return matmul(_transposed_copy(weights[..., 0] * fade)[0], modes[0])[..., None]
    return lanes_last(matmul(_transposed_copy(weights[..., 0] * fade), modes))


def absorb(
    modes: Float[Array, "lane mode site"],
    decay: Float[Array, "lane mode 1"],
    entry: Float[Array, "lane mode stage"],
    z: Float[Array, "stage site lane"],
) -> Float[Array, "lane mode site"]:
    """Return decay[m] modes[m] + Σ_i entry[m, i] z[i]."""
    if len(modes) == 1:
        return decay * modes + combine(entry[0].T[..., None], z[..., 0])
    return decay * modes + combine(
        jnp.moveaxis(entry, 2, 0)[..., None], z.swapaxes(1, 2)[:, :, None]
    )
