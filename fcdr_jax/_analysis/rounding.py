"""The rounding error of a scalar function, from its sensitivity to each of its own operations."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.program import Eqn, Jaxpr, interpret
from .._jax.staging import Staged, as_function
from .._jax.tracing import epsilon, has_real_type


def _run_nudged(
    program: Jaxpr, inputs: Sequence[tuple[Array, bool]], nudge: Callable[[Array], Array]
) -> list[tuple[Array, bool]]:
    """Run on pairs of a value and whether it varies, and nudge each varying result."""

    def apply(step: Eqn, operands: list[tuple[Array, bool]]) -> list[tuple[Array, bool]]:
        if step.primitive.name == "jit":
            return _run_nudged(step.params["jaxpr"], operands, nudge)
        varies = any(varying for _, varying in operands)
        values = as_function(step)(*(value for value, _ in operands))
        return [(nudge(v) if varies and has_real_type(v) else v, varies) for v in values]

    return interpret(program, inputs, lambda array: (array, False), apply)


def rounding_error(function: Staged, at: Array) -> Array:
    """Estimate it to first order. For 1 − exp(−t) at a small t it is that of 1, not that of t."""

    def nudged(shares: Array) -> Array:
        slots = itertools.count()

        def nudge(value: Array) -> Array:
            return value * (1 + shares[next(slots)]).astype(value.dtype)

        inputs = [*((number, False) for number in function.numbers), (nudge(at), True)]
        return _run_nudged(function.program.jaxpr, inputs, nudge)[0][0]

    results = 1 + sum(len(step.outvars) for step in function.steps())
    effects = jax.grad(nudged)(jnp.zeros(results))
    return epsilon() * jnp.where(jnp.isfinite(effects), abs(effects), 0.0).sum()
