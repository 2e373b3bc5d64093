"""A hint to XLA's CPU compiler. It changes speed and never a result."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function, loops included, into one CPU kernel that is fused with nothing else.

    Without it jax 0.10 dispatches each operation of a loop over rows separately, which takes
    three times as long. The function must not scatter, sort or call a library.
    """
    compiled = jax.jit(function)

    def hinted(*arguments: Any) -> Any:
        result = compiled(*arguments)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return jax.jit(lambda *args: lax.platform_dependent(*args, cpu=hinted, default=compiled))
