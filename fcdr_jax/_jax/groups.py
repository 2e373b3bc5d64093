"""Run a function of many lanes on a few of them at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .lanes import lane_count, spread


def equal_parts(total: int, most: float) -> int:
    """Return the size of equal parts, none above `most`, that cover the total with least waste."""
    parts = -(-total // max(int(min(most, total)), 1))
    return -(-total // parts)


def in_groups(function: Callable[[Any], Any], tree: Any, most_lanes: float) -> Any:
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

    def of_group(own: dict[int, Array]) -> Any:
        group = [own.get(index, leaf) for index, leaf in enumerate(leaves)]
        return spread(function(jax.tree.unflatten(structure, group)), size)

    own = {index: split(leaf) for index, leaf in enumerate(leaves) if leaf.shape[-1] > 1}
    # The checkpoint keeps a gradient's memory from growing with the batch.
    return jax.tree.map(join, lax.map(jax.checkpoint(of_group, prevent_cse=False), own))
