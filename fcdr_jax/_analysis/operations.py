"""Run a staged function one operation at a time, and show what each took and gave."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._jax.program import Eqn, Jaxpr, interpret
from .._jax.shapes import Keywords
from .._jax.staging import Staged, as_function

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
# Library functions that say more by their name than by their operations.
_WHOLE = ("searchsorted", "_interp", "_locate", "_caputo_or_nan", "_mittag_leffler")
_LONGEST_UNROLLED = 256


class Value(NamedTuple):
    """An array, and the positions of the function's arguments that it depends on."""

    array: jax.Array
    reads: frozenset[int] = frozenset()


class Operation(NamedTuple):
    name: str
    inputs: list[Value]
    outputs: list[Value]
    params: Keywords

    @property
    def reads(self) -> frozenset[int]:
        return frozenset().union(*(value.reads for value in self.inputs))


def operations(function: Staged, *arguments: jax.Array) -> tuple[jax.Array, list[Operation]]:
    """Return the result, and every operation that depends on an argument.

    Calls, branches and short scans are looked into. A `while_loop` is one operation.
    """
    inputs = [Value(number) for number in function.numbers]
    inputs += [Value(argument, frozenset({index})) for index, argument in enumerate(arguments)]
    seen: list[Operation] = []
    (result,) = _run(function.program.jaxpr, inputs, seen)
    return result.array, [operation for operation in seen if operation.reads]


def _run(program: Jaxpr, inputs: Sequence[Value], seen: list[Operation]) -> list[Value]:
    return interpret(program, inputs, Value, lambda step, operands: _apply(step, operands, seen))


def _apply(step: Eqn, inputs: list[Value], seen: list[Operation]) -> list[Value]:
    name, params = step.primitive.name, step.params
    reads = frozenset().union(*(value.reads for value in inputs))
    if params.get("name") in _WHOLE:
        name = params["name"]
    elif reads and name in _CALLS:
        inner = _run(params.get("call_jaxpr") or params["jaxpr"], inputs, seen)
        if not name.startswith("custom"):  # whose own rule must give the derivative
            return inner
    elif reads and name == "scan" and 0 < params["length"] <= _LONGEST_UNROLLED:
        return _unrolled(step, inputs, seen)
    elif reads and name == "cond":
        for branch in params["branches"]:
            _run(branch, inputs[1:], seen)
    arrays = as_function(step)(*(value.array for value in inputs))
    outputs = [Value(array, reads) for array in arrays]
    seen.append(Operation(name, inputs, outputs, params))
    return outputs


def _unrolled(step: Eqn, inputs: list[Value], seen: list[Operation]) -> list[Value]:
    # What a scan slices or stacks has one axis more outside its body than inside.
    body = step.params["jaxpr"]
    sliced = [a.aval.ndim > b.ndim for a, b in zip(step.invars, body.in_avals, strict=True)]
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(step.outvars, body.out_avals, strict=True))
    whole = len(inputs) - sum(sliced)
    consts, carry, rows = inputs[: whole - carried], inputs[whole - carried : whole], inputs[whole:]
    order = slice(None, None, -1 if step.params["reverse"] else 1)
    emitted = []
    for index in range(step.params["length"])[order]:
        row = [Value(jnp.asarray(value.array)[index], value.reads) for value in rows]
        outputs = _run(body, [*consts, *carry, *row], seen)
        carry = outputs[:carried]
        emitted.append(outputs[carried:])
    stacks = [
        Value(jnp.stack([v.array for v in column]), frozenset().union(*(v.reads for v in column)))
        for column in zip(*emitted[order], strict=True)
    ]
    return [*carry, *stacks]
