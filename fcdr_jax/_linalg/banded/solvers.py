"""Factor shift + matrix once and solve with it often, by the solver that suits the device."""

from types import ModuleType, SimpleNamespace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ..._jax.shapes import Map, PyTree
from . import corners, elimination, pivoted, reduction
from .bands import Bands
from .corners import Ratios


def _factor_for_platform(bands: Bands) -> PyTree:
    # Both branches must return one type, so each pads with zeros that are never read.
    def blank(solver: ModuleType) -> PyTree:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(solver.factor, bands))

    return lax.platform_dependent(
        bands,
        cpu=lambda bands: (elimination.factor(bands), blank(reduction)),
        default=lambda bands: (blank(elimination), reduction.factor(bands)),
    )


def _substitute_for_platform(factors: PyTree, rhs: Array) -> Array:
    return lax.platform_dependent(
        rhs,
        cpu=lambda rhs: elimination.substitute(factors[0], rhs),
        default=lambda rhs: reduction.substitute(factors[1], rhs),
    )


def _solve_for_platform(bands: Bands, rhs: Array) -> Array:
    return lax.platform_dependent(bands, rhs, cpu=elimination.solve, default=reduction.solve)


SOLVERS: dict[str, ModuleType | SimpleNamespace] = {
    "auto": SimpleNamespace(
        factor=_factor_for_platform, substitute=_substitute_for_platform, solve=_solve_for_platform
    ),
    "elimination": elimination,
    "reduction": reduction,
    "lu": pivoted,
}


def _solve(invert: Map, ends: tuple[Ratios, ...], rhs: Array) -> Array:
    columns = rhs.reshape(-1, 1, *rhs.shape[-2:])
    solution = corners.apply(ends, invert(columns), transpose=False)
    return solution.reshape(*rhs.shape[:-1], -1)


def _solve_transposed(invert: Map, ends: tuple[Ratios, ...], rhs: Array) -> Array:
    columns = rhs.reshape(-1, 1, *rhs.shape[-2:])
    return invert(corners.apply(ends, columns, transpose=True)).reshape(*rhs.shape[:-1], -1)


def inverse_of(
    bands: Bands, ends: tuple[Ratios, ...], solver: str, *, transpose: bool, reuse: bool
) -> Map:
    """Return the inverse of the matrix that `pentadiagonal` reduced. See `Matrix.inverse`."""
    backend = SOLVERS[solver]
    bands = bands.transposed() if transpose else bands
    invert = (
        Partial(backend.substitute, backend.factor(bands))
        if reuse
        else Partial(backend.solve, bands)
    )
    return Partial(_solve_transposed if transpose else _solve, invert, ends)
