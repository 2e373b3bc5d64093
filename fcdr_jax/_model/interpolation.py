"""Lagrange interpolation."""

import math
from collections.abc import Sequence
from typing import Any


def lagrange_weights(nodes: Sequence[float], at: Any) -> list[Any]:
    """Return the weight of each node in the interpolant at `at`, a NumPy or a JAX array."""
    return [
        math.prod((at - other) / (node - other) for other in nodes if other != node)
        for node in nodes
    ]
