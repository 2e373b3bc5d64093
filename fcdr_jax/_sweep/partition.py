"""How to cut a sweep into chunks, workers' shares and groups of lanes."""

import math
import os
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from .._solve.request import Request
from .sharding import gathered

# On a CPU a group should fill the vector units and stay in cache. A GPU wants all it can hold.
_CPU_LANES, _CPU_LANES_ON_FINE_GRIDS, _FINE_NX = 64, 16, 300
_CPU_GROUP_BYTES, _GPU_GROUP_BYTES = 256e6, 2e9
_CPU_MEMBERS_IN_TURN = 1  # to a tolerance, where each takes its own steps
_TYPICAL_NX, _TYPICAL_NT = 400, 2000  # at the cost of a step of the differences
_STATE_NUMBERS = 400  # a node and lane
# A worker's share of a chunk: about a second of work, in node-steps, and a bounded output.
_SHARE_WORK = 3e7
_SHARE_BYTES = 32e6


class Partition(NamedTuple):
    """Each worker, a device or a thread of some process, marches `share` members of a chunk."""

    processes: int
    devices: tuple[Any, ...]
    threads: int
    share: int
    lanes: int

    @property
    def workers(self) -> int:
        return self.processes * len(self.devices) * self.threads

    @property
    def chunk(self) -> int:
        return self.workers * self.share

    def own_members(self, start: int, stop: int) -> np.ndarray:
        """Return this process's part of a chunk. The last member fills a short one."""
        rank = jax.process_index() % self.processes
        return np.minimum(start + np.arange(self.chunk), stop - 1).reshape(self.processes, -1)[rank]


def common_core_count() -> int:
    """Return the cores that every process of a sweep may use."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(gathered(np.array([own])).min())


def _equal_parts(total: int, most: float) -> int:
    """Return the size of equal parts, none above `most`, that cover the total with least waste."""
    return -(-total // -(-total // max(int(most), 1)))


def _grid(request: Request) -> tuple[int, int]:
    """Return nx and nt, or what is typical where the solver chooses them."""
    return request.nx or _TYPICAL_NX, request.nt or _TYPICAL_NT


def _most_lanes(request: Request, on_cpu: bool) -> float:
    if request.attempts[:1] == ("quick",):
        return 512
    if request.tolerance is not None and on_cpu:
        return _CPU_MEMBERS_IN_TURN
    nx, nt = _grid(request)
    levels = nt + 1
    wanted = np.inf if not on_cpu else _CPU_LANES if nx < _FINE_NX else _CPU_LANES_ON_FINE_GRIDS
    # At worst each lane needs its own steps for each output time.
    kept = min(levels, 4 * request.output_shape[0] * wanted)
    lane_bytes = 8 * (nx + 1) * (_STATE_NUMBERS + 4 * kept)
    return min(wanted, (_CPU_GROUP_BYTES if on_cpu else _GPU_GROUP_BYTES) / lane_bytes)


def partition(request: Request, size: int, chunk: int | None, *, traced: bool) -> Partition:
    """A traced sweep is one program in one process, however long."""
    processes = 1 if traced else jax.process_count()
    # Every process takes an equal share, so the one with the fewest devices sets it.
    fewest = min(Counter(device.process_index for device in jax.devices()).values())
    devices = tuple(jax.local_devices()[: min(fewest, size)])
    on_cpu = devices[0].platform == "cpu"
    # A CPU that JAX sees as one device still has all its cores.
    threads = min(common_core_count(), size) if on_cpu and fewest == 1 and not traced else 1
    workers, most_lanes = processes * len(devices) * threads, _most_lanes(request, on_cpu)
    if traced:
        most = float(size)
    elif chunk is not None:
        most = chunk / workers
    else:
        by_work = _SHARE_WORK / math.prod(_grid(request))
        by_output = _SHARE_BYTES / (8 * np.prod(request.output_shape))
        most = max(min(by_work, by_output), most_lanes)
    share = _equal_parts(-(-size // workers), most)
    lanes = _equal_parts(share, most_lanes)
    return Partition(processes, devices, threads, -(-share // lanes) * lanes, lanes)
