"""The operations at which a function is not smooth: comparisons, roundings and look-ups.

No sampling would find a pulse that is narrow enough, but each of its two comparisons changes
sides just once, and bisection finds where. A steep tanh or a narrow Gaussian is found in the same
way, from where its argument enters and leaves the range in which the function is not flat.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.program import Atom
from .._jax.shapes import PyTree
from .._jax.staging import Staged
from .operations import Operation

Kind: TypeAlias = Literal["jump", "kink", "smooth"]

# Every other jump gives a truth value or an index.
_REAL_JUMPS = ("sign", "floor", "ceil", "round", "rem", "atan2", "sort")
# The arguments between which a function is not flat to within rounding.
_TRANSITIONS = {
    "exp": (-36, 36),
    "exp2": (-52, 52),
    "expm1": (-36, 36),
    "logistic": (-36, 0, 36),
    **dict.fromkeys(("tanh", "cosh", "atan"), (-18, 0, 18)),
    **dict.fromkeys(("erf", "erfc"), (-6, 0, 6)),
}


class Switch(NamedTuple):
    """One such operation at one point.

    Attributes:
        side: whole numbers that change only where it switches.
        level: smooth there, and zero.
        kind: whether its own result jumps, bends, or is smooth. A smooth one is a break only
            where it is steep.
        many: how many breaks it is known to stand for.
        travels: whether it depends on both a coordinate and t.
    """

    side: Array
    level: Array
    kind: Kind
    many: int
    travels: bool = False

    @property
    def jumps(self) -> bool:
        return self.kind == "jump"


def may_jump(tree: PyTree) -> bool:
    """Tell quickly whether the staged functions in a tree could have a switch that jumps."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))

    def are_real(values: Sequence[Atom]) -> list[bool]:
        return [jnp.issubdtype(value.aval.dtype, jnp.inexact) for value in values]

    return any(
        step.primitive.name in _REAL_JUMPS
        or (any(are_real(step.invars)) and not all(are_real(step.outvars)))
        for node in nodes
        if isinstance(node, Staged)
        for step in node.steps(but_within="_locate")
    )


def _crossing(level: Array, kind: Kind) -> Switch:
    return Switch(level > 0, level, kind, 0 if kind == "smooth" else jnp.size(level))


def _staircase(side: Array, value: Array) -> Switch:
    """A switch at every whole value."""
    return Switch(side, value - jnp.round(value), "jump", jnp.size(value))


def _look_up(table: Array, value: Array, kind: Kind) -> Switch:
    index = jnp.searchsorted(table, value)
    below, above = (value - table[jnp.clip(i, 0, len(table) - 1)] for i in (index - 1, index))
    return Switch(index, jnp.where(abs(below) < abs(above), below, above), kind, len(table))


def _contest(values: Array, kind: Kind) -> Switch:
    """A switch wherever another entry becomes the largest."""
    first, second = jnp.argsort(-values.ravel())[:2]
    return Switch(first, values.ravel()[first] - values.ravel()[second], kind, values.size)


def switches_of(step: Operation) -> list[Switch]:
    """Return those of one operation, of which most have none."""
    inputs = [jnp.asarray(value.array) for value in step.inputs]
    result = jnp.asarray(step.outputs[0].array) if step.outputs else None
    if result is None or not jnp.issubdtype(inputs[0].dtype, jnp.floating):
        return []
    match step.name, inputs:
        case (("lt" | "le" | "gt" | "ge"), [a, b]):
            return [_crossing(a - b, "jump")._replace(side=result)]
        case (("max" | "min"), [a, b]):
            return [_crossing(a - b, "kink")]
        case "clamp", [low, value, high]:
            return [_crossing(value - limit, "kink") for limit in (low, high)]
        case (("abs" | "sign" | "bitcast_convert_type" | "atan2"), [a, *_]):
            return [_crossing(a, "kink" if step.name == "abs" else "jump")]
        case (("floor" | "ceil"), [a]):
            return [_staircase(result, a)]
        case "convert_element_type", [a] if jnp.issubdtype(result.dtype, jnp.integer):
            return [_staircase(result, a)]
        case "round", [a]:
            return [_staircase(result, a - 0.5)]
        case "rem", [a, b]:
            return [_staircase(jnp.round((a - result) / b), a / b)]
        case "searchsorted", [table, value]:
            return [_look_up(table, value, "jump")]
        case (("_interp" | "_locate"), [value, table, *_]):
            return [_look_up(table.astype(value.dtype), value, "kink")]
        case (("argmax" | "reduce_max" | "argmin" | "reduce_min"), [a]) if a.size > 1:
            return [
                _contest(a if "max" in step.name else -a, "jump" if "arg" in step.name else "kink")
            ]
        case (("sort" | "top_k"), [a, *_]) if a.size > 1:
            axis = step.params.get("dimension", -1)
            gaps = jnp.diff(jnp.sort(a, axis), axis=axis).min(initial=1.0)
            kind: Kind = "jump" if len(step.outputs) > 1 else "kink"
            return [Switch(jnp.argsort(a, axis), gaps, kind, a.size)]
        case name, [a] if name in _TRANSITIONS:
            return [_crossing(a - limit, "smooth") for limit in _TRANSITIONS[name]]
    return []


def centres_of(step: Operation) -> list[Switch]:
    """A square has both sides of a pulse near its zero, where they might share one sample."""
    squares = step.name == "square" or (step.name == "integer_pow" and step.params["y"] % 2 == 0)
    base = jnp.asarray(step.inputs[0].array)
    return (
        [_crossing(base, "smooth")] if squares and jnp.issubdtype(base.dtype, jnp.floating) else []
    )
