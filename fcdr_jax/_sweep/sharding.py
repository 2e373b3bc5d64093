"""March many requests: in groups of lanes, one group after another on every local device."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef

from .._jax.devices import Device
from .._jax.groups import in_groups
from .._jax.interrupts import interruptible
from .._jax.lanes import lanes_first, lanes_last
from .._jax.shapes import PyTree
from .._jax.top_level import TopLevelJit
from .._jax.tracing import is_traced
from .._solve.march import march
from .._solve.padding import padded
from .._solve.request import Request
from .._solve.solution import MarchResult
from .._solve.tolerance.ladder import Rung
from .placement import by_members


class Requests(NamedTuple):
    """The leaves of a `Request`, by position, split by whether they differ between members."""

    structure: PyTreeDef
    shared: dict[int, Array]
    own: dict[int, Array]

    def join(self) -> Request:
        leaves = self.shared | self.own
        return self.structure.unflatten([leaves[index] for index in sorted(leaves)])

    def shapes_with_lanes(self) -> Request:
        """Return the shapes of a group of two lanes."""

        def two_lanes(leaf: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*leaf.shape[1:], 2), leaf.dtype)

        def one_lane(leaf: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*leaf.shape, 1), leaf.dtype)

        shared, own = jax.tree.map(one_lane, self.shared), jax.tree.map(two_lanes, self.own)
        return Requests(self.structure, shared, own).join()

    def padded(self) -> "Requests":
        """Round up the numbers of outputs, by little, since they can be most of a member's cost."""
        leaves = jax.tree.leaves(padded(self.join(), least=1))
        return Requests(self.structure, *({i: leaves[i] for i in part} for part in self[1:]))

    def on_rung(self, rung: Rung, wanted: Any) -> "Requests":
        """Ask for one attempt at some of the members. `wanted` becomes the request's last leaf."""
        request = dataclasses.replace(self.join(), rungs=(rung,), wanted=wanted)
        last = len(self.shared) + len(self.own)
        return Requests(jax.tree.structure(request), self.shared, self.own | {last: wanted})


def build_requests(build: Callable[[PyTree], Request], members: PyTree) -> Requests:
    found = []

    def own_leaves(member: PyTree) -> dict[int, Array]:
        leaves, structure = jax.tree.flatten(build(member))
        own = {index: leaf for index, leaf in enumerate(leaves) if is_traced(leaf)}
        found.append((structure, {i: leaf for i, leaf in enumerate(leaves) if i not in own}))
        # A problem that ignores its parameters still needs a lane for each member.
        return own or {0: found[0][1].pop(0)}

    own = jax.vmap(own_leaves)(members)
    return Requests(*found[0], own)


@functools.partial(TopLevelJit, static_argnames=("structure", "lanes", "devices"))
def march_requests(
    structure: PyTreeDef,
    shared: dict[int, Array],
    own: dict[int, Array],
    lanes: int,
    devices: tuple[Device, ...],
    interrupt: Array | None = None,
) -> MarchResult:
    """March an equal share on each device, and return the members along the first axis."""

    def on_device(
        shared: dict[int, Array], own: dict[int, Array], interrupt: Array | None
    ) -> MarchResult:
        shared = {index: leaf[..., None] for index, leaf in shared.items()}
        request = Requests(structure, shared, jax.tree.map(lanes_last, own)).join()
        request = dataclasses.replace(request, interrupt=interrupt)
        return jax.tree.map(lanes_first, in_groups(march, request, lanes))

    if len(devices) == 1:
        return on_device(shared, own, interrupt)
    members = by_members(devices)
    return jax.shard_map(
        on_device,
        mesh=members.mesh,
        in_specs=(PartitionSpec(), members.spec, PartitionSpec()),
        out_specs=members.spec,
        check_vma=False,
    )(shared, own, interrupt)


def march_now(
    requests: Requests, lanes: int, devices: tuple[Device, ...], threads: int
) -> MarchResult:
    """March outside `jit`. Threads take equal shares, which XLA runs side by side on one CPU."""
    if threads == 1:
        with interruptible() as flag:
            return jax.block_until_ready(march_requests(*requests, lanes, devices, flag))
    structure, shared, own = requests
    shares = {index: np.split(np.asarray(leaf), threads) for index, leaf in own.items()}
    wide = jax.enable_x64.value

    def run(thread: int) -> MarchResult:
        share = {index: parts[thread] for index, parts in shares.items()}
        with jax.enable_x64(wide):  # a caller's context does not reach other threads
            return jax.device_get(march_requests(structure, shared, share, lanes, devices, flag))

    # The flag must be raised before the pool waits for its threads.
    with ThreadPoolExecutor(threads) as pool, interruptible() as flag:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *pool.map(run, range(threads)))
