"""Keep compiled code between runs of the command, and say what that code depends on."""

import contextlib
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from .._files.cache import Cache
from .._jax.devices import core_count, default_device
from .._jax.persistence import Programs, jax_cache_in
from .._jax.settings import jax_settings
from .._jax.top_level import TopLevelJit

_PACKAGE = Path(__file__).parents[1]
_MOST_BYTES = 256 * 2**20
_SETTINGS = ("XLA_", "JAX_", "EQX_", "FCDR_")  # prefixes of the variables that may shape a program
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part")


def _source() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        with contextlib.suppress(OSError):  # editors leave dangling links
            digest.update(repr((str(path.relative_to(_PACKAGE)), path.stat().st_size)).encode())
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _libraries() -> list[str]:
    """Name every installed version. That is quicker than to ask for some, and forgets none."""
    found = [sys.version, jax.__version__]
    for folder in sys.path:
        with contextlib.suppress(OSError):
            found += sorted(
                n for n in os.listdir(folder) if n.endswith((".dist-info", ".egg-info"))
            )
    return found


def _processor() -> list[object]:
    """Machines may share a home folder. XLA uses all their instructions, and plans for cores."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = sorted({line for line in lines if line.startswith(_PROCESSOR_FIELDS)})
    device = default_device()
    kind = [device.device_kind, device.client.platform_version]
    return [platform.machine(), features or platform.node(), core_count(), *kind]


def _context() -> str:
    settings = sorted(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
    return repr((_libraries(), _processor(), settings))


class _OwnPrograms:
    """The package's top-level programs, which are known by name and so depend on its source."""

    def __init__(self, cache: Cache) -> None:
        self._cache, self._source = cache, _source()

    def get(self, key: str) -> bytes | None:
        return self._cache.get(self._source + key)

    def put(self, key: str, value: bytes) -> None:
        if _source() == self._source:  # or a module that was imported late may be of either
            self._cache.put(self._source + key, value)


@contextlib.contextmanager
def keeping_compiled_code() -> Iterator[None]:
    """JAX's settings for its own cache move this one, bound it and switch it off."""
    settings = jax.config.values
    given = settings["jax_compilation_cache_dir"]
    # JAX alone can reach a bucket, and without the source nothing would tell two versions apart.
    usable = given != "" and "://" not in (given or "") and Path(__file__).suffix == ".py"
    if not (usable and settings["jax_enable_compilation_cache"]):
        with jax_settings(jax_persistent_cache_min_compile_time_secs=0.0):
            yield
        return
    folder = Path(given or platformdirs.user_cache_dir("fcdr-jax"))
    bound = settings["jax_compilation_cache_max_size"]
    # In the default folder, JAX's own files are left from older releases.
    leftovers = () if given else ("jit_*-cache",)
    cache = Cache(folder, _MOST_BYTES if bound < 0 else bound, _context(), leftovers)
    with (
        # Newer versions would pass large constants as arguments, which only tracing can supply.
        jax_settings(jax_embedded_constants_max_bytes=sys.maxsize),
        jax_cache_in(None),
        TopLevelJit.keeping(Programs(_OwnPrograms(cache))),
    ):
        yield
