"""Reductions that compile to few kernels, for checks and choices. They carry no derivatives.

XLA compiles a reduction of one array as three kernels: its operand, partial results and their
total. Or it calls a library, which `one_kernel` forbids. But it leaves a reduction of several
arrays whole, and fuses their operands into it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

Axes = int | tuple[int, ...] | None

_MOST_COMPARISONS = 2**17  # past which a search bisects


def maxima(arrays: Sequence[Array], axis: Axes = None) -> list[Array]:
    """Return the largest entry of each of several arrays that broadcast together."""
    return _fold(lax.max, list(arrays), axis)


def largest_of(values: Array, axis: Axes = None) -> Array:
    """Return `values.max(axis)`, which for truth values is `values.any(axis)`."""
    return _fold_one(lax.max, values, axis)


def least_of(values: Array, axis: Axes = None) -> Array:
    return -largest_of(-values, axis)


def extent(values: Array, axis: Axes = None) -> tuple[Array, Array]:
    """Return the least and the largest value."""
    minus_least, most = maxima([-values, values], axis)
    return -minus_least, most


def all_finite(values: Array, axis: Axes = None) -> Array:
    return ~largest_of(~jnp.isfinite(values), axis)


def total_of(values: Array, axis: Axes = None) -> Array:
    """Return `values.sum(axis)`, which for truth values is their count."""
    return _fold_one(lax.add, values.astype(int) if values.dtype == bool else values, axis)


def rank_in(table: Array, values: Array, side: Literal["left", "right"] = "left") -> Array:
    """Return `searchsorted(table, values)`, without its loop if both vectors are short."""
    if len(table) * len(values) > _MOST_COMPARISONS:
        return jnp.searchsorted(table, values, side).astype(int)
    return total_of((jnp.less if side == "left" else jnp.less_equal)(table, values[:, None]), 1)


def count_below(values: Array) -> Array:
    """Return for each entry of a vector how many are less than it."""
    is_long = len(values) ** 2 > _MOST_COMPARISONS
    return rank_in(jnp.sort(values) if is_long else values, values)


def doubling_strides(size: int) -> Array:
    """Return 1, 2, 4, …: the strides by which a loop joins every two of so many entries."""
    return jnp.asarray(2 ** np.arange((size - 1).bit_length()))


def _neutral(operation: Callable[..., Array], dtype: DTypeLike) -> np.ndarray:
    if operation is lax.add or dtype == np.bool_:
        return np.zeros((), dtype)
    return np.array(np.iinfo(dtype).min if np.issubdtype(dtype, np.integer) else -np.inf, dtype)


def _fold_one(operation: Callable[..., Array], values: Array, axis: Axes) -> Array:
    # A partner whose result went unused would be dropped.
    return operation(*_fold(operation, [values, _neutral(operation, values.dtype)], axis))


@partial(jax.jit, static_argnums=(0, 2), inline=True)
def _fold(operation: Callable[..., Array], arrays: list[Array], axis: Axes) -> list[Array]:
    operands = list(jnp.broadcast_arrays(*lax.stop_gradient(arrays)))
    axes = np.arange(operands[0].ndim)[slice(None) if axis is None else np.atleast_1d(axis)]
    starts = [_neutral(operation, operand.dtype) for operand in operands]
    return lax.reduce(operands, starts, lambda a, b: list(map(operation, a, b)), axes.tolist())
