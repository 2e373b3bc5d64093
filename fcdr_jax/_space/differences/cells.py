"""What each cell between two nodes conducts, from diffusion given as a function or on nodes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.shapes import ByLane, Float, Times, Vector
from ..._model.field import Field

_GAUSS_OFFSET = 0.5 / np.sqrt(3)


class Cells(NamedTuple):
    """There is one cell where q does not vary in x.

    Attributes:
        mean: the harmonic mean of q. Times the slope of u over the cell, it is the mean of the
            flux weighted by 1/q, which is exact in a steady state whatever q does.
        centroid: the centroid of that weight, in cell widths from the middle; None for one cell.
        ends: q at the two ends of the domain.
        least: the smallest q that was sampled.
    """

    mean: Float[Array, "time cell lane"]
    centroid: Float[Array, "time cell lane"] | None
    ends: Float[Array, "time 2 lane"]
    least: ByLane


def _from_nodes(q: Array) -> tuple[Array, Array]:
    """Average 1/q by the trapezoid rule with a curvature term that switches off at a jump."""
    resistance = 1 / q
    before, after = resistance[:, :-1], resistance[:, 1:]
    trapezoid = (before + after) / 2
    bend = jnp.diff(resistance, 2, axis=1)
    bend = jnp.pad(bend, ((0, 0), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    bend = (bend[:, :-1] + bend[:, 1:]) / (2 * trapezoid)
    correction = bend / 12 * jnp.exp(-((4 * bend) ** 4))
    return 1 / (trapezoid * (1 - correction)), (after - before) / (12 * trapezoid)


def sample_cells(diffusion: Field, x: Vector, t: Times) -> Cells:
    if not diffusion.varies_in_x:
        q = diffusion.sample(x, t)
        return Cells(q, None, q, q.min((0, 1)))
    if diffusion.on_nodes:
        q = diffusion.sample(x, t)
        return Cells(*_from_nodes(q), q[:, :: len(x) - 1], q.min((0, 1)))
    middle, offset = (x[1:] + x[:-1]) / 2, _GAUSS_OFFSET * (x[1] - x[0])
    q = diffusion.sample(jnp.concatenate([middle - offset, middle + offset, x[:: len(x) - 1]]), t)
    before, after = jnp.split(1 / q[:, :-2], 2, axis=1)
    centroid = _GAUSS_OFFSET * (after - before) / (after + before)
    return Cells(2 / (before + after), centroid, q[:, -2:], q.min((0, 1)))
