"""What the operations of a scalar function tell that its values cannot."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .operations import operations
from .program import interpret
from .staging import Staged, as_function
from .tracing import epsilon

_COMPARISONS = ("lt", "le", "gt", "ge", "max", "min")
_LOOKUPS = ("searchsorted", "_interp")
_CORNERS = ("abs", "sign")
_SATURATING = ("exp", "exp2", "expm1", "tanh", "cosh", "logistic", "erf", "erfc")


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def switches(function: Staged, at: Array) -> tuple[Array, Array]:
    """Return the quantities at whose zeros the function changes its form: sharply, and smoothly.

    A pulse between two samples leaves no trace in them, but t − start changes its sign there.
    """
    sharp, smooth = [jnp.zeros(0)], [jnp.zeros(0)]
    for operation in operations(function, at)[1]:
        name, inputs = operation.name, [jnp.asarray(value.array) for value in operation.inputs]
        if not any(map(_is_real, inputs)):
            continue
        if name in _COMPARISONS:
            sharp.append((inputs[0] - inputs[1]).ravel())
        elif name in _LOOKUPS:
            sharp.append((inputs[0].reshape(-1, 1) - inputs[1].reshape(1, -1)).ravel())
        elif name in _CORNERS:
            sharp.append(inputs[0].ravel())
        elif name in _SATURATING:
            smooth.append(inputs[0].ravel())
    return jnp.concatenate(sharp, dtype=at.dtype), jnp.concatenate(smooth, dtype=at.dtype)


def _run_nudged(
    program: Any, inputs: Sequence[tuple[Any, bool]], nudge: Callable[[Array], Array]
) -> list[tuple[Any, bool]]:
    """Run on pairs of a value and whether it varies, and nudge each varying result."""

    def apply(step: Any, operands: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        if step.primitive.name == "jit":
            return _run_nudged(step.params["jaxpr"], operands, nudge)
        varies = any(varying for _, varying in operands)
        values = as_function(step)(*(value for value, _ in operands))
        return [(nudge(v) if varies and _is_real(v) else v, varies) for v in values]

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
