"""The batch axis of the march.

Below `solve`, every array ends in a *lane* axis: one lane for each problem marched together, or
a single lane for a value they share. `jax.vmap` would put the batch first in every scan carry;
with it last, a CPU works on one node of many problems in one vector instruction.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .program import trace_tree
from .shapes import AnyArray, PyTree

T = TypeVar("T")


def lane_count(tree: PyTree) -> int:
    return max((leaf.shape[-1] for leaf in jax.tree.leaves(tree)), default=1)


def spread(tree: PyTree, lanes: int) -> PyTree:
    """Give every leaf all the lanes."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), tree)


def lanes_first(array: jax.Array) -> jax.Array:
    return jnp.moveaxis(array, -1, 0)


def lanes_last(array: jax.Array) -> jax.Array:
    return jnp.moveaxis(array, 0, -1)


def over_lanes(
    function: Callable[..., PyTree], *arguments: PyTree, name: str | None = None
) -> PyTree:
    """Apply a function of one problem's values to every lane, computing shared parts once.

    It may use collectives over the axis with this `name`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    axes = [None if leaf.shape[-1] == 1 else -1 for leaf in leaves]
    leaves = [leaf[..., 0] if leaf.shape[-1] == 1 else leaf for leaf in leaves]

    def of_one_lane(*lane: jax.Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, lane))

    return jax.vmap(of_one_lane, axes, -1, name, axis_size=lane_count(arguments))(*leaves)


def over_lanes_read(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Likewise, but the result has a single lane if the function reads only shared values."""
    leaves = jax.tree.leaves(arguments)
    member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
    program, result = trace_tree(function, *member)
    needed, read = program.only(range(len(program.result_types)))
    return result.unflatten(over_lanes(needed, [leaves[index] for index in read]))


def where_lanes(chosen: jax.Array, new: T, old: T) -> T:
    """Update some lanes. The rest stay as they are, so no result depends on its neighbours."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), new, old)


def take(values: jax.Array, index: jax.Array) -> jax.Array:
    """Return values[index] for each lane's own index."""
    if index.shape[-1] == 1:
        return values[index[..., 0]]
    return over_lanes(lambda values, index: values[index], values, index)


def one_lane(tree: PyTree) -> PyTree:
    """Give the leaves of a single problem their lane axis."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], tree)


def combine(weights: Iterable[ArrayLike], rows: Iterable[AnyArray]) -> jax.Array:
    """Σ weights[k] rows[k] over a short leading axis, written out so that XLA fuses it."""
    terms = [weight * row for weight, row in zip(weights, rows, strict=True)]
    return cast(jax.Array, sum(terms[1:], terms[0]))


def added_up(rows: jax.Array) -> jax.Array:
    """Likewise without weights. Unlike `sum(0)`, it may stand inside `one_kernel`."""
    return sum(rows[1:], rows[0])


def modulus(values: Array) -> Array:
    """Return a bound on |values| that needs no square root."""
    return abs(values.real) + abs(values.imag)


def matmul(left: AnyArray, right: AnyArray) -> jax.Array:
    """Multiply at full precision: by default a GPU rounds float32 products to TF32."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def mix(matrix: AnyArray, rows: jax.Array) -> jax.Array:
    """Return Σ_j matrix[i, j] rows[j], for a matrix that may also have the last axes of the rows.

    Only as plain matrix products do the derivatives avoid transposing the large operand.
    """
    if matrix.size == matrix.shape[0] * matrix.shape[1]:
        flat = matmul(matrix.reshape(matrix.shape[:2]), rows.reshape(len(rows), -1))
        return flat.reshape(-1, *rows.shape[1:])
    shared = (1,) * (rows.ndim + 1 - matrix.ndim)
    return combine(
        matrix.reshape(*matrix.shape[:2], *shared, *matrix.shape[2:]).swapaxes(0, 1), rows
    )
