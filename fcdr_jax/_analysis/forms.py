"""Read from a function's operations whether it is made of steps and ramps, and factor it.

Both follow from the formula and hold for any numbers in it, so they are known before a solve.
"""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.staging import Computation, Staged
from .._jax.tracing import has_real_type
from .operations import Operation, Value, operations

_X, _T = 0, 1  # all the coordinates count as one argument
_MOST_PRODUCTS = 32

# How the degree in t, between switches, passes through an operation.
_LINEAR = (
    *("add", "add_any", "sub", "neg", "select_n", "max", "min", "abs", "clamp", "reduce_sum"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "dynamic_slice", "gather", "stack"),
    *("concatenate", "transpose", "cumsum", "copy", "stop_gradient"),
)
_PRODUCTS = ("mul", "dot_general")
_COMPARISONS = ("lt", "le", "gt", "ge", "sign", "searchsorted")
_STAIRCASES = ("floor", "ceil", "round")
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "copy")


class Form(NamedTuple):
    """What a function of the coordinates and t is like.

    Attributes:
        is_polyline: whether it is linear in t between its switches.
        is_separable: whether `factors` can split it.
        repeats: whether one of its switches may act any number of times.
    """

    is_polyline: bool
    is_separable: bool
    repeats: bool


class Products(NamedTuple):
    """Σ_k in_x[..., k] in_t[..., k]. A truth value is 0 or 1."""

    in_x: Array
    in_t: Array

    def plus(self, other: "Products") -> "Products":
        return Products(*map(_joined, self, other))

    def minus(self, other: "Products") -> "Products":
        return self.plus(other._replace(in_t=-other.in_t))

    def times(self, other: "Products") -> "Products":
        return Products(*map(_outer, self, other))

    def selects(self, other: "Products") -> "Products":
        """Multiply by a truth value. What it leaves out need not be finite."""
        chosen = [
            _outer(own, jnp.ones_like(part)) != 0 for own, part in zip(self, other, strict=True)
        ]
        return Products(*map(jnp.where, chosen, self.times(other), (0.0, 0.0)))


def _joined(first: Array, second: Array) -> Array:
    shape = jnp.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    parts = [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in (first, second)]
    return jnp.concatenate(parts, -1)


def _outer(first: Array, second: Array) -> Array:
    products = first[..., None] * second[..., None, :]
    return products.reshape(*products.shape[:-2], -1)


def _truncates(step: Operation) -> bool:
    if step.name != "convert_element_type" or not has_real_type(step.inputs[0].array):
        return False
    return jnp.issubdtype(step.params["new_dtype"], jnp.integer)


def _degree(step: Operation, inputs: list[float]) -> float:
    """Return the degree in t of an operation's results, which is infinite if they have none."""
    name, highest = step.name, max(inputs)
    if highest == 0 or name in (*_COMPARISONS, *_STAIRCASES) or _truncates(step):
        return 0
    if name in _LINEAR or (name == "convert_element_type" and has_real_type(step.outputs[0].array)):
        return highest
    if name in _PRODUCTS:
        return sum(inputs)
    if name in ("eq", "ne", "is_finite") and highest == 1:  # these can change only at a switch
        return 0
    # A fourth input of interp may be a period, which its switch does not know of.
    if name in ("div", "rem") or (name == "_interp" and len(inputs) == 3):
        return highest if not any(inputs[1:]) else math.inf
    return math.inf


def _one_product(value: Value) -> Products:
    array = jnp.asarray(value.array, float)[..., None]
    ones = jnp.ones_like(array)
    return Products(ones, array) if _T in value.reads else Products(array, ones)


