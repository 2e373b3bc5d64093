"""Take the numbers out of a traced function, leaving no trace of how they were typed.

Python works out `-k` or `2 * k` for a float k before JAX sees it, but for an array JAX records the
operation, and for an integer a conversion too. Here both are done at once for every known scalar.
"""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from .program import Eqn, Jaxpr, interpret, jaxpr_of
from .shapes import AnyArray

Operand = core.Var | np.ndarray  # a variable of the new jaxpr, or a number that is known

_ARITHMETIC: dict[str, Callable[..., ArrayLike]] = {
    "neg": np.negative,
    "abs": np.abs,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "convert_element_type": np.asarray,
}
_CONVERTING_CALLS = ("_where", "clip")  # library functions that convert their arguments inside


def is_retyping(step: Eqn) -> bool:
    """Whether an operation only makes a weak type strong."""
    is_conversion = step.primitive.name == "convert_element_type"
    return is_conversion and step.invars[0].aval.dtype == step.outvars[0].aval.dtype


def _is_known_scalar(value: ArrayLike) -> bool:
    if isinstance(value, jax.core.Tracer) or np.ndim(value):
        return False
    return not jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)


def _worked_out(step: Eqn, operands: list[Operand]) -> np.ndarray | None:
    name = step.primitive.name
    if name == "integer_pow":
        name, operands = "pow", [*operands, np.asarray(step.params["y"])]
    is_known = all(isinstance(operand, np.ndarray) for operand in operands)
    if not (is_known and name in _ARITHMETIC and step.outvars[0].aval.dtype.kind in "if"):
        return None
    with np.errstate(all="ignore"):
        return np.asarray(_ARITHMETIC[name](*operands)).astype(step.outvars[0].aval.dtype)


def lift_numbers(traced: Jaxpr) -> tuple[list[Array], Jaxpr]:
    """Return the numbers, and a jaxpr that takes them before the function's own arguments."""
    jaxpr = jaxpr_of(traced)
    steps: list[core.JaxprEqn] = []
    numbers: dict[core.Var, Array] = {}

    def slot(number: ArrayLike) -> core.Var:
        variable = core.Var(jax.typeof(number))
        numbers[variable] = cast(Array, number)
        return variable

    def constant(value: AnyArray) -> core.Var | np.ndarray:
        dtype = jax.typeof(value).dtype
        return np.asarray(value, dtype) if _is_known_scalar(value) else slot(value)

    def atom(value: Operand) -> core.Var:
        # A scalar gets a slot for each use, as it would if it had been written out each time.
        return slot(value) if isinstance(value, np.ndarray) else value

    def apply(step: Eqn, operands: list[Operand]) -> Sequence[Operand]:
        if step.params.get("name") in _CONVERTING_CALLS and step.primitive.name == "jit":
            return interpret(step.params["jaxpr"], operands, constant, apply)
        if len(step.outvars) == 1 and (value := _worked_out(step, operands)) is not None:
            return [value]
        outputs = [core.Var(result.aval) for result in step.outvars]
        steps.append(step.replace(invars=list(map(atom, operands)), outvars=outputs))
        return outputs

    outputs = list(map(atom, interpret(traced, jaxpr.invars, constant, apply)))
    info = jaxpr.debug_info.with_unknown_names()
    lifted = core.Jaxpr((), [*numbers, *jaxpr.invars], outputs, steps, jaxpr.effects, info)
    return list(numbers.values()), lifted
