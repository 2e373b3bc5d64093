"""Work that is seldom needed: a CPU skips it, and other devices just do it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def only_if(needed: Array, work: Callable[[], Array], otherwise: Array) -> Array:
    """Return work() if it is needed. On a GPU a branch would wait for the host to decide."""
    return lax.platform_dependent(
        cpu=lambda: lax.cond(needed, work, lambda: otherwise),
        default=lambda: jnp.where(needed, work(), otherwise),
    )
