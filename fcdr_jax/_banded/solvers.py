"""Factor shift + matrix once and solve with it often, by the solver that suits the device."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import elimination, pivoted, reduction
from .matrix import Banded, Bands, pentadiagonal, transposed


def _factor_for_platform(bands: Bands) -> Any:
    # Both branches must return one type, so each pads with zeros that are never read.
    def blank(solver: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(solver.factor, bands))

    return lax.platform_dependent(
        bands,
        cpu=lambda bands: (elimination.factor(bands), blank(reduction)),
        default=lambda bands: (blank(elimination), reduction.factor(bands)),
    )


def _substitute_for_platform(factors: Any, rhs: Array) -> Array:
    return lax.platform_dependent(
        rhs,
        cpu=lambda rhs: elimination.substitute(factors[0], rhs),
        default=lambda rhs: reduction.substitute(factors[1], rhs),
    )


def _solve_for_platform(bands: Bands, rhs: Array) -> Array:
    return lax.platform_dependent(bands, rhs, cpu=elimination.solve, default=reduction.solve)


SOLVERS: dict[str, Any] = {
    "auto": SimpleNamespace(
        factor=_factor_for_platform, substitute=_substitute_for_platform, solve=_solve_for_platform
    ),
    "elimination": elimination,
    "reduction": reduction,
    "lu": pivoted,
}


def inverse_of(
    matrix: Banded, shift: Array, size: int, solver: str, *, transpose: bool, reuse: bool
) -> Callable[[Array], Array]:
    """Return rhs ↦ (shift + matrix)⁻¹ rhs, or its transpose. The shift may be complex.

    With `reuse` the matrix is factored here, once for all right-hand sides.
    No derivative passes through the factors: call the result inside `lax.custom_linear_solve`
    or `lax.custom_root`, which differentiate the equation instead.
    """
    backend = SOLVERS[solver]
    bands, (top, bottom) = pentadiagonal(*lax.stop_gradient((matrix, shift)), size)
    bands = transposed(bands) if transpose else bands
    if reuse:
        invert = functools.partial(backend.substitute, backend.factor(bands))
    else:
        invert = functools.partial(backend.solve, bands)
    row = jnp.arange(size)[:, None]

    def subtract(v: Array, source: int, target: int) -> Array:
        from_top = jnp.where(row == target, top * v[source], 0)
        from_bottom = jnp.where(row == size - 1 - target, bottom * v[-1 - source], 0)
        return v - from_top - from_bottom

    def solve(rhs: Array) -> Array:
        if transpose:
            return invert(subtract(rhs, 0, 3))
        return subtract(invert(rhs), 3, 0)

    return solve
