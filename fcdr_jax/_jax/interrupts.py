"""Let Ctrl-C reach a compiled loop, with no call back to the host.

On a CPU an argument can share its memory with a NumPy array. Python changes that array while the
program runs, and the program's loops read it on each trip.
"""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .shapes import Int
from .tracing import is_staging

_ALIGNMENT = 64  # bytes; XLA copies an array that lacks it
_ENTRIES = 2


@contextlib.contextmanager
def interruptible() -> Iterator[Int[Array, "entry lane"] | None]:
    """Yield a flag that is raised if the block is left early. Wait for the program in the block."""
    if jax.default_backend() != "cpu" or is_staging():
        yield None
        return
    memory = np.zeros(_ALIGNMENT + _ENTRIES, np.int32)
    first = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
    flag = memory[first : first + _ENTRIES, None]
    try:
        yield jax.device_put(flag, may_alias=True)
    except BaseException:
        flag[:] = 1
        raise


def may_go_on(flag: Array | None, trip: Array) -> Array:
    """Read another entry on each trip, or XLA would read the flag once, before the loop."""
    if flag is None:
        return jnp.ones((), bool)
    return flag.ravel()[trip % _ENTRIES] == 0
