"""Several banded systems in which each is coupled to those before it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.hints import one_kernel
from .._model.lanes import combine, matmul, mix
from .matrix import Banded
from .solvers import inverse_of


@one_kernel
def _less_earlier(rhs: Array, weights: Array, y: Array) -> Array:
    return rhs - combine(weights, y)


def triangular_solver(
    coupling: Array, constant: Banded | None, size: int, solver: str
) -> Callable[[Banded, Array], Array]:
    """Return (A, rhs) ↦ y, where Σ_{j≤i} coupling[i−j] y_j + A_i y_i = rhs_i.

    If every A_i will be `constant`, it is factored once, here. Derivatives are implicit, and
    the adjoint is the same substitution run backwards with the transposed matrices.
    """
    count = len(coupling)
    reuse = constant is not None and count > 1
    lag = np.subtract.outer(np.arange(count), np.arange(count))
    selects_lag = 1.0 * (lag.reshape(-1, 1) == np.arange(count))
    toeplitz = matmul(selects_lag, coupling).reshape(count, count, -1)

    def factored(matrices: Banded, index: Any, transpose: bool) -> Callable[[Array], Array]:
        matrix = jax.tree.map(lambda part: part[index if len(part) > 1 else 0], matrices)
        return inverse_of(matrix, coupling[0], size, solver, transpose=transpose, reuse=reuse)

    once = (
        reuse
        and constant
        and {transpose: factored(constant, 0, transpose) for transpose in (False, True)}
    )

    def solve(matrices: Banded, rhs: Array) -> Array:
        def apply(y: Array) -> Array:
            return matrices.add_to(mix(toeplitz, y), y)

        def substitute(rhs: Array, transpose: bool) -> Array:
            # The diagonal weight meets a row of y that is still zero.
            weights = toeplitz.swapaxes(0, 1) if transpose else toeplitz

            def step(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
                index, weight, value = row
                invert = once[transpose] if once else factored(matrices, index, transpose)
                new = invert(_less_earlier(value, weight, y))
                return lax.dynamic_update_index_in_dim(y, new, index, 0), None

            rows = (jnp.arange(count), weights, rhs)
            return lax.scan(step, jnp.zeros_like(rhs), rows, reverse=transpose)[0]

        return lax.custom_linear_solve(
            apply, rhs, lambda _, b: substitute(b, False), lambda _, b: substitute(b, True)
        )

    return solve
