"""Dense LU with partial pivoting: O(n³), and the reference for the other two solvers."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import linalg

from ..._jax.lanes import combine, over_lanes
from .bands import Bands


def factor(bands: Bands) -> tuple[Array, Array]:
    diagonals = [jnp.eye(len(bands[0]), k=k) for k in range(-2, 3)]
    lu, pivots = linalg.lu_factor(combine([band.T[..., None] for band in bands], diagonals))
    return jnp.moveaxis(lu, 0, -1), pivots.T


def substitute(factors: tuple[Array, Array], rhs: Array) -> Array:
    return over_lanes(linalg.lu_solve, factors, rhs)


def solve(bands: Bands, rhs: Array) -> Array:
    return substitute(factor(bands), rhs)
