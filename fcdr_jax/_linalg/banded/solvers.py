"""Factor shift + matrix once and solve with it often, by the solver that suits the device."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from . import elimination, pivoted, reduction
from .bands import Bands, transposed

Ratios: TypeAlias = dict[tuple[int, int], Array]
"""The multiple of a source column that is taken from a target column, counted from one end."""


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


def _subtract(v: Array, ends: tuple[Ratios, ...], *, transpose: bool) -> Array:
    """Apply the column operations of `pentadiagonal`, or their transpose, at both ends."""
    result, rows = v, np.arange(len(v))
    for ratios, order in zip(ends, (rows, rows[::-1]), strict=True):
        for (source, target), ratio in ratios.items():
            read, changed = (source, target) if transpose else (target, source)
            result -= jnp.where(order[:, None] == changed, ratio * v[order[read]], 0)
    return result


def _solve(invert: Callable[[Array], Array], ends: tuple[Ratios, ...], rhs: Array) -> Array:
    return _subtract(invert(rhs), ends, transpose=False)


def _solve_transposed(
    invert: Callable[[Array], Array], ends: tuple[Ratios, ...], rhs: Array
) -> Array:
    return invert(_subtract(rhs, ends, transpose=True))


def inverse_of(
    bands: Bands, ends: tuple[Ratios, ...], solver: str, *, transpose: bool, reuse: bool
) -> Callable[[Array], Array]:
    """Return the inverse of the matrix that `pentadiagonal` reduced. See `Matrix.inverse`."""
    backend = SOLVERS[solver]
    bands = transposed(bands) if transpose else bands
    invert = (
        Partial(backend.substitute, backend.factor(bands))
        if reuse
        else Partial(backend.solve, bands)
    )
    return Partial(_solve_transposed if transpose else _solve, invert, ends)
