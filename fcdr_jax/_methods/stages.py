"""The three coupled stage equations of a Radau step, M Φ Z + A_i Z_i = rhs_i + f_i(Z_i).

Diagonalising Φ solves them outright when the A_i are equal, by one real and one complex
solve. Otherwise that solve, with the mean of the A_i, drives a simplified Newton iteration.
Derivatives are those of the equations, not of the iteration. Arrays are [stage, node, lane].
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import combine, mix
from .._linalg.matrix import Matrix
from . import tableau

_MAX_ITERATIONS = 100
_PLAIN_ITERATIONS = 12

Map = Callable[[Array], Array]
Correction = Callable[[Array, Array], Array]  # of a vector, and whether the iteration is slow


def _largest(values: Array) -> Array:
    return abs(values).max((0, 1))


def _iterate(correction: Correction, like: Array, scale: Array | float, needed: Array) -> Array:
    """Add corrections to zero until they vanish. A needed lane where they do not is NaN."""
    eps = float(jnp.finfo(like.dtype).eps)

    def unsettled(state: Any) -> Array:
        count, *_, active = state
        return (count < _MAX_ITERATIONS) & active.any()

    def improve(state: Any) -> Any:
        count, z, last, bound, active = state
        step = correction(z, count >= _PLAIN_ITERATIONS)
        # A settled lane stays as it is, so its result does not depend on its neighbours.
        z = jnp.where(active, z + step, z)
        size = _largest(step)
        bound = jnp.where(count == 0, size + scale, bound)
        at_rounding_level = (size >= last) & (size <= eps**0.6 * bound)
        return count + 1, z, size, bound, active & (size > eps**0.8 * bound) & ~at_rounding_level

    start = (0, jnp.zeros_like(like), *jnp.full((2, len(needed)), jnp.inf), needed)
    end: Any = lax.while_loop(unsettled, improve, start)
    _, z, *_, active = end
    return jnp.where(active, jnp.nan, z)


def slope(function: Map, z: Array) -> Array:
    """Return the derivative of a pointwise function."""
    return jax.jvp(function, (z,), (jnp.ones_like(z),))[1]


@dataclasses.dataclass(frozen=True)
class Stages:
    """The linear part of the equations; `shifts` are the eigenvalues of Φ."""

    shifts: tuple[Array, ...]
    matrices: Matrix
    solver: str
    precision: Array | None = None

    def apply(self, z: Array) -> Array:
        coupling = tableau.function_of_inverse(self.shifts)
        return self.matrices.add_to(self.matrices.weigh(mix(coupling, z)), z)

    def solve(self, rhs: Array) -> Array:
        return lax.custom_linear_solve(self.apply, rhs, self._invert(False), self._invert(True))

    def solve_nonlinear(self, rhs: Array, f: Map, u: Array) -> Array:
        """Find the root with derivatives switched off, then attach those of the equations.

        A Newton step from the root has a zero right-hand side and moves nothing, but its
        derivative is the implicit one, and two such steps are exact up to the third derivative.
        `lax.custom_root` would be shorter, but within a scan JAX drops its rule on the way to a
        Hessian.
        """

        def residual(z: Array) -> Array:
            return rhs + f(z) - self.apply(z)

        def correction(z: Array, slow: Array) -> Array:
            linear, misfit = self.linearised(f, z), lax.stop_gradient(residual(z))
            step = linear._mean_inverse(transpose=False, reuse=False)(misfit)
            return lax.stop_gradient(linear._refined(linear.apply, misfit, step, slow, False))

        def attach(z: Array, _: None) -> tuple[Array, None]:
            misfit = residual(z)
            return z + self.linearised(f, z).solve(misfit - lax.stop_gradient(misfit)), None

        root = _iterate(
            correction, rhs, lax.stop_gradient(_largest(u)), jnp.ones(u.shape[-1], bool)
        )
        return lax.scan(attach, root, length=2)[0]

    def linearised(self, f: Map, z: Array) -> "Stages":
        return dataclasses.replace(self, matrices=self.matrices.add_diagonal(-slope(f, z)))

    def _mean_inverse(self, *, transpose: bool, reuse: bool) -> Map:
        mean = jax.tree.map(lambda part: sum(part) / len(part), self.matrices)
        solves = [
            mean.inverse(shift, self.solver, transpose=transpose, reuse=reuse)
            for shift in self.shifts
        ]
        into, back = (tableau.COLUMNS, tableau.ROWS)[:: 1 if transpose else -1]

        def invert(rhs: Array) -> Array:
            parts = [solve(combine(row, rhs)) for solve, row in zip(solves, into, strict=True)]
            return combine([column[:, None, None] for column in back], parts).real

        return invert

    def _invert(self, transpose: bool) -> Callable[[Map, Array], Array]:
        def invert(apply: Map, rhs: Array) -> Array:
            equal = all(len(part) == 1 for part in jax.tree.leaves(self.matrices))
            inverse = self._mean_inverse(transpose=transpose, reuse=not equal)
            if equal:
                return inverse(rhs)

            def correction(z: Array, slow: Array) -> Array:
                misfit = rhs - apply(z)
                return self._refined(apply, misfit, inverse(misfit), slow, transpose)

            return _iterate(correction, rhs, 0.0, (rhs != 0).any((0, 1)))

        return invert

    def _refined(self, apply: Map, rhs: Array, z: Array, slow: Array, transpose: bool) -> Array:
        """If the iteration is slow, follow the mean's solve by one with each stage's own matrix.

        The mean alone diverges on stiff modes once some A_i is twice as large. The stages' own
        matrices are exact for those modes, and the two together converge at any ratio.
        """

        def own_inverse(matrix: Matrix, misfit: Array) -> Array:
            options = {"transpose": transpose, "reuse": False}
            return matrix.inverse(self.shifts[0], self.solver, **options)(misfit)

        def refined() -> Array:
            stacked = jax.tree.map(lambda a: jnp.broadcast_to(a, (3, *a.shape[1:])), self.matrices)
            return z + jax.vmap(own_inverse)(stacked, rhs - apply(z))

        return lax.cond(slow, refined, lambda: z)
