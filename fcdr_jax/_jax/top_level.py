"""Where the package's large programs are compiled and called."""

from collections.abc import Callable
from typing import Any

import jax

from .tracing import is_staging, is_traced


class TopLevelJit:
    """`jax.jit` that lowers LLVM's optimisation level when no transformation surrounds it.

    Level 1 compiles sooner and runs faster here, because the default level unrolls the short
    loops over lanes before it would vectorise them. JAX takes such options only at the top level.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._nested = jax.jit(function, **options)
        level = {"xla_backend_optimization_level": 1}
        self._top = jax.jit(function, compiler_options=level, **options)

    def __call__(self, *arguments: Any) -> Any:
        on_top = jax.default_backend() == "cpu" and not is_traced(arguments) and not is_staging()
        return (self._top if on_top else self._nested)(*arguments)
