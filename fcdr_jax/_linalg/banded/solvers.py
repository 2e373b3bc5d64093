"""Factor shift + matrix once and solve with it often, by the solver that suits the device."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from . import elimination, pivoted, reduction
from .bands import Bands, transposed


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


def _subtract(v: Array, ratios: tuple[Array, Array], source: int, target: int) -> Array:
    """Apply the column operations of `pentadiagonal`, or their transpose, at both ends."""
    row = np.arange(len(v))[:, None]
    from_top = jnp.where(row == target, ratios[0] * v[source], 0)
    return v - from_top - jnp.where(row[::-1] == target, ratios[1] * v[-1 - source], 0)


def _solve(invert: Callable[[Array], Array], ratios: tuple[Array, Array], rhs: Array) -> Array:
    return _subtract(invert(rhs), ratios, 3, 0)


def _solve_transposed(
    invert: Callable[[Array], Array], ratios: tuple[Array, Array], rhs: Array
) -> Array:
    return invert(_subtract(rhs, ratios, 0, 3))


def inverse_of(
    bands: Bands, ratios: tuple[Array, Array], solver: str, *, transpose: bool, reuse: bool
) -> Callable[[Array], Array]:
    """Return the inverse of the matrix that `pentadiagonal` reduced. See `Matrix.inverse`."""
    backend = SOLVERS[solver]
    bands = transposed(bands) if transpose else bands
    invert = (
        Partial(backend.substitute, backend.factor(bands))
        if reuse
        else Partial(backend.solve, bands)
    )
    return Partial(_solve_transposed if transpose else _solve, invert, ratios)
