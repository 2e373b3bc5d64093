"""Where the package's large programs are compiled and called."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax

from .programs import Call, Programs
from .tracing import is_staging, is_traced

_COMPILER_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # later versions have only the emitters that compile slowly
    _COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class TopLevelJit:
    """`jax.jit` that does more when no transformation surrounds it on a CPU.

    It lowers LLVM's optimisation level. Level 1 compiles sooner and runs faster here, because the
    default level unrolls the short loops over lanes before it would vectorise them. Where XLA still
    has its older emitters it takes those, which compile in half the time. JAX takes such options
    only at the top level.

    Inside `keeping` it also reuses the programs of earlier processes. So the function must stand
    at the top of its module, and depend on nothing but its arguments and JAX's settings.
    """

    _programs: ClassVar[Programs | None] = None

    def __init__(
        self, function: Callable[..., Any], static_argnames: str | tuple[str, ...] = ()
    ) -> None:
        names = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
        parameters = list(inspect.signature(function).parameters)
        self._function, self._static = function, tuple(map(parameters.index, names))
        self._nested = jax.jit(function, static_argnames=names)
        self._top = jax.jit(function, static_argnames=names, compiler_options=_COMPILER_OPTIONS)

    def __call__(self, *arguments: Any) -> Any:
        if jax.default_backend() != "cpu" or is_traced(arguments) or is_staging():
            return self._nested(*arguments)
        if self._programs is not None:
            call = Call.of(self._function, arguments, self._static)
            if program := self._programs.find(call, _COMPILER_OPTIONS):
                return program(call.leaves)
        return self._top(*arguments)

    @classmethod
    @contextlib.contextmanager
    def keeping(cls, programs: Programs) -> Iterator[None]:
        """Take programs from `programs`, in every thread."""
        before, cls._programs = cls._programs, programs
        try:
            yield
        finally:
            cls._programs = before
