"""Lagrange interpolation, and points between points."""

import math
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
from jax import Array

from .._jax.shapes import Real


def lagrange_weights(nodes: Sequence[Real], at: Real) -> list[Array]:
    """Return the weight of each node in the interpolant at `at`, a NumPy or a JAX array."""
    weights = [
        math.prod((at - other) / (node - other) for j, other in enumerate(nodes) if j != i)
        for i, node in enumerate(nodes)
    ]
    return cast(list[Array], weights)


def with_midpoints(points: Array) -> Array:
    return interleave(points, (points[:-1] + points[1:]) / 2)


def interleave(outer: Array, inner: Array) -> Array:
    """Put one entry of `inner` between each two of `outer`."""
    return jnp.append(jnp.stack([outer[:-1], inner], axis=1).ravel(), outer[-1])
