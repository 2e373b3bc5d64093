"""Solve (shift · M + A) v = b for many complex shifts at once, which take the place of the lanes.

Each kind works in coordinates of its own: `coordinates` takes right-hand sides there, and `total`
brings a weighted sum of the solutions back. Derivatives are those of the equations.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from .._jax.lanes import combine, matmul, modulus
from .._jax.shapes import Float, Inexact, Map
from .matrix import Matrix

_COLUMNS = 8

Reader = Map
"""Maps [rhs, node, shift] to [rhs, point, shift]."""


def real_total(
    weights: Inexact[Array, "time rhs shift"], values: Inexact[Array, "rhs point shift"]
) -> Float[Array, "time point"]:
    """Return Re Σ weights · values."""
    left = jnp.concatenate([weights.real, -weights.imag], -1)
    right = jnp.concatenate([values.real, values.imag], -1)
    return jnp.einsum("trs,rps->tp", left, right, precision=lax.Precision.HIGHEST)


def _solve(matrix: Array, columns: Array) -> Array:
    """Take a few columns at a time, or BLAS would wake threads that spin and halve our speed."""
    size = len(columns)
    blocks = jnp.pad(columns, ((0, 0), (0, -size % _COLUMNS))).reshape(size, -1, _COLUMNS)
    solved = lax.map(functools.partial(lu_solve, lu_factor(matrix)), blocks.swapaxes(0, 1))
    return solved.swapaxes(0, 1).reshape(size, -1)[:, :size]


class Factored:
    """A factorisation for each shift."""

    def __init__(self, matrix: Matrix, read: Reader) -> None:
        self._matrix, self._read = matrix, read

    def coordinates(
        self, rhs: Inexact[Array, "rhs node shift"]
    ) -> Inexact[Array, "rhs node shift"]:
        return rhs

    def solve(
        self, shifts: Array, rhs: Inexact[Array, "rhs node shift"], precision: Array
    ) -> Inexact[Array, "rhs node shift"]:
        matrix = self._matrix
        at_one_time = jax.tree.map(lambda part: part[0], matrix)

        def invert(transpose: bool) -> Callable[[Reader, Array], Array]:
            inverse = at_one_time.inverse(
                shifts, "auto", transpose=transpose, reuse=True, precision=precision
            )
            return lambda _, b: jax.vmap(inverse)(b)

        return lax.custom_linear_solve(
            lambda v: matrix.add_to(matrix.weigh(shifts * v), v), rhs, invert(False), invert(True)
        )

    def total(
        self, weights: Inexact[Array, "time rhs shift"], solutions: Inexact[Array, "rhs node shift"]
    ) -> Float[Array, "time point"]:
        return real_total(weights, self._read(solutions))

    def reader(self, read: Reader) -> Reader:
        """Return a linear map of the nodes as one of the solutions."""
        return read

    def largest_term(
        self, weights: Float[Array, "rhs shift"], solutions: Inexact[Array, "rhs node shift"]
    ) -> Array:
        """Return the size of what `total` adds up, given that of the weights."""
        return (weights[:, None] * modulus(self._read(solutions))).sum((0, 2)).max()

    def terms_on_nodes(
        self, weights: Float[Array, "rhs shift"], solutions: Inexact[Array, "rhs node shift"]
    ) -> Inexact[Array, "rhs node shift"]:
        """Return vectors that are as rough as what `total` adds up."""
        return weights[:, None] * solutions


class Diagonalised:
    """One dense eigenvalue problem for all shifts. It pays when a small matrix has thousands.

    The eigenvectors are ill-conditioned under strong convection, so check the result.
    """

    def __init__(self, matrix: Matrix, read: Reader) -> None:
        diagonal = matrix.diagonal()[0, :, 0]
        identity = jnp.eye(len(diagonal))[None]
        operator, mass = matrix.add_to(0 * identity, identity)[0], matrix.weigh(identity)[0]
        # M is singular where an end is given u. Inverting near the slowest rate also leaves the
        # slow modes, which matter most, the most accurate.
        rates = jnp.where(jnp.diag(mass) > 0, abs(diagonal) / jnp.diag(mass), jnp.inf)
        self._pivot = lax.stop_gradient(rates.min() / len(diagonal) ** 2)
        shifted = lax.stop_gradient(self._pivot * mass + operator)
        self._times, vectors = jnp.linalg.eig(_solve(shifted, lax.stop_gradient(mass)))
        self._into = _solve(matmul(shifted, vectors), identity[0].astype(vectors.dtype))
        self._operator, self._mass = (
            matmul(self._into, matmul(part, vectors)) for part in (operator, mass)
        )
        self._vectors, self._modes = vectors, read(vectors[None])[0]

    def coordinates(
        self, rhs: Inexact[Array, "rhs node shift"]
    ) -> Inexact[Array, "rhs node shift"]:
        return matmul(self._into, rhs)

    def solve(
        self, shifts: Array, rhs: Inexact[Array, "rhs node shift"], precision: Array
    ) -> Inexact[Array, "rhs node shift"]:
        pivots = 1 + (lax.stop_gradient(shifts) - self._pivot) * self._times[:, None]
        inverses = pivots.conj() * (1 / (pivots.real**2 + pivots.imag**2))

        def apply(v: Array) -> Array:
            return shifts * matmul(self._mass, v) + matmul(self._operator, v)

        def divide(_: Reader, b: Array) -> Array:
            return inverses * b

        return lax.custom_linear_solve(apply, rhs, divide, divide)

    def total(
        self, weights: Inexact[Array, "time rhs shift"], solutions: Inexact[Array, "rhs node shift"]
    ) -> Float[Array, "time point"]:
        # With the large operand first, XLA does not transpose it.
        by_mode = solutions.swapaxes(0, 1).reshape(len(self._times), -1)
        amplitudes = matmul(by_mode, weights.reshape(len(weights), -1).T).T
        return real_total(amplitudes[:, None], self._modes[None])

    def reader(self, read: Reader) -> Reader:
        return functools.partial(matmul, read(self._vectors[None])[0])

    def largest_term(
        self, weights: Float[Array, "rhs shift"], solutions: Inexact[Array, "rhs node shift"]
    ) -> Array:
        # One shift stands for all, which saves a second pass over every solution.
        sizes = matmul(modulus(solutions[..., 0]), modulus(self._modes).max(0))
        return matmul(sizes, weights.sum(1))

    def terms_on_nodes(
        self, weights: Float[Array, "rhs shift"], solutions: Inexact[Array, "rhs node shift"]
    ) -> Inexact[Array, "rhs node shift"]:
        first = combine(weights.sum(1), solutions[..., 0])  # likewise
        return matmul(self._vectors, first)[None, :, None]
