"""The edges of a nonlinear term's domain, and its poles.

A scheme undershoots where u dies out, so roots, powers and logarithms read a negative argument
as zero, and have no slope there. Beyond a pole, as in u/(K + u), the equations of a step have
roots that mean nothing, and the values of f do not show that one was crossed. Its denominators do.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.program import Eqn, Jaxpr, interpret
from .._jax.staging import Staged, as_function

_FLOOR = 0.45  # the least argument, as a power of the least float: its inverse square is finite
_KEEPS_ZEROS = ("mul", "neg", "abs", "square", "integer_pow", "pow", "sqrt")
_POLE_GROWTH = 10.0  # of |f| between two points that near a pole, of which one is far closer

Point: TypeAlias = Sequence[Array]


class _Term(NamedTuple):
    """A value within f.

    Attributes:
        array: the value.
        factors: those of its factors that depend on u. Empty if it does not.
        sides: the sign of each denominator that went into it; 0 in a branch that was not chosen.
    """

    array: Array
    factors: tuple[Array, ...]
    sides: dict[int, Array]


class _Denominators:
    """Those that one evaluation of f has met, in order, and their values at the floor."""

    def __init__(self, at_floor: Sequence[Array] = ()) -> None:
        self.values: list[Array] = []
        self.factors, self._at_floor = 0, at_floor

    def meet(self, value: Array) -> Array:
        """Return what to divide by."""
        self.values.append(value)
        if not self._at_floor or jnp.iscomplexobj(value):
            return value
        least = self._at_floor[len(self.values) - 1] / 2
        return jnp.where(value * jnp.sign(least) < abs(least), least, value)


def _limited(name: str, base: Array, exponent: Array | float = 1.0) -> Array:
    """Return a root, power or logarithm, with finite derivatives at zero and below."""
    floor = float(jnp.finfo(base.dtype).tiny) ** _FLOOR
    outside = base <= floor
    safe = jnp.where(outside, floor if name == "log" else 1.0, base)
    if name == "log":
        return jnp.log(safe)
    if name == "sqrt":
        return jnp.where(outside, 0.0, jnp.sqrt(safe))
    is_plain = outside & ((exponent == jnp.round(exponent)) | (exponent < 0))
    plain = lax.pow(jnp.where(is_plain, base, 1.0), lax.stop_gradient(exponent))
    return jnp.where(is_plain, plain, jnp.where(outside, 0.0, lax.pow(safe, exponent)))


def _denominator(step: Eqn, inputs: list[_Term]) -> tuple[Array, ...]:
    name = step.primitive.name
    if name == "div":
        return inputs[1].factors
    if name == "integer_pow" and step.params["y"] < 0:
        return inputs[0].factors
    if name == "pow":
        return tuple(jnp.where(inputs[1].array < 0, factor, 0.0) for factor in inputs[0].factors)
    return ()


def _inherited_sides(name: str, inputs: list[_Term]) -> dict[int, Array]:
    if name == "select_n":
        which, *cases = inputs

        def if_chosen(side: Array, case: int) -> Array:
            is_entrywise = jnp.shape(which.array) in ((), side.shape)
            return jnp.where(which.array == case, side, 0) if is_entrywise else side

        inputs = [
            case._replace(sides={k: if_chosen(side, i) for k, side in case.sides.items()})
            for i, case in enumerate(cases)
        ]
    sides: dict[int, Array] = {}
    for term in inputs:
        for key, side in term.sides.items():
            sides[key] = jnp.sign(sides[key] + side) if key in sides else side
    return sides


def _apply(step: Eqn, inputs: list[_Term], met: _Denominators) -> list[_Term]:
    name, arrays = step.primitive.name, [term.array for term in inputs]
    if not any(term.factors for term in inputs):
        return [_Term(array, (), {}) for array in as_function(step)(*arrays)]
    if name in ("jit", "pjit"):
        return _run(step.params["jaxpr"], inputs, met)
    sides = _inherited_sides(name, inputs)
    if denominator := _denominator(step, inputs):
        place = int(name == "div")
        kept = met.meet(arrays[place])
        arrays[place] = jnp.where(arrays[1] < 0, kept, arrays[0]) if name == "pow" else kept
    for factor in denominator:
        # A complex denominator goes round its zero.
        sides[met.factors] = jnp.sign(factor.real) * (factor.imag == 0)
        met.factors += 1
    limited = (
        name in ("sqrt", "log", "pow") and inputs[0].factors and not jnp.iscomplexobj(arrays[0])
    )
    outputs = [_limited(name, *arrays)] if limited else as_function(step)(*arrays)
    # A square never changes sign, so a denominator is watched factor by factor.
    parts = inputs if name == "mul" else inputs[:1]
    factors = sum((term.factors for term in parts), ()) if name in _KEEPS_ZEROS else ()
    return [_Term(array, factors or (array,), sides) for array in outputs]


def _run(program: Jaxpr, inputs: Sequence[_Term], met: _Denominators) -> list[_Term]:
    def apply(step: Eqn, operands: list[_Term]) -> list[_Term]:
        return _apply(step, operands, met)

    return interpret(program, inputs, lambda array: _Term(array, (), {}), apply)


def _evaluate(f: Staged, unknowns: Point, place: Point, met: _Denominators | None = None) -> _Term:
    numbers, coordinates = ([_Term(array, (), {}) for array in part] for part in (f.numbers, place))
    inputs = [*numbers, *(_Term(u, (u,), {}) for u in unknowns), *coordinates]
    return _run(f.program.jaxpr, inputs, met or _Denominators())[0]


def has_edge(f: Staged) -> bool:
    return any(step.primitive.name in ("sqrt", "log", "pow") for step in f.steps())


def as_written(f: Staged, unknowns: Point, place: Point) -> Array:
    return f(*unknowns, *place)


@functools.partial(jax.jit, static_argnums=1)
def _sides(f: Staged, unknowns: int) -> dict[int, Array]:
    zeros = [jnp.zeros(shape) for shape in f.shapes]
    first = jax.tree.map(lambda leaf: leaf[..., 0], f)
    return _evaluate(first, zeros[:unknowns], zeros[unknowns:]).sides


def has_poles(f: Staged, unknowns: int) -> bool:
    """Whether f, which has lanes, divides by anything that its first `unknowns` arguments reach."""
    return bool(_sides.eval_shape(f, unknowns))


@jax.jit
def continued(f: Staged, unknowns: Point, place: Point) -> Array:
    """Return f at one point, continued past the edge of its domain by its value there."""
    return _evaluate(f, unknowns, place).array if has_edge(f) else f(*unknowns, *place)


@jax.jit
def without_poles(f: Staged, unknowns: Point, raised: Point, place: Point) -> Array:
    """Likewise, given also the unknowns raised to their floor."""
    _evaluate(f, raised, place, at_floor := _Denominators())
    return _evaluate(f, unknowns, place, _Denominators(at_floor.values)).array


@jax.jit
def crosses_pole(f: Staged, start: Point, end: Point, place: Point) -> Array:
    before = _evaluate(f, start, place).sides
    if not before:
        return jnp.zeros((), bool)

    def all_at(value: float) -> Point:
        return [jnp.full_like(u, value) for u in end]

    after, at_zero = (_evaluate(f, u, place).sides for u in (end, all_at(0.0)))
    # A denominator may vanish with u and leave f bounded, as in u/(1 − exp(−u)).
    near = float(jnp.finfo(end[0].dtype).eps) ** 0.25
    closer, close = (abs(f(*all_at(u), *place)) for u in (near**2, near))
    bounded = (closer <= _POLE_GROWTH * close).all()
    crossed = [(before[k] * after[k] < 0) & ~(bounded & (at_zero[k] == 0)) for k in before]
    return jnp.stack([flag.any() for flag in crossed]).any()
