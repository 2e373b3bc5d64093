"""Run a function of many lanes on a few of them at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .lanes import lane_count, spread
from .shapes import PyTree

T = TypeVar("T")


def equal_parts(total: int, most: float) -> int:
    """Return the size of equal parts, none above `most`, that cover the total with least waste."""
    parts = -(-total // max(int(min(most, total)), 1))
    return -(-total // parts)


def in_groups(function: Callable[[PyTree], PyTree], tree: PyTree, most_lanes: float) -> PyTree:
    """Call a function on one group of lanes after another. Every result has all the lanes."""
    lanes = lane_count(tree)
    size = equal_parts(lanes, most_lanes)
    if size == lanes:
        return spread(function(tree), lanes)
    leaves, structure = jax.tree.flatten(tree)

    def split(leaf: Array) -> Array:
        if spare := -lanes % size:
            # Copies of a real lane cannot make an iteration run longer.
            leaf = jnp.concatenate([leaf, spread(lax.stop_gradient(leaf[..., -1:]), spare)], -1)
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], leaf.shape[-1] // size, size), -2, 0)

    def join(groups: Array) -> Array:
        whole = jnp.moveaxis(groups, 0, -2).reshape(*groups.shape[1:-1], len(groups) * size)
        return whole[..., :lanes]

    def of_group(own: dict[int, Array]) -> PyTree:
        group = [own.get(index, leaf) for index, leaf in enumerate(leaves)]
        return spread(function(jax.tree.unflatten(structure, group)), size)

    own = {index: split(leaf) for index, leaf in enumerate(leaves) if leaf.shape[-1] > 1}
    # The checkpoint keeps a gradient's memory from growing with the batch.
    return jax.tree.map(join, lax.map(jax.checkpoint(of_group, prevent_cse=False), own))


def on_wanted_lanes(
    function: Callable[[PyTree], T], tree: PyTree, wanted: Array, like: T, most_lanes: float
) -> T:
    """Gather the wanted lanes into groups and call a function on those, so the rest cost nothing.

    The result has the shapes of `like`. It is zero in the lanes that are not wanted.
    """
    lanes, count = len(wanted), wanted.sum()
    size = equal_parts(lanes, most_lanes)
    groups = -(-lanes // size)
    leaves, structure = jax.tree.flatten(tree)
    # Copies of the last wanted lane fill its group, and cannot make an iteration run longer.
    places = jnp.minimum(jnp.arange(groups * size), jnp.maximum(count - 1, 0))
    own = {}
    if lanes > 1:
        order = jnp.argsort(~wanted, stable=True)[places].reshape(groups, size)
        varying = [index for index, leaf in enumerate(leaves) if leaf.shape[-1] > 1]
        own = {index: jnp.moveaxis(leaves[index][..., order], -2, 0) for index in varying}

    def run(group: Array, results: T) -> T:
        arguments = [own[k][group] if k in own else leaf for k, leaf in enumerate(leaves)]
        found = spread(function(jax.tree.unflatten(structure, arguments)), size)
        return jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, group, 0), results, found
        )

    def in_place(kept: Array) -> Array:
        if lanes == 1:
            return kept[0]
        joined = jnp.moveaxis(kept, 0, -2).reshape(*kept.shape[1:-1], groups * size)
        return jnp.where(wanted, joined[..., jnp.cumsum(wanted) - 1], jnp.zeros((), kept.dtype))

    blank = jax.tree.map(lambda a: jnp.zeros((groups, *a.shape[:-1], size), a.dtype), like)
    return jax.tree.map(in_place, lax.fori_loop(0, -(-count // size), run, blank))
