"""A folder of entries that is bounded in size, and never returns anything but what was put."""

import contextlib
import hashlib
import os
import zlib
from pathlib import Path

from .._results.atomic import PARTIAL, atomically

_PREFIX = "fcdr-"
_SEAL_BYTES = 32


class Cache:
    """Any number of processes may share the folder, and any failure is only a miss.

    `context` says what else the entries depend on. Those of other contexts are never returned,
    but count towards the bound. `also_evicts` matches files that are not entries and may go too.
    """

    def __init__(
        self, folder: Path, most_bytes: int, context: str, also_evicts: tuple[str, ...] = ()
    ) -> None:
        self._folder, self._most_bytes, self._context = folder, most_bytes, context
        self._patterns = (f"{_PREFIX}*.entry", f"{_PREFIX}*.partial", PARTIAL, *also_evicts)

    def _path(self, key: str) -> Path:
        digest = hashlib.sha256(repr((self._context, key)).encode()).hexdigest()
        return self._folder / f"{_PREFIX}{digest}.entry"

    @staticmethod
    def _seal(path: Path, packed: bytes) -> bytes:
        """It covers the name too, so that a sound entry in the wrong place is refused."""
        return hashlib.sha256(path.name.encode() + packed).digest()

    def get(self, key: str) -> bytes | None:
        path = self._path(key)
        try:
            entry = path.read_bytes()
        except OSError:
            return None
        seal, packed = entry[:_SEAL_BYTES], entry[_SEAL_BYTES:]
        if seal != self._seal(path, packed):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # marks it as used; many file systems do not record reads
        return zlib.decompress(packed)

    def put(self, key: str, value: bytes) -> None:
        path, packed = self._path(key), zlib.compress(value, 1)
        entry = self._seal(path, packed) + packed
        if len(entry) > self._most_bytes:
            return
        # The seal makes it needless to wait for the disk. What a crash leaves is evicted in turn.
        with contextlib.suppress(OSError):
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with atomically(path, is_scratch=True) as partial:
                partial.write_bytes(entry)
            self._evict()

    def _evict(self) -> None:
        """Delete the least recently used files until the rest are within the bound."""
        files = []
        for pattern in self._patterns:
            for path in self._folder.glob(pattern):
                with contextlib.suppress(OSError):  # another process may have been quicker
                    status = path.stat()
                    files.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > self._most_bytes:
                with contextlib.suppress(OSError):
                    path.unlink()
