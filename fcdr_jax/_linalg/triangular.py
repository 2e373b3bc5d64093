"""Several systems in which each is coupled to those before it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.hints import one_kernel
from .._jax.lanes import combine, mix
from .matrix import Matrix


@one_kernel
def _less_earlier(rhs: Array, weights: Array, y: Array) -> Array:
    return rhs - combine(weights, y)


def _pick(stack: Any, index: Array) -> Any:
    def pick(part: Array) -> Array:
        at = index if len(part) > 1 else 0
        return lax.dynamic_index_in_dim(part, at, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(pick, stack)


def triangular_solver(
    couplings: Array, constant: Matrix | None, solver: str
) -> Callable[[Array, Matrix, Array], Array]:
    """Return (c, A, rhs) ↦ y, where M_i Σ_{j≤i} couplings[c, i, j] y_j + A_i y_i = rhs_i.

    `couplings` is [2, i, j, lane], with equal diagonal entries except for the very first. So if
    every A_i will be `constant`, two factorisations, made here, serve all solves. Derivatives are
    implicit, and the adjoint is the same substitution run backwards with transposed matrices.
    """

    def factor(transpose: bool) -> Any:
        def with_shift(shift: Array) -> Any:
            matrix = jax.tree.map(lambda part: part[0], constant)
            return matrix.inverse(shift, solver, transpose=transpose, reuse=True)

        return None if constant is None else jax.vmap(with_shift)(couplings[:, 0, 0])

    factored = {transpose: factor(transpose) for transpose in (False, True)}

    def solve(choice: Array, matrices: Matrix, rhs: Array) -> Array:
        coupling, mass = _pick(couplings, choice), matrices.weigh(jnp.ones((1, 1, 1)))

        def substitute(rhs: Array, transpose: bool) -> Array:
            def step(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
                index, weights, value = row
                if constant is None:
                    matrix, shift = _pick((matrices, weights), index)
                    invert = matrix.inverse(shift, solver, transpose=transpose, reuse=False)
                else:
                    invert = _pick(factored[transpose], jnp.minimum(choice + index, 1))
                # The diagonal weight meets a row of y that is still zero.
                masses = mass if transpose else _pick(mass, index)
                new = invert(_less_earlier(value, weights[:, None] * masses, y))
                return lax.dynamic_update_index_in_dim(y, new, index, 0), None

            rows = (jnp.arange(len(rhs)), coupling.swapaxes(0, 1) if transpose else coupling, rhs)
            return lax.scan(step, jnp.zeros_like(rhs), rows, reverse=transpose)[0]

        return lax.custom_linear_solve(
            lambda y: matrices.add_to(matrices.weigh(mix(coupling, y)), y),
            rhs,
            lambda _, b: substitute(b, False),
            lambda _, b: substitute(b, True),
        )

    return solve
