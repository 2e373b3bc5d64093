"""Values that span every `vmap` around them, so that a `cond` on them remains a branch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def any_member(flags: Array) -> Array:
    return flags.any()


@any_member.def_vmap
def _any_of_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_member(flags), False


@custom_vmap
def _members(leaves: list[Array], so_far: Array) -> Array:
    return so_far


@_members.def_vmap
def _members_of_batch(size: int, batched: Any, leaves: Any, so_far: Array) -> tuple[Array, bool]:
    return _members(leaves, so_far * size), False


def member_count(tree: Any) -> Array:
    """Return over how many members a tree is mapped. XLA sees a constant, and drops dead code."""
    return _members(lax.stop_gradient(jax.tree.leaves(tree)), jnp.ones((), int))
