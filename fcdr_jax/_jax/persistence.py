"""Programs that outlive their process: `jax.export` saves tracing, and JAX's cache compiling.

JAX's cache is keyed on the lowered program, so a process must trace to consult it. An export is
found instead by what `jax.jit` keys on in memory, and by JAX's settings. The store answers for the
rest: the source code, the libraries and the processor.

JAX's own files have no checksum and are not written atomically. So JAX is shown only a private
folder, which is filled from the store before one compilation and saved to it afterwards.
"""

import contextlib
import hashlib
import io
import json
import re
import tempfile
import threading
import warnings
import zipfile
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

import jax
from jax import Array
from jax.experimental.compilation_cache import compilation_cache
from jax.tree_util import PyTreeDef

from .description import Indescribable, describe, structure_from_json, structure_to_json
from .settings import jax_settings
from .shapes import Keywords, PyTree

_PRIVATE_CACHE = {
    "jax_compilation_cache_max_size": -1,  # the store has the bound
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_min_entry_size_bytes": 0,
    "jax_persistent_cache_enable_xla_caches": "none",  # a GPU's have no bound, and fatal errors
}


class KeyValueStore(Protocol):
    """It returns exactly what was put under the key, or None."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...


class Signature(NamedTuple):
    """A function, its static arguments by position, and the form of the others."""

    function: Callable[..., PyTree]
    static: tuple[tuple[int, Hashable], ...]
    structure: PyTreeDef
    types: tuple[Hashable, ...]

    def on_leaves(self) -> Callable[..., PyTree]:
        """Return a new function of the leaves of the arguments that are not static."""

        def flat(*leaves: Array) -> PyTree:
            static, traced = dict(self.static), self.structure.unflatten(leaves)
            return self.function(*(static.get(i, value) for i, value in enumerate(traced)))

        flat.__name__ = flat.__qualname__ = self.function.__name__
        return flat

    def key(self) -> str:
        settings = {name: repr(value) for name, value in jax.config.values.items()}
        return _digest(json.dumps([describe(self), settings], sort_keys=True))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@contextlib.contextmanager
def jax_cache_in(folder: str | None) -> Iterator[None]:
    """Move JAX's persistent cache, or with None switch it off."""
    with jax_settings(jax_compilation_cache_dir=folder, **_PRIVATE_CACHE):
        compilation_cache.reset_cache()
        try:
            yield
        finally:
            compilation_cache.reset_cache()


def _packed(folder: Path) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path in folder.iterdir():
            archive.writestr(path.name, path.read_bytes())
    return content.getvalue()


def _exported(jitted: jax.stages.Wrapped, leaves: list[Array]) -> jax.export.Exported:
    """JAX refuses library calls that a later jaxlib may lack, but an entry never meets one."""
    try:
        return jax.export.export(jitted)(*leaves)
    except ValueError as refusal:
        targets = set(re.findall(r"custom_call @((?:lapack|cusolver)_\w+)", str(refusal)))
        if not targets:
            raise
    allowed = list(map(jax.export.DisabledSafetyCheck.custom_call, sorted(targets)))
    return jax.export.export(jitted, disabled_checks=allowed)(*leaves)


class Programs:
    """Those of one run of the command, each loaded from a store or added to it."""

    def __init__(self, store: KeyValueStore) -> None:
        self._store = store
        self._loaded: dict[Signature, Callable[..., PyTree]] = {}
        self._lock = threading.Lock()  # the threads of a sweep ask for the same program at once

    def find(
        self, signature: Signature, leaves: list[Array], options: Keywords
    ) -> Callable[..., PyTree]:
        """Return the function of the leaves, compiled with these options."""
        if jax.config.values["jax_disable_jit"]:
            return signature.on_leaves()
        with self._lock:
            if signature not in self._loaded:
                self._loaded[signature] = self._build(signature, leaves, options)
            return self._loaded[signature]

    def _build(
        self, signature: Signature, leaves: list[Array], options: Keywords
    ) -> Callable[..., PyTree]:
        function, key = signature.on_leaves(), None
        if jax.device_count() == 1:
            with contextlib.suppress(Indescribable):
                key = signature.key()
        entry = key and (self._store.get(key) or self._export(key, function, leaves))
        if not entry:
            lowered = jax.jit(function, compiler_options=options).lower(*leaves)
            return self._compiled(lowered, _digest(lowered.as_text()))
        header, _, serialised = entry.partition(b"\n")
        results = structure_from_json(json.loads(header))
        exported = jax.export.deserialize(bytearray(serialised))

        def kept_program(*leaves: Array) -> PyTree:
            return results.unflatten(exported.call(*leaves))

        lowered = jax.jit(kept_program, compiler_options=options).lower(*leaves)
        return self._compiled(lowered, f"{key} code")

    def _export(
        self, key: str, function: Callable[..., PyTree], leaves: list[Array]
    ) -> bytes | None:
        """Return None if JAX cannot export the program, as when it calls back to the host."""
        # The function is traced once, here. Later traces of it come from JAX's memory.
        jitted = jax.jit(function)
        with warnings.catch_warnings(record=True, action="always") as caught:
            results = jax.tree.structure(jitted.eval_shape(*leaves))
        for warning in caught:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        # A process that does not trace would miss a warning that tracing gives.
        if any(issubclass(warning.category, UserWarning) for warning in caught):
            return None
        flat = jax.jit(lambda *leaves: jax.tree.leaves(jitted(*leaves)))
        try:
            header = json.dumps(structure_to_json(results)).encode()
            entry = header + b"\n" + _exported(flat, leaves).serialize()
        except (Indescribable, NotImplementedError, ValueError):
            return None
        self._store.put(key, entry)
        return entry

    def _compiled(self, lowered: jax.stages.Lowered, key: str) -> Callable[..., PyTree]:
        entry = self._store.get(key)
        with contextlib.ExitStack() as stack:
            try:
                private = tempfile.TemporaryDirectory(prefix="fcdr-", ignore_cleanup_errors=True)
                folder = Path(stack.enter_context(private))
                if entry is not None:
                    zipfile.ZipFile(io.BytesIO(entry)).extractall(folder)
            except OSError:
                return lowered.compile()
            known = set(folder.iterdir())
            with jax_cache_in(str(folder)), warnings.catch_warnings(record=True) as failures:
                warnings.simplefilter("always")
                compiled = lowered.compile()
            # JAX only warns when it cannot read or write a file, and may leave half of one.
            if not failures and set(folder.iterdir()) != known:
                with contextlib.suppress(OSError):
                    self._store.put(key, _packed(folder))
            return compiled
