"""The operations at which a function is not smooth: comparisons, roundings and look-ups.

No sampling would find a pulse that is narrow enough, but each of its two comparisons changes
sides just once, and bisection finds where.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.operations import Operation
from .lines import Line


class Switch(NamedTuple):
    """One such operation at one point.

    Attributes:
        side: whole numbers that change only where it switches.
        level: smooth there, and zero.
        jumps: whether its own result jumps, and not just its slope.
        many: how many switches it is known to stand for.
        travels: whether it depends on both x and t.
    """

    side: Array
    level: Array
    jumps: bool
    many: int
    travels: bool = False


def _crossing(level: Array, *, jumps: bool) -> Switch:
    return Switch(level > 0, level, jumps, jnp.size(level))


def _staircase(side: Array, value: Array) -> Switch:
    """A switch at every whole value."""
    return Switch(side, value - jnp.round(value), True, jnp.size(value))


def _look_up(table: Array, value: Array, *, jumps: bool) -> Switch:
    index = jnp.searchsorted(table, value)
    below, above = (value - table[jnp.clip(i, 0, len(table) - 1)] for i in (index - 1, index))
    return Switch(index, jnp.where(abs(below) < abs(above), below, above), jumps, len(table))


def _contest(values: Array, *, jumps: bool) -> Switch:
    """A switch wherever another entry becomes the largest."""
    first, second = jnp.argsort(-values.ravel())[:2]
    return Switch(first, values.ravel()[first] - values.ravel()[second], jumps, values.size)


def _switches(step: Operation) -> list[Switch]:
    inputs: list[Any] = [jnp.asarray(value.array) for value in step.inputs]
    result = jnp.asarray(step.outputs[0].array) if step.outputs else None
    if result is None or not jnp.issubdtype(inputs[0].dtype, jnp.floating):
        return []
    match step.name, inputs:
        case (("lt" | "le" | "gt" | "ge"), [a, b]):
            return [_crossing(a - b, jumps=True)._replace(side=result)]
        case (("max" | "min"), [a, b]):
            return [_crossing(a - b, jumps=False)]
        case "clamp", [low, value, high]:
            return [_crossing(value - limit, jumps=False) for limit in (low, high)]
        case (("abs" | "sign" | "bitcast_convert_type" | "atan2"), [a, *_]):
            return [_crossing(a, jumps=step.name != "abs")]
        case (("floor" | "ceil"), [a]):
            return [_staircase(result, a)]
        case "convert_element_type", [a] if jnp.issubdtype(result.dtype, jnp.integer):
            return [_staircase(result, a)]
        case "round", [a]:
            return [_staircase(result, a - 0.5)]
        case "rem", [a, b]:
            return [_staircase(jnp.round((a - result) / b), a / b)]
        case "searchsorted", [table, value]:
            return [_look_up(table, value, jumps=True)]
        case "_interp", [value, table, *_]:
            return [_look_up(table.astype(value.dtype), value, jumps=False)]
        case (("argmax" | "reduce_max" | "argmin" | "reduce_min"), [a]) if a.size > 1:
            return [_contest(a if "max" in step.name else -a, jumps="arg" in step.name)]
    return []


def switches(line: Line, at: Array) -> list[Switch]:
    return [
        switch._replace(travels=line.other_argument in step.reads)
        for step in line.operations(at)
        if line.argument in step.reads
        for switch in _switches(step)
    ]
