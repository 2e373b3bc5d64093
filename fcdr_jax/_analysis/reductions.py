"""Tell a reduction over a function's argument from one over its coefficients.

Traced on one point, `x.mean()` and `jnp.sum(c * x**k)` with one coefficient both reduce a single
value, and only the first is meant for many points. They differ in where the axis came from.
"""

import enum
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from .._jax.program import Atom, Eqn, Jaxpr, interpret, jaxpr_of, steps_within
from .._jax.staging import Staged

_COLLAPSING = ("reduce_", "argm", "dot_general")
_REARRANGING = ("cum", "sort", "rev", "fft", "_roll_")
_NOT_REDUCTIONS = ("reduce_precision", "reduce_window")


class _Axes(enum.IntEnum):
    """Where the axes of a value came from. Of two origins, the later in this list prevails."""

    NEW = 0  # as in x[None] or jnp.stack([x]), and a scalar
    ARGUMENT = 1  # as in x.ravel(), which on many points would be their axis
    COEFFICIENTS = 2


class Reduction(NamedTuple):
    """An operation that combines `length` values, with `size` results, and the arguments read."""

    name: str
    length: int
    size: int
    reads: frozenset[int]


class Reductions(NamedTuple):
    """What a function's result is made of.

    Attributes:
        of_points: the reductions over an argument itself.
        of_terms: the reductions over coefficients, of values that vary from point to point.
        direct: the arguments that reach the result past every sum, maximum and the like in
            `of_points`.
    """

    of_points: list[Reduction]
    of_terms: list[Reduction]
    direct: frozenset[int]


class _Value(NamedTuple):
    axes: _Axes = _Axes.NEW
    reads: frozenset[int] = frozenset()
    direct: frozenset[int] = frozenset()
    of_points: frozenset[Reduction] = frozenset()
    is_one: bool = False


def _name(step: Eqn) -> str:
    # A roll is made of slices, so only the name of its call shows it.
    called = str(step.params.get("name"))
    return called if called.startswith(("_roll_", "atleast_1d")) else step.primitive.name


def _reduces(step: Eqn) -> bool:
    name = _name(step)
    if name == "dot_general":
        return bool(step.params["dimension_numbers"][0][0])
    return name.startswith(_COLLAPSING + _REARRANGING) and not name.startswith(_NOT_REDUCTIONS)


def _iterates(step: Eqn) -> bool:
    return step.primitive.name == "while" or any(map(_iterates, steps_within(step)))


def _measure(step: Eqn) -> tuple[str, int, int]:
    name, operand, size = _name(step), step.invars[0].aval, step.outvars[0].aval.size
    params = step.params
    if name == "dot_general":
        axes = params["dimension_numbers"][0][0]
    else:
        axes = params.get("axes", [params["axis"]] if "axis" in params else [])
    return name, math.prod(operand.shape[axis] for axis in axes), size


def _constant(value: ArrayLike) -> _Value:
    if np.ndim(value):
        return _Value(_Axes.COEFFICIENTS)
    return _Value(is_one=isinstance(value, np.ndarray | np.generic | float) and bool(value == 1))


def _merged(values: Sequence[_Value]) -> _Value:
    return _Value(
        max((value.axes for value in values), default=_Axes.NEW),
        frozenset().union(*(value.reads for value in values)),
        frozenset().union(*(value.direct for value in values)),
        frozenset().union(*(value.of_points for value in values)),
    )


def _shaped(value: _Value, variable: Atom) -> _Value:
    shape = getattr(variable.aval, "shape", ())
    if not shape:
        return value._replace(axes=_Axes.NEW)
    return value._replace(axes=_Axes.COEFFICIENTS) if math.prod(shape) > 1 else value


def _walk(program: Jaxpr, inputs: Sequence[_Value], of_terms: list[Reduction]) -> list[_Value]:
    def apply(step: Eqn, operands: list[_Value]) -> list[_Value]:
        return list(map(_shaped, _apply(step, operands, of_terms), step.outvars))

    return interpret(
        program, list(map(_shaped, inputs, jaxpr_of(program).invars)), _constant, apply
    )


def _apply(step: Eqn, inputs: list[_Value], of_terms: list[Reduction]) -> list[_Value]:
    name, params, value = _name(step), step.params, _merged(inputs)
    body = params.get("call_jaxpr") or params.get("jaxpr")
    if not value.reads or (name.startswith("custom_") and _iterates(step)):
        return [value] * len(step.outvars)
    if name in ("mul", "dot_general"):  # a factor like jnp.ones(1) is a coefficient too
        factors = zip(step.invars, inputs, strict=True)
        if any(atom.aval.shape and not factor.reads for atom, factor in factors):
            value = value._replace(axes=_Axes.COEFFICIENTS)
    if _reduces(step):
        reduction = Reduction(*_measure(step), value.reads)
        if not step.invars[0].aval.shape or value.axes == _Axes.ARGUMENT:
            direct = frozenset() if name.startswith(_COLLAPSING) else value.direct
            value = value._replace(direct=direct, of_points=value.of_points | {reduction})
        elif value.direct:
            of_terms.append(reduction._replace(reads=value.direct))
    elif name in ("reshape", "atleast_1d") and not step.invars[0].aval.shape:
        value = value._replace(axes=_Axes.ARGUMENT)
    elif name == "div" and inputs[1].is_one:  # the count of one point, which makes a sum a mean
        means = {reduction._replace(name="mean") for reduction in value.of_points}
        value = value._replace(of_points=frozenset(means))
    elif name == "cond":
        branches = [_walk(branch, inputs[1:], of_terms) for branch in params["branches"]]
        return [_merged([inputs[0], *outputs]) for outputs in zip(*branches, strict=True)]
    elif name == "scan":  # in which any input may reach any output, by way of the carry
        value = _merged([value, *_walk(body, inputs, of_terms)])
    elif body is not None and len(jaxpr_of(body).invars) == len(inputs):
        return _walk(body, inputs, of_terms)
    return [value] * len(step.outvars)


def reductions(function: Staged) -> Reductions:
    """Sort the reductions of a function.

    Those in a `while_loop`, or in a root finder or an integrator around one, are its own tests
    for stopping, and are left out.
    """
    arguments = [frozenset({index}) for index in range(len(function.program.reads))]
    if not any(map(_reduces, function.steps())):
        return Reductions([], [], frozenset().union(*arguments))
    inputs = [*map(_constant, function.numbers), *(_Value(_Axes.NEW, a, a) for a in arguments)]
    of_terms: list[Reduction] = []
    (result,) = _walk(function.program.jaxpr, inputs, of_terms)
    return Reductions(sorted(result.of_points), of_terms, result.direct)


def stay_apart(of_terms: Sequence[Reduction], on_many: Staged, count: int) -> bool:
    """Whether a trace on `count` points makes each of these reductions once for every point."""
    expected = Counter((name, length, size * count) for name, length, size, _ in of_terms)
    return expected <= Counter(_measure(step) for step in on_many.steps() if _reduces(step))
