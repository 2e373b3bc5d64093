"""Several systems in which each is coupled to those before it."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.hints import one_kernel
from .._jax.lanes import combine, mix
from .._jax.shapes import Float, Map, PyTree
from .matrix import Matrix

T = TypeVar("T")
InverseAt: TypeAlias = Callable[[Array], Map]


@one_kernel
def _less_earlier(rhs: Array, weights: Array, y: Array) -> Array:
    return rhs - combine(weights, y)


def _pick(stack: T, index: Array) -> T:
    def pick(part: Array) -> Array:
        at = index if len(part) > 1 else 0
        return lax.dynamic_index_in_dim(part, at, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(pick, stack)


def triangular_solver(
    couplings: Float[Array, "2 time time lane"], constant: Matrix | None, solver: str
) -> Callable[[Array, Matrix, Array], Array]:
    """Return (c, A, rhs) ↦ y, where M_i Σ_{j≤i} couplings[c, i, j] y_j + A_i y_i = rhs_i.

    `couplings` has equal diagonal entries except for the very first. So if
    every A_i will be `constant`, two factorisations, made here, serve all solves. Derivatives are
    implicit, and the adjoint is the same substitution run backwards with transposed matrices.
    """

    def factor(transpose: bool) -> PyTree:
        def with_shift(shift: Array) -> Map:
            matrix = jax.tree.map(lambda part: part[0], constant)
            return matrix.inverse(shift, solver, transpose=transpose, reuse=True)

        return None if constant is None else jax.vmap(with_shift)(couplings[:, 0, 0])

    factored = {transpose: factor(transpose) for transpose in (False, True)}

    def solve(choice: Array, matrices: Matrix, rhs: Array) -> Array:
        coupling, mass = _pick(couplings, choice), matrices.weigh(jnp.ones((1, 1, 1)))

        def in_turn(rhs: Array, transpose: bool, inverse_at: InverseAt) -> Array:
            def step(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
                index, weights, value = row
                # The diagonal weight meets a row of y that is still zero.
                masses = mass if transpose else _pick(mass, index)
                new = inverse_at(index)(_less_earlier(value, weights[:, None] * masses, y))
                return lax.dynamic_update_index_in_dim(y, new, index, 0), None

            rows = (jnp.arange(len(rhs)), coupling.swapaxes(0, 1) if transpose else coupling, rhs)
            return lax.scan(step, jnp.zeros_like(rhs), rows, reverse=transpose)[0]

        def inverse(index: Array, solver: str, *, transpose: bool, reuse: bool) -> Map:
            matrix, weights = _pick((matrices, coupling), index)
            return matrix.inverse(_pick(weights, index), solver, transpose=transpose, reuse=reuse)

        def factoring_each(rhs: Array, transpose: bool, solver: str) -> Array:
            factor = partial(inverse, solver=solver, transpose=transpose, reuse=False)
            return in_turn(rhs, transpose, factor)

        def factoring_all_first(rhs: Array, transpose: bool) -> Array:
            """Only the substitutions wait for each other, which suits a parallel device."""
            factor = partial(inverse, solver="reduction", transpose=transpose, reuse=True)
            return in_turn(rhs, transpose, partial(_pick, jax.vmap(factor)(jnp.arange(len(rhs)))))

        def substitute(rhs: Array, transpose: bool) -> Array:
            if constant is not None:
                both = factored[transpose]
                return in_turn(rhs, transpose, lambda i: _pick(both, jnp.minimum(choice + i, 1)))
            if solver == "reduction":
                return factoring_all_first(rhs, transpose)
            if solver != "auto":
                return factoring_each(rhs, transpose, solver)
            return lax.platform_dependent(
                cpu=lambda: factoring_each(rhs, transpose, "elimination"),
                default=lambda: factoring_all_first(rhs, transpose),
            )

        return lax.custom_linear_solve(
            lambda y: matrices.add_to(matrices.weigh(mix(coupling, y)), y),
            rhs,
            lambda _, b: substitute(b, False),
            lambda _, b: substitute(b, True),
        )

    return solve