def _combined(step: Operation, inputs: list[Products]) -> Products | None:
    """Apply an operation that reads both x and t, if its result is again a sum of products."""
    result, one = step.outputs[0], _one_product(Value(cast(Array, 1.0)))
    shape, is_truth = jnp.shape(result.array), jnp.result_type(result.array) == jnp.bool_
    if not has_real_type(result.array) and not is_truth:
        return None
    match step.name, inputs:
        case "add", [a, b]:
            return a.plus(b)
        case "sub", [a, b]:
            return a.minus(b)
        case "neg", [a]:
            return a._replace(in_t=-a.in_t)
        case (("mul" | "and"), [a, b]):
            return a.times(b)
        case "or", [a, b]:
            return a.plus(one.minus(a).times(b))
        case "not", [a]:
            return one.minus(a)
        case "div", [a, b] if b.in_t.shape[-1] == 1:
            return Products(a.in_x / b.in_x, a.in_t / b.in_t)
        case "select_n", [holds, otherwise, then]:
            test = step.inputs[0]
            negated = test._replace(array=jnp.logical_not(test.array))
            fails = one.minus(holds) if len(test.reads) > 1 else _one_product(negated)
            return holds.selects(then).plus(fails.selects(otherwise))
        case "convert_element_type", [a] if not is_truth:
            return a
        case name, [a] if name in _RESHAPES and math.prod(shape) == a.in_t[..., 0].size:
            return Products(*(part.reshape(*shape, -1) for part in a))
        case "reduce_sum", [a] if not shape:
            return Products(*(part.ravel() for part in a))
    return None


def _operations(function: Staged, *arguments: Array) -> tuple[Array, list[Operation]]:
    result, steps = operations(function, *arguments)

    def relabelled(values: list[Value]) -> list[Value]:
        last = len(arguments) - 1
        return [Value(v.array, frozenset(_T if k == last else _X for k in v.reads)) for v in values]

    return result, [
        step._replace(inputs=relabelled(step.inputs), outputs=relabelled(step.outputs))
        for step in steps
    ]


def factors(function: Staged, *arguments: Array) -> Products:
    """Write f(x, t) as a sum of products of a function of x and one of t."""
    if (products := _factors(function, *arguments)) is None:
        raise ValueError("the function is not separable; ask `form_of` first")
    return products


def _factors(function: Staged, *arguments: Array) -> Products | None:
    result, steps = _operations(function, *arguments)
    known: dict[int, Products | None] = {}

    def products_of(value: Value) -> Products | None:
        return known.get(id(value.array)) if len(value.reads) > 1 else _one_product(value)

    is_coordinate = any(result is coordinate for coordinate in arguments[:-1])
    reads = frozenset({_T} if result is arguments[-1] else {_X} if is_coordinate else ())
    for step in steps:
        if any(output.array is result for output in step.outputs):
            reads = step.reads
        if len(step.reads) > 1 and len(step.outputs) == 1:
            inputs = list(map(products_of, step.inputs))
            parts = [part for part in inputs if part is not None]
            found = _combined(step, parts) if len(parts) == len(inputs) else None
            few = found is not None and found.in_t.shape[-1] <= _MOST_PRODUCTS
            known[id(step.outputs[0].array)] = found if few else None
    return products_of(Value(result, reads))


def form_of(function: Staged) -> Form:
    """Only the shapes of its numbers matter, so they may have a lane axis."""
    return _form(function.program)


@functools.lru_cache(maxsize=256)
def _form(program: Computation) -> Form:
    found = []

    def read(*inputs: Array) -> None:
        first = len(inputs) - len(program.reads)
        function, arguments = Staged(inputs[:first], program), inputs[first:]
        result, steps = _operations(function, *arguments)
        degrees: dict[int, float] = {id(arguments[-1]): 1}
        repeats = False
        for step in steps:
            own = [degrees.get(id(v.array), math.inf) if _T in v.reads else 0 for v in step.inputs]
            degrees.update({id(value.array): _degree(step, own) for value in step.outputs})
            is_periodic = step.name in ("rem", *_STAIRCASES) or _truncates(step)
            repeats |= max(own) > 1 or (is_periodic and max(own) > 0)
        is_polyline = degrees.get(id(result), math.inf) <= 1
        found.append(Form(is_polyline, _factors(function, *arguments) is not None, repeats))

    jax.eval_shape(read, *(variable.aval for variable in program.jaxpr.invars))
    return found[0]
