"""Where the result of a sweep is put."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._jax.devices import Device, working_bytes
from .._jax.shapes import PyTree

_SMALL_SHARE = 0.01  # of a device's working memory


def by_members(devices: Sequence[Device]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",)), PartitionSpec("members"))


def _host() -> Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def home_of_large_arrays(
    size: int, total_bytes: int, devices: Sequence[Device]
) -> jax.sharding.Sharding | Device | None:
    """Return a sharding, a device, or None for the default device."""
    room, on_cpu = working_bytes(devices[0]), devices[0].platform == "cpu"
    if total_bytes <= room:
        return None
    # JAX splits an axis only into equal parts.
    splits = len(devices) > 1 and size % len(devices) == 0
    if on_cpu:
        return by_members(devices) if splits else None
    return by_members(devices) if splits and total_bytes <= room * len(devices) else _host()


def placed(result: PyTree, size: int) -> PyTree:
    """Turn NumPy arrays into JAX's. The small ones stay free to follow any other array."""
    devices = jax.local_devices()
    total_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
    home = home_of_large_arrays(size, total_bytes, devices)
    small = _SMALL_SHARE * working_bytes(devices[0])
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf, home if leaf.nbytes > small else None), result
    )
