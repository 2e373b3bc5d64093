"""All that a time scheme knows of a matrix."""

from collections.abc import Callable
from typing import Protocol, Self, runtime_checkable

import jax.numpy as jnp
from jax import Array

from .._jax.reductions import extent
from .._jax.shapes import Flags, Float, Inexact, Map, Vector, Vectors

_ROUGHLY = 1e-3  # the precision of a solve that is read only for its signs


class Matrix(Protocol):
    """An operator A with its mass M, as a pytree whose leaves start with a time axis.

    That axis has length 1 on a leaf that does not vary.
    """

    def add_to(self, b: Vectors, v: Vectors) -> Vectors:
        """Return b + A v."""

    def weigh(self, v: Vectors) -> Vectors:
        """Return M v."""

    def diagonal(self) -> Vectors:
        """Return the diagonal of A. Iterations use it only as a scale."""

    def add_diagonal(self, diagonal: Vectors) -> Self:
        """Return the matrix with A + diagonal in place of A."""

    def inverse(
        self,
        shift: Inexact[Array, "*node lane"],
        solver: str,
        *,
        transpose: bool,
        reuse: bool,
        precision: Array | None = None,
    ) -> Map:
        """Return rhs ↦ (M shift + A)⁻¹ rhs, or its transpose, as a pytree.

        The time axis must have been taken off. The shift may be complex, and is [lane], or
        [node, lane] in a system. With `reuse` the matrix is factored here, once for all right-hand
        sides. A matrix that iterates leaves this relative `precision`, by default nearly that of
        rounding, and gives NaN where it fails. No derivative passes through the factors: call the
        result inside `lax.custom_linear_solve`, which differentiates the equation instead.
        """

    def outgrows(self, shift: Float[Array, "*node lane"]) -> Flags:
        """Return whether, at the last time, a mode of a lone part grows faster than a shift."""


@runtime_checkable
class CoupledMatrix(Matrix, Protocol):
    """A matrix so narrow that solving for several coupled times at once costs little."""

    def coupled_inverse(
        self, coupling: Float[Array, "time time lane"], solver: str, *, transpose: bool
    ) -> Callable[[Vectors], Vectors]:
        """Return rhs ↦ v with M_i Σ_j coupling[i, j] v_j + A_i v_i = rhs_i, or its transpose.

        As with `inverse`, no derivative passes through.
        """


def turns_negative(matrix: Matrix, shift: Array, source: Vector) -> Flags:
    """Whether a positive source makes u negative, for a matrix without a time axis.

    By the maximum principle it does so exactly when some mode grows faster than the shift.
    """
    precision = jnp.full((), _ROUGHLY)
    invert = matrix.inverse(shift, "auto", transpose=False, reuse=False, precision=precision)
    least, most = extent(invert(source), 0)
    return ~(least >= -(_ROUGHLY**0.5) * most)
