"""Lagrange interpolation."""

import math
from collections.abc import Sequence
from typing import Any


def lagrange_weights(nodes: Sequence[Any], at: Any) -> list[Any]:
    """Return the weight of each node in the interpolant at `at`, a NumPy or a JAX array."""
    return [
        math.prod((at - other) / (node - other) for j, other in enumerate(nodes) if j != i)
        for i, node in enumerate(nodes)
    ]
