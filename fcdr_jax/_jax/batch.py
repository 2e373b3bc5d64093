"""A flag that spans every `vmap` around it, so that a `cond` on it remains a branch."""

from typing import Any

from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_member(flags: Array) -> Array:
    return flags.any()


@any_member.def_vmap
def _any_of_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_member(flags), False
