"""Where the package's large programs are compiled and called, and how many are held in memory."""

import collections
import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import lax

from .meshes import mesh_of
from .persistence import Programs, Signature
from .shapes import PyTree
from .tracing import is_staging, is_traced

# A nonlinear solve or its gradient takes about 1,000 memory mappings, and Linux allows 65,530.
MOST_PROGRAMS = 24


def _cpu_options() -> dict[str, int | bool]:
    """These override JAX's settings, so they must keep to its switch for the quickest compiling."""
    level = 0 if jax.config.values["jax_disable_most_optimizations"] else 1
    options: dict[str, int | bool] = {"xla_backend_optimization_level": level}
    if jax.__version_info__ < (0, 11):  # later versions have only the emitters that compile slowly
        options["xla_cpu_use_fusion_emitters"] = False
    return options


class _Jitted(NamedTuple):
    """JAX frees all that it traced and compiled for a function once the function is gone."""

    nested: Callable[..., PyTree]
    on_cpu: Callable[..., PyTree]


_recent: collections.OrderedDict[Signature, _Jitted] = collections.OrderedDict()
_lock = threading.Lock()  # the threads of a sweep ask for the same program at once


def _jitted(signature: Signature) -> _Jitted:
    with _lock:
        jitted = _recent.pop(signature, None)
        if jitted is None:
            function = signature.on_leaves()
            on_cpu = jax.jit(function, compiler_options=_cpu_options())
            jitted = _Jitted(jax.jit(function), on_cpu)
        _recent[signature] = jitted
        if len(_recent) > MOST_PROGRAMS:
            _recent.popitem(last=False)
        return jitted


def _strongly_typed(leaf: object) -> object:
    """A weak type would make another program."""
    kind = jax.typeof(leaf)
    if not kind.weak_type:
        return leaf
    if isinstance(leaf, jax.Array):
        return lax.convert_element_type(leaf, kind.dtype)
    return np.asarray(leaf, kind.dtype)


class TopLevelJit:
    """`jax.jit` that holds only the programs which were used last, and tunes them for a CPU.

    With no transformation around it, it lowers LLVM's optimisation level. Level 1 compiles sooner
    and runs faster here, because the default level unrolls the short loops over lanes before it
    would vectorise them. Where XLA still has its older emitters it takes those, which compile in
    half the time. JAX takes such options only at the top level.

    Inside `keeping` it also reuses the programs of earlier processes. So the function must stand
    at the top of its module, and depend on nothing but its arguments and JAX's settings.
    """

    _programs: ClassVar[Programs | None] = None

    def __init__(
        self, function: Callable[..., PyTree], static_argnames: str | tuple[str, ...] = ()
    ) -> None:
        names = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
        parameters = list(inspect.signature(function).parameters)
        self._function, self._static = function, tuple(map(parameters.index, names))

    def __call__(self, *arguments: PyTree) -> PyTree:
        traced = [None if i in self._static else value for i, value in enumerate(arguments)]
        leaves, structure = jax.tree.flatten(traced)
        leaves = list(map(_strongly_typed, leaves))
        types = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
        static = tuple((i, arguments[i]) for i in self._static)
        signature = Signature(self._function, static, structure, types)
        jitted = _jitted(signature)
        if is_traced(leaves) or is_staging():
            # Arrays that are made inside must be typed by the same mesh as the arguments.
            with jax.sharding.use_abstract_mesh(mesh_of(leaves)):
                return jitted.nested(*leaves)
        on_cpu = jax.default_backend() == "cpu"
        if self._programs is not None:
            program = self._programs.find(signature, leaves, _cpu_options() if on_cpu else {})
            return program(*leaves)
        return (jitted.on_cpu if on_cpu else jitted.nested)(*leaves)

    @classmethod
    @contextlib.contextmanager
    def keeping(cls, programs: Programs) -> Iterator[None]:
        """Take programs from `programs`, in every thread."""
        before, cls._programs = cls._programs, programs
        try:
            yield
        finally:
            cls._programs = before
