"""Exchanges between the processes of a cluster, by way of one device of each.

JAX's own helpers need every process to have as many devices as the others.
"""

import contextlib
import ctypes
import functools
import re
import signal
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .settings import jax_settings

_NETWORK = re.compile(r"gloo|nccl|socket|connection|UNAVAILABLE|DEADLINE_EXCEEDED", re.IGNORECASE)


def is_network_error(error: Exception) -> bool:
    """JAX raises either of these types for a broken connection, and for much else."""
    is_from_jax = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return isinstance(error, ConnectionError) or (is_from_jax and bool(_NETWORK.search(str(error))))


@functools.cache
def _mesh() -> Mesh:
    """Wait here for the last process, since a first exchange between CPUs waits only 30 s."""
    try:
        with multihost_utils.live_devices(jax.devices()) as live:
            is_whole = len(live) == jax.device_count()
    except multihost_utils.ProcessFailureError:
        is_whole = False
    if not is_whole:
        raise ConnectionError("it did not answer")
    firsts = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    return Mesh(np.array(firsts), ("processes",))


def _exchange(function: Callable[[jax.Array], jax.Array], own: np.ndarray) -> np.ndarray:
    mesh = _mesh()
    # On jax 0.12 a sum across processes hangs unless their programs are equal down to the
    # tracebacks in them, and the processes come here by different paths.
    with jax_settings(jax_traceback_in_locations_limit=0), jax.set_mesh(mesh):
        by_process = NamedSharding(mesh, PartitionSpec("processes"))
        rows = jax.make_array_from_process_local_data(by_process, own[None])
        result = jax.jit(function, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
        return np.asarray(result.addressable_data(0))


def _rows(rows: jax.Array) -> jax.Array:
    return rows


def _total(rows: jax.Array) -> jax.Array:
    return rows.sum(0, dtype=rows.dtype)


def gathered(own: np.ndarray) -> np.ndarray:
    """Return the arrays of all the processes, along a first axis."""
    return _exchange(_rows, own)


def summed(own: np.ndarray) -> np.ndarray:
    return _exchange(_total, own)


@contextlib.contextmanager
def ended_by_sigterm() -> Iterator[None]:
    """In a cluster JAX catches SIGTERM and only takes note of it. A handler of the user's stays."""
    if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    # Python does not know of JAX's handler, and so could not put it back.
    swap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
        ("PyOS_setsig", ctypes.pythonapi)
    )
    before = swap(signal.SIGTERM, None)
    try:
        yield
    finally:
        swap(signal.SIGTERM, before)
