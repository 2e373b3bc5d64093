"""The Caputo derivative of a function of space and time, shared among the points where it can be.

The quadrature takes some 300 values of its function. For Σ a(x) b(t) it needs only those of the
b, which under `vmap` over the points are computed once.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._analytic.caputo import convolved
from .._jax.operations import Operation, Value, operations
from .._jax.staging import Staged, stage
from .._jax.tracing import as_real

_MOST_TERMS = 32  # multiplying out could otherwise double them at each operation

_Terms = list[tuple[Any, Any]]  # the values of each a and b


def _combined(operation: Operation, first: _Terms, second: _Terms | None = None) -> _Terms | None:
    match operation.name, second:
        case "convert_element_type", _ if operation.params["new_dtype"] == jnp.result_type(float):
            return first
        case "neg", _:
            return [(-a, b) for a, b in first]
        case "add", [*others]:
            return first + others
        case "sub", [*others]:
            return first + [(-a, b) for a, b in others]
        case "mul", [*others]:
            return [(a * c, b * d) for (a, b), (c, d) in itertools.product(first, others)]
        case "div", [(c, d)]:
            return [(a / c, b / d) for a, b in first]
    return None


def _terms(function: Staged, place: Sequence[Array], t: Array) -> _Terms | None:
    """Multiply a function out, or return None if it mixes space and time in any other way."""
    time, mixed = len(place), dict[int, _Terms]()

    def terms_of(value: Value) -> _Terms | None:
        if time not in value.reads:
            return [(value.array, 1.0)]
        return [(1.0, value.array)] if value.reads == {time} else mixed.get(id(value))

    result, steps = operations(function, *place, t)
    for step in steps:
        inputs: list[Any] = list(map(terms_of, step.inputs))
        if len(inputs) <= 2 and all(inputs) and time in step.reads and len(step.reads) > 1:
            terms = _combined(step, *inputs)
            if terms and len(terms) <= _MOST_TERMS:
                mixed[id(step.outputs[0])] = terms
    made = [value for step in steps for value in step.outputs if value.array is result]
    return terms_of(made[-1]) if made else None


def caputo_at(
    function: Callable[..., Any], place: Sequence[Array], t: Array, order: Any, tempering: Any
) -> Array:
    """Return D^{λ,μ} of function(*place, t) at one point."""
    staged, anywhere = stage(function, *[()] * (len(place) + 1)), jnp.ones(())
    terms = _terms(staged, place, anywhere)
    if terms is None:
        return convolved(lambda t: function(*place, t), t, order, tempering)

    def histories(t: Array) -> Array:
        return as_real(jnp.array([b for _, b in _terms(staged, [anywhere] * len(place), t) or ()]))

    def of_term(index: Array) -> Array:
        return convolved(lambda t: histories(t)[index], t, order, tempering)

    derivatives = jax.vmap(of_term)(jnp.arange(len(terms)))  # so that it is compiled once
    return jnp.asarray(sum(a * derivatives[index] for index, (a, _) in enumerate(terms)))
