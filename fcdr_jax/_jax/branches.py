"""Branches for work that is seldom needed."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def only_if(needed: Array, work: Callable[[], Array], otherwise: Array) -> Array:
    """Return work() if it is needed. On a GPU a branch would wait for the host to decide."""
    return lax.platform_dependent(
        cpu=lambda: lax.cond(needed, work, lambda: otherwise),
        default=lambda: jnp.where(needed, work(), otherwise),
    )


@custom_vmap
def any_member(flags: Array) -> Array:
    """A flag that spans every `vmap` around it, so that a `cond` on it remains a branch."""
    return flags.any()


@any_member.def_vmap
def _any_of_batch(size: int, batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return any_member(flags), False
