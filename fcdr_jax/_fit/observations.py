"""Observations and their noise, as the flat arrays that a search takes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.members import is_number_list
from .._jax.shapes import AnyArray, PyTree
from .._jax.tracing import array_module, as_real, is_traced
from .._model import checks


def real_arrays(tree: PyTree) -> PyTree:
    """Make a tree's leaves real arrays, with NaN for masked entries and None in a list."""

    def convert(leaf: ArrayLike) -> AnyArray:
        if is_traced(leaf):
            return as_real(jnp.asarray(leaf))
        if np.iscomplexobj(leaf):
            raise ValueError("observed and sigma must be real; stack the real and imaginary parts")
        return as_real(np.ma.filled(np.ma.asarray(leaf, float), np.nan))

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def flattened(tree: PyTree, batched: bool = False) -> Array:
    leaves = [leaf.reshape((len(leaf), -1) if batched else -1) for leaf in jax.tree.leaves(tree)]
    return array_module(leaves).concatenate(leaves, axis=-1)


def weighted_data(observed: PyTree, sigma: PyTree, batched: bool = False) -> tuple[Array, Array]:
    """Return the flat observations and their weights, both zero where one is missing."""
    sigma = real_arrays(1.0 if sigma is None else sigma)
    xp = array_module((observed, sigma))
    try:
        sigma = jax.tree.map(
            xp.broadcast_to, jax.tree.broadcast(sigma, observed), jax.tree.map(np.shape, observed)
        )
    except ValueError:
        raise ValueError("sigma must be one number, or be shaped like observed") from None
    values, sigma = flattened(observed, batched), flattened(sigma, batched)
    checks.require(lambda v: ~np.isinf(v), "observed holds infinity; mark a gap with NaN", values)
    checks.require(lambda v: ~np.isnan(v).all(), "observed holds no values, only NaN", values)
    message = "sigma must be positive and finite wherever there is an observation"
    checks.require(lambda v, s: np.isnan(v) | ((s > 0) & np.isfinite(s)), message, values, sigma)
    present = ~xp.isnan(values)
    return xp.where(present, values, 0.0), 1 / xp.where(present, sigma, np.inf)
