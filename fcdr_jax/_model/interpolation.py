"""Lagrange interpolation, and points between points."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._jax.shapes import AnyArray


def lagrange_weights(nodes: Sequence[Any], at: AnyArray | float) -> list[Any]:
    """Return the weight of each node in the interpolant at `at`, a NumPy or a JAX array."""
    return [
        math.prod((at - other) / (node - other) for j, other in enumerate(nodes) if j != i)
        for i, node in enumerate(nodes)
    ]


def with_midpoints(points: Array) -> Array:
    return interleave(points, (points[:-1] + points[1:]) / 2)


def interleave(outer: Array, inner: Array) -> Array:
    """Put one entry of `inner` between each two of `outer`."""
    return jnp.append(jnp.stack([outer[:-1], inner], axis=1).ravel(), outer[-1])
