"""Several banded systems in which each is coupled to those before it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.lanes import combine
from .matrix import Banded
from .solvers import factorise


def triangular_solver(
    coupling: Array, constant: Banded | None, size: int, solver: str
) -> Callable[[Banded, Array], Array]:
    """Return (A, rhs) ↦ y, where Σ_{j≤i} coupling[i−j] y_j + A_i y_i = rhs_i.

    If every A_i will be `constant`, it is factored once, here. Derivatives are implicit, and
    the adjoint is the same substitution run backwards with the transposed matrices.
    """
    count = len(coupling)
    lag = np.subtract.outer(np.arange(count), np.arange(count))
    earlier = jnp.where(lag[..., None] > 0, coupling[lag], 0.0)

    def factored(matrices: Banded, index: Any, transpose: bool) -> Callable[[Array], Array]:
        matrix = jax.tree.map(lambda part: part[index if len(part) > 1 else 0], matrices)
        return factorise(matrix, coupling[0], size, solver, transpose=transpose)

    once = constant and {transpose: factored(constant, 0, transpose) for transpose in (False, True)}

    def solve(matrices: Banded, rhs: Array) -> Array:
        def apply(y: Array) -> Array:
            memory = combine(earlier.swapaxes(0, 1)[:, :, None], y)
            return matrices.add_to(coupling[0] * y + memory, y)

        def substitute(rhs: Array, transpose: bool) -> Array:
            weights = earlier.swapaxes(0, 1) if transpose else earlier

            def step(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
                index, weight, value = row
                invert = once[transpose] if once else factored(matrices, index, transpose)
                new = invert(value - combine(weight, y))
                return lax.dynamic_update_index_in_dim(y, new, index, 0), None

            rows = (jnp.arange(count), weights, rhs)
            return lax.scan(step, jnp.zeros_like(rhs), rows, reverse=transpose)[0]

        return lax.custom_linear_solve(
            apply, rhs, lambda _, b: substitute(b, False), lambda _, b: substitute(b, True)
        )

    return solve
