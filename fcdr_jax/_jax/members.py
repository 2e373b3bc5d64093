"""Pytrees whose leaves share a leading axis of members."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .shapes import AnyArray, PyTree
from .tracing import is_traced


def is_number_list(node: object) -> bool:
    """Whether a node is a list of numbers, or of such lists, that stands for one array."""
    return isinstance(node, list | range) and all(
        is_number_list(item)
        or item is None
        or getattr(item, "shape", None) == ()
        or np.isscalar(item)
        for item in node
    )


def _is_random_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain_numbers(leaf: ArrayLike) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_random_key(leaf) else leaf)


def as_members(name: str, tree: PyTree) -> tuple[PyTree, int]:
    """Return the tree with array leaves, and its number of members."""

    def as_array(leaf: object) -> object:
        if _is_random_key(leaf):
            return leaf
        array = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{name} must hold real numbers, not {array.dtype} values")
        return array

    tree = jax.tree.map(as_array, tree, is_leaf=is_number_list)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(tree)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
        raise ValueError(
            f"the arrays in {name} must share one non-empty leading axis, but have shapes {shapes}"
        )
    return tree, lengths.pop()[0]


def select(tree: PyTree, index: int | slice | AnyArray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
