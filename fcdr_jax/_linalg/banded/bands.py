"""The five diagonals of a matrix."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

Bands: TypeAlias = tuple[Array, ...]
"""The five diagonals, lowest first, each as [row, lane] and zero outside the matrix."""


def transposed(bands: Bands) -> Bands:
    return tuple(jnp.roll(bands[4 - k], 2 - k, axis=0) for k in range(5))
