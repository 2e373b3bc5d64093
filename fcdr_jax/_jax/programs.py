"""Compiled programs that outlive their process, and are found again without tracing.

JAX's own cache is keyed on the lowered program, so each process must trace and lower to consult
it. Here the key is what `jax.jit` keys on in memory: the function, its static arguments, the
structure, shapes and types of the others, and JAX's settings. The store answers for the rest:
the source code, the libraries and the processor.
"""

import contextlib
import hashlib
import json
import re
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxlib import lapack, xla_client

from .description import Indescribable, describe, structure_from_json, structure_to_json

# JAX's own cache starts its keys with this for the programs that are compiled here.
MODULE_NAME = "jit_kept_program"


class Store(Protocol):
    """It returns exactly what was put under the key, or None."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...


class Call(NamedTuple):
    """A function, its static arguments by position, and the others flattened."""

    function: Callable[..., Any]
    static: dict[int, Any]
    structure: Any
    leaves: list[Any]

    @classmethod
    def of(
        cls, function: Callable[..., Any], arguments: tuple[Any, ...], static: tuple[int, ...]
    ) -> "Call":
        traced = [None if i in static else argument for i, argument in enumerate(arguments)]
        leaves, structure = jax.tree.flatten(traced)
        return cls(function, {i: arguments[i] for i in static}, structure, leaves)

    def on(self, leaves: Any) -> Any:
        traced = self.structure.unflatten(leaves)
        return self.function(*(self.static.get(i, value) for i, value in enumerate(traced)))

    def types(self) -> list[jax.ShapeDtypeStruct]:
        found = map(jax.typeof, self.leaves)
        return [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in found]

    def key(self) -> str:
        types = [(t.shape, t.dtype, t.weak_type) for t in self.types()]
        settings = {name: repr(value) for name, value in jax.config.values.items()}
        parts = [describe((self.function, self.static, self.structure, types)), settings]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


class Program(NamedTuple):
    """Machine code for one CPU device, and the structure of its results."""

    executable: Any
    results: Any
    calls_lapack: bool

    def __call__(self, leaves: list[Any]) -> Any:
        results = self.executable.execute_sharded(jax.device_put(leaves))
        arrays = results.disassemble_into_single_device_arrays()
        return self.results.unflatten([array for (array,) in arrays])

    def to_bytes(self) -> bytes:
        header = json.dumps([structure_to_json(self.results), self.calls_lapack])
        return header.encode() + b"\n" + self.executable.serialize()

    @classmethod
    def from_bytes(cls, entry: bytes) -> "Program":
        header, _, code = entry.partition(b"\n")
        results, calls_lapack = json.loads(header)
        if calls_lapack:  # JAX links it while lowering, and without it the program would crash
            lapack.prepare_lapack_call("getrf_ffi", np.dtype(float))
        (device,) = jax.devices()
        executable = device.client.deserialize_executable(code, xla_client.DeviceList((device,)))
        return cls(executable, structure_from_json(results), calls_lapack)


def _compile(call: Call, options: dict[str, Any]) -> Program | None:
    """Return None if the program needs more than its arguments and jaxlib, such as a callback."""

    def kept_program(*leaves: Any) -> Any:
        return call.on(leaves)

    jitted = jax.jit(kept_program, keep_unused=True, compiler_options=options)
    lowered = jitted.lower(*call.types())
    module: Any = lowered.compiler_ir()
    (main,) = (op for op in module.body if op.sym_name.value == "main")
    if len(main.arguments) != len(call.leaves):  # JAX has added tokens or constants of its own
        return None
    targets = re.findall(r"stablehlo\.custom_call\W+(\w+)", lowered.as_text())
    if not all(target.startswith(("lapack_", "cpu_")) for target in targets):
        return None
    calls_lapack = any(target.startswith("lapack_") for target in targets)
    return Program(lowered.compile().runtime_executable(), lowered.out_tree, calls_lapack)


class Programs:
    """Those in memory and in a store. Any that it cannot vouch for is left to `jax.jit`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._loaded: dict[str, Program | None] = {}
        self._lock = threading.Lock()  # the threads of a sweep ask for the same program at once

    def find(self, call: Call, options: dict[str, Any]) -> Program | None:
        if jax.device_count() > 1 or jax.config.values["jax_disable_jit"]:
            return None
        try:
            key = call.key()
        except Indescribable:
            return None
        with self._lock:
            if key not in self._loaded:
                self._loaded[key] = self._load(key) or self._build(key, call, options)
            return self._loaded[key]

    def _load(self, key: str) -> Program | None:
        entry = self._store.get(key)
        try:
            return None if entry is None else Program.from_bytes(entry)
        except (ValueError, TypeError, jax.errors.JaxRuntimeError):
            return None

    def _build(self, key: str, call: Call, options: dict[str, Any]) -> Program | None:
        with warnings.catch_warnings(record=True, action="always") as caught:
            program = _compile(call, options)
        for warning in caught:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        # A process that does not trace would miss a warning that tracing gives.
        if program is None or any(issubclass(w.category, UserWarning) for w in caught):
            return program
        with contextlib.suppress(Indescribable, jax.errors.JaxRuntimeError):
            self._store.put(key, program.to_bytes())
        return program
