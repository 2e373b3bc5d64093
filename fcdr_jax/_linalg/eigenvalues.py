"""Find an unstable eigenvalue by products. General eigenvalues would take a GPU to the host.

The Cayley transform takes just the eigenvalues with a positive real part outside the unit circle.
Squaring it again and again leaves the one that lies furthest out.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.lanes import combine, modulus
from .._jax.reductions import largest_of
from .._jax.shapes import ByLane, Float, Inexact, Map, Vector
from .._jax.tracing import epsilon
from .idr import norm

POLE = 1 + 0.5j  # off the real axis, so that one of two conjugate eigenvalues comes out on top
_SQUARINGS = 20
_WRITTEN_OUT = 12  # terms of a product
_TURNED = 0.9  # of the angle by which instability reaches past the vertical, above order 1

Matrices = Inexact[Array, "row column *matrix lane"]


def times(left: Matrices, right: Matrices) -> Matrices:
    if len(right) > _WRITTEN_OUT:
        return jnp.einsum("ij...,jk...->ik...", left, right, precision=lax.Precision.HIGHEST)
    return combine(left.swapaxes(0, 1)[:, :, None], right)


def unstable_angle(steepness: ByLane) -> ByLane:
    """Return the angle past the vertical up to which a memory makes an eigenvalue unstable."""
    return _TURNED * np.pi / 2 * jnp.fmax(steepness - 1, 0)


def outermost(cayley: Matrices) -> tuple[Matrices, Float[Array, "matrix lane"]]:
    """Return multiples of the eigenvector as columns, and the logarithm of its eigenvalue's size.

    That is 0 unless the eigenvalue is clearly outside the unit circle.
    """

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = state
        size = largest_of(modulus(power), (0, 1))
        power *= 1 / size
        return times(power, power), log_radius + jnp.log(size) * 0.5**k

    power, log_radius = lax.fori_loop(0, _SQUARINGS, square, (cayley, jnp.zeros(cayley.shape[2:])))
    # A neutral wave, or a power that has not settled, seems to grow by a little.
    is_outside = log_radius > max(2.0 ** (6 - _SQUARINGS), epsilon() ** 0.5)
    return power, jnp.where(is_outside, log_radius, 0.0)


def eigenvalue(matrices: Matrices, vectors: Matrices) -> Inexact[Array, "matrix lane"]:
    """Return the Rayleigh quotient."""
    return (vectors.conj() * times(matrices, vectors)).sum((0, 1)) / (abs(vectors) ** 2).sum((0, 1))


def arnoldi(apply: Map, start: Vector, steps: int) -> Float[Array, "row column lane"]:
    """Return the Hessenberg matrix of a real map, with one more row than it has columns."""

    def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, hessenberg = state
        image = apply(basis[k])
        rest, column = image, jnp.zeros_like(hessenberg[:, 0])
        for _ in range(2):  # once leaves too much rounding
            overlaps = (basis * rest).sum(1)
            rest, column = rest - (overlaps[:, None] * basis).sum(0), column + overlaps
        # With nothing left the basis holds all that the start can reach.
        length = jnp.where(norm(rest) > epsilon() ** 0.75 * norm(image), norm(rest), 0.0)
        basis = basis.at[k + 1].set(jnp.where(length > 0, rest / length, 0.0))
        return basis, hessenberg.at[:, k].set(column.at[k + 1].set(length))

    basis = jnp.zeros((steps + 1, *start.shape)).at[0].set(start / norm(start))
    blank = jnp.zeros((steps + 1, steps, start.shape[-1]))
    return lax.fori_loop(0, steps, extend, (basis, blank))[1]
