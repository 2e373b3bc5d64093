"""How to cut a sweep into chunks, workers' shares and groups of lanes."""

import math
from collections import Counter
from typing import NamedTuple

import jax

from .._jax.devices import Device, core_count
from .._jax.groups import equal_parts
from .._solve.capacity import group_bytes, most_lanes, one_member, typical_grid
from .._solve.request import Request
from . import cluster

# A worker's share of a chunk: about a second of work, in node-steps, and a bounded output.
_SHARE_WORK = 3e7
_SHARE_BYTES = 32e6
# A share is at least one group, which must then be small enough to fetch and to store.
_FETCHED_BYTES = 256e6
_THREAD_BYTES = 2e9  # of each core: boxes that need more are solved on fewer threads


class Partition(NamedTuple):
    """Each worker, a device or a thread of some process, marches `share` members of a chunk."""

    processes: int
    devices: tuple[Device, ...]
    threads: int
    share: int
    lanes: int

    @property
    def workers(self) -> int:
        return self.processes * len(self.devices) * self.threads

    @property
    def chunk(self) -> int:
        return self.workers * self.share

    @property
    def part(self) -> int:
        """The members of a chunk that one process solves."""
        return self.chunk // self.processes


def partition(
    request: Request, size: int, chunk: int | None, result_bytes: int, *, traced: bool
) -> Partition:
    """Plan for a request with lanes, of whose members `result_bytes` each leave the device.

    A traced sweep is one program in one process, however long.
    """
    processes = 1 if traced else jax.process_count()
    # Every process takes an equal share, so the one with the fewest devices sets it.
    fewest = min(Counter(device.process_index for device in jax.devices()).values())
    devices = tuple(jax.local_devices()[: min(fewest, size)])
    on_cpu = devices[0].platform == "cpu"
    # A CPU that JAX sees as one device still has all its cores.
    threads = min(cluster.least(core_count()), size) if on_cpu and fewest == 1 and not traced else 1
    if chunk is not None:
        threads = min(threads, -(-chunk // processes))
    if request.model.dimensions > 1:
        fitting = int(threads * _THREAD_BYTES / group_bytes(request, 1, differentiated=False))
        threads = max(min(threads, fitting), 1)
    workers, member = processes * len(devices) * threads, one_member(request)
    # A march on a named grid splits its group itself when it is differentiated.
    may_be_taped = traced and request.tolerance is not None
    # Processes must agree on their shares, even if their devices differ.
    group = min(most_lanes(request, may_be_taped, device) for device in devices)
    group = group if traced else cluster.least(group)
    if traced:
        most = float(size)
    elif chunk is not None:
        most = chunk / workers
    else:
        by_work = _SHARE_WORK / math.prod(typical_grid(member))
        by_output = _SHARE_BYTES / (8 * math.prod(member.output_shape))
        most = max(min(by_work, by_output), min(group, _FETCHED_BYTES / result_bytes))
    share = equal_parts(-(-size // workers), most)
    lanes = equal_parts(share, group)
    return Partition(processes, devices, threads, -(-share // lanes) * lanes, lanes)
