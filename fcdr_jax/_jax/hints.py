"""Hints to XLA's CPU compiler. They change speed and never a result."""

import os
from collections.abc import Callable

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .shapes import PyTree


def one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Compile a function, loops included, into one CPU kernel that is fused with nothing else.

    Without it jax 0.10 dispatches each operation of a loop over rows separately, which takes
    three times as long, and leaves long sums unvectorised. The function must not scatter, sort
    or call a library, even under `vmap`. FCDR_XLA_HINTS=0 in the environment turns it off.
    """
    plain = jax.jit(function)
    if os.environ.get("FCDR_XLA_HINTS") == "0":
        return plain

    @jax.jit
    def kernel(*arguments: PyTree) -> PyTree:
        # XLA fails on a kernel with an unused argument, or with a sole result that it splits
        # between threads. A spare result that reads every argument rules out both.
        return sum(leaf.ravel()[0] for leaf in jax.tree.leaves(arguments)), plain(*arguments)

    def hinted(*arguments: PyTree) -> PyTree:
        # The first barriers stop a constant being folded in, which would leave its argument
        # unused. The last keeps the spare alive, and takes the hint if a gradient moves it.
        spare, result = kernel(*jax.tree.map(lax.optimization_barrier, arguments))
        spare = set_xla_metadata(spare, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((spare, result))[1]

    @jax.custom_jvp
    def run(*arguments: PyTree) -> PyTree:
        return lax.platform_dependent(*arguments, cpu=hinted, default=plain)

    # The barriers would force derivatives that nobody reads, so those take the plain route.
    run.defjvp(lambda primals, tangents: (run(*primals), jax.jvp(plain, primals, tangents)[1]))
    return jax.jit(run)
