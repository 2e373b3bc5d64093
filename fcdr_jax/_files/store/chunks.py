"""An open store: which of its members are whole, and how more are added.

Zarr writes a chunk by a rename, and its values reach the disk before its `status` is written. Yet
a store may come from a version that did not wait for the disk, so every chunk is read before it
is trusted.
"""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._results.result import FORMAT_VERSIONS
from ..._sweep.comparison import PENDING
from . import disk
from .creation import DIGEST

if TYPE_CHECKING:
    import zarr


def open_group(path: Path, mode: Literal["r", "r+"]) -> "zarr.Group":
    import zarr

    try:
        group = zarr.open_group(path, mode=mode)
        version, _ = group.attrs["format_version"], group.attrs[DIGEST]
    except (OSError, ValueError, KeyError):
        raise ValueError(f"{path} exists and is not a sweep store; choose another path") from None
    if version not in FORMAT_VERSIONS:
        raise ValueError(f"{path} has format version {version}; upgrade fcdr-jax to open it")
    return group


class Chunked:
    """One array of a store, which is cut along the members alone."""

    def __init__(self, store: Path, array: Any) -> None:
        import zarr

        # So that a chunk with no file is a chunk that was lost.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self.array = zarr.Array(zarr.AsyncArray(array.metadata, array.store_path))
        self._store, self._rows = store, array.chunks[0]
        self.indices = range(-(-array.shape[0] // self._rows))

    def members(self, index: int) -> slice:
        return slice(index * self._rows, (index + 1) * self._rows)

    def index(self, members: np.ndarray | int) -> np.ndarray:
        return members // self._rows

    def file(self, index: int) -> Path:
        place = (index, *[0] * (self.array.ndim - 1))
        return self._store / self.array.path / self.array.metadata.encode_chunk_key(place)

    def read(self, index: int) -> np.ndarray | None:
        """Return None for a chunk that is missing or damaged."""
        if not self.file(index).exists():
            return None
        try:
            return np.asarray(self.array[self.members(index)])
        except (ValueError, RuntimeError):
            return None

    def write(self, members: np.ndarray, values: np.ndarray) -> None:
        """The members increase. Return once they are on the disk."""
        is_run = members[-1] - members[0] < len(members)
        self.array.oindex[slice(members[0], members[-1] + 1) if is_run else members] = values
        disk.make_all_durable(map(self.file, np.unique(self.index(members))), self._store)

    def discard(self, indices: Iterable[int]) -> None:
        for index in indices:
            self.file(index).unlink(missing_ok=True)


class Store:
    """Nothing is changed before `mend`, so a store that is refused stays as it was.

    Attributes:
        status: that of each member, which is pending unless all its arrays can be read.
        lost: for each array, the chunks that cannot.
    """

    def __init__(self, path: Path, group: "zarr.Group", params: Collection[str]) -> None:
        self.path, self.attributes = path, dict(group.attrs)
        self.arrays = {name: Chunked(path, array) for name, array in group.arrays()}
        self.lost = {
            name: [index for index in array.indices if array.read(index) is None]
            for name, array in self.arrays.items()
        }
        codes = self.arrays["status"]
        self.status = np.full(codes.array.shape, PENDING, codes.array.dtype)
        for index in set(codes.indices) - set(self.lost["status"]):
            self.status[codes.members(index)] = codes.read(index)
        claimed = self.status != PENDING
        for name in self.arrays.keys() - set(params):
            for index in self.lost[name]:
                self.status[self.arrays[name].members(index)] = PENDING
        self._falsely_claimed = np.flatnonzero(claimed & (self.status == PENDING))

    def read(self, name: str, members: np.ndarray) -> np.ndarray:
        return np.asarray(self.arrays[name].array.oindex[members])

    def mend(self, params: Mapping[str, np.ndarray]) -> None:
        """Withdraw the status of what was lost, and then clear away its remains."""
        if len(members := self._falsely_claimed):
            self.arrays["status"].write(members, self.status[members])
        for name, array in self.arrays.items():
            array.discard(self.lost[name])
            if name in params and self.lost[name]:
                array.write(np.arange(len(self.status)), params[name])
        for leftover in list(self.path.rglob("*.partial")):
            leftover.unlink()

    def add(self, members: np.ndarray, arrays: Mapping[str, np.ndarray]) -> None:
        for name in sorted(arrays, key=lambda name: name == "status"):
            self.arrays[name].write(members, arrays[name])
