"""Hints to XLA's CPU compiler. They change speed and never a result."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .checks import is_staging, is_traced


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function, loops included, into one CPU kernel that is fused with nothing else.

    Without it jax 0.10 dispatches each operation of a loop over rows separately, which takes
    three times as long, and leaves long sums unvectorised. The function must not scatter, sort
    or call a library, even under `vmap`.
    """
    plain = jax.jit(function)

    @jax.jit
    def kernel(*arguments: Any) -> Any:
        # XLA miscompiles a kernel whose sole result it splits between threads, so add a second.
        result = plain(*arguments)
        return jax.tree.leaves(result)[0].ravel()[0], result

    def hinted(*arguments: Any) -> Any:
        spare, result = kernel(*arguments)
        spare = set_xla_metadata(spare, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((spare, result))[1]

    @jax.custom_jvp
    def run(*arguments: Any) -> Any:
        return lax.platform_dependent(*arguments, cpu=hinted, default=plain)

    # Transposing the hint would attach it to some other call.
    run.defjvp(lambda primals, tangents: (run(*primals), jax.jvp(plain, primals, tangents)[1]))
    return jax.jit(run)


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
