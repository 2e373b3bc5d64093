"""What the devices can hold, and whether work may be split between them."""

import os
from typing import Any, TypeAlias

import jax

Device: TypeAlias = Any  # `jax.Device`, which type checkers do not take for a class

_CPU_BYTES = 256e6  # for each core, since all of them work at once
_UNREPORTED_BYTES = 2e9
_WORKING_SHARE = 0.25  # the rest is the caller's, and a margin for estimates


def default_device() -> Device:
    return jax.local_devices()[0]


def core_count() -> int:
    """Return how many this process may use, which a job's scheduler can restrict."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def may_be_sharded() -> bool:
    """Whether XLA is free to split the arrays that are being traced between devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() > 1 and (mesh.empty or not mesh.are_all_axes_manual)


def working_bytes(device: Device) -> float:
    """Return the memory that one piece of work may take.

    It ignores what is in use, which would change shapes from call to call, and so recompile.
    """
    if device.platform == "cpu":
        return _CPU_BYTES
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _WORKING_SHARE * limit if limit else _UNREPORTED_BYTES
