"""Dense LU with partial pivoting: O(n³), and the reference for the other two solvers."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg

from ..._jax.lanes import combine, over_lanes
from ..._jax.shapes import Inexact
from .bands import Bands


def factor(bands: Bands) -> tuple[Array, Array]:
    # Each is [lane, block row, row, block column, column].
    entries = jnp.transpose(bands.in_full(), (0, 4, 1, 3, 2))[..., None]
    diagonals = [jnp.eye(bands.size, k=k)[:, None] for k in range(-2, 3)]
    dense = combine(entries, diagonals)
    lu, pivots = linalg.lu_factor(dense.reshape(len(dense), np.prod(dense.shape[1:3]), -1))
    return jnp.moveaxis(lu, 0, -1), pivots.T


def substitute(
    factors: tuple[Array, Array], rhs: Inexact[Array, "block 1 row lane"]
) -> Inexact[Array, "block 1 row lane"]:
    solution = over_lanes(linalg.lu_solve, factors, rhs.reshape(-1, rhs.shape[-1]))
    return solution.reshape(*rhs.shape[:-1], -1)


def solve(
    bands: Bands, rhs: Inexact[Array, "block 1 row lane"]
) -> Inexact[Array, "block 1 row lane"]:
    return substitute(factor(bands), rhs)
