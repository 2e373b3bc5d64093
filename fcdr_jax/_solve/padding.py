"""Outside `jit`, round the numbers of outputs up, so that a new number seldom compiles anything.

The last time or point is repeated, which changes neither the steps nor the tolerance.
"""

import dataclasses
import math
from types import EllipsisType

import jax
import numpy as np
from jax import Array

from .._jax.shapes import Keywords
from .._jax.tracing import array_module, is_traced
from .._space.grids import Points
from .request import Request
from .solution import Solution

_MOST_VALUES = 2**21  # in a padded result, past which the memory matters more


def padded(request: Request, least: int) -> Request:
    """Give each list of outputs at least so many entries, and one more than a power of two.

    The outputs lie along the last axis, so the leaves have no lanes.
    """

    def longer(values: Array) -> Array:
        size = values.shape[-1]
        wanted = max(least, size if size < 3 else 2 ** (size - 2).bit_length() + 1)
        if wanted == size:
            return values
        widths = [(0, 0)] * (values.ndim - 1) + [(0, wanted - size)]
        return array_module(values).pad(values, widths, mode="edge")

    ts, coordinates = jax.tree.map(longer, (request.ts, request.points.coordinates))
    more = dataclasses.replace(request, ts=ts, points=Points(coordinates, request.points.scattered))
    return more if math.prod(more.output_shape) <= _MOST_VALUES else request


def cropped(solution: Solution, request: Request) -> Solution:
    """Return the outputs that were asked for. Members may lie along a first axis."""
    times, shape = request.output_shape[0], request.point_shape
    axes = request.model.dimensions
    sizes = shape * axes if request.points.scattered else shape[:axes]

    def crop(values: Array, *sizes: int) -> Array:
        if values.shape[values.ndim - len(sizes) :] == sizes:
            return values
        index: tuple[EllipsisType | slice, ...] = (..., *map(slice, sizes))
        if is_traced(values) or isinstance(values, np.ndarray):
            return values[index]
        # Slicing on the device would compile for each size.
        return jax.device_put(
            np.asarray(values)[index], values.sharding if values.committed else None
        )

    places: Keywords = {
        name: crop(getattr(solution, name), n) for name, n in zip("xyz", sizes, strict=False)
    }
    u = jax.tree.map(lambda part: crop(part, times, *shape), solution.u)
    by_rank, ranks = ((), (times,), (times, *shape)), request.model.ranks
    observed = {name: crop(own, *by_rank[ranks[name]]) for name, own in solution.observed.items()}
    return dataclasses.replace(
        solution, t=crop(solution.t, times), u=u, observed=observed, **places
    )
