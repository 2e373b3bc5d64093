"""Long tables within a function, such as `Samples` or `jnp.interp`, and where their entries lie.

They bend or jump at every entry, which is often more places than there are edges. So the
elements may take their averages instead, if the table is looked up at a multiple of one coordinate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.operations import Operation, operations
from .._jax.staging import Computation, Staged

_LONG = 17  # entries; a shorter table is a stack of layers
# The positions of the table and of the value among the inputs, and how many inputs there are.
_LOOK_UPS = {"_interp": (1, 0, 3), "_locate": (1, 0, 2), "searchsorted": (0, 1, 2)}
_AFFINE = ("add", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "copy")


class LookUp(NamedTuple):
    step: Operation
    table: Array
    value: Array


def long_look_ups(steps: list[Operation], argument: Array) -> list[LookUp]:
    """Return those among a function's operations whose value is affine in one of its arguments."""
    affine, found = {id(argument)}, []
    for step in steps:
        varying = [k for k, value in enumerate(step.inputs) if value.reads]
        if not all(id(step.inputs[k].array) in affine for k in varying):
            continue
        is_cast = step.name == "convert_element_type" and step.params["new_dtype"].kind == "f"
        is_scaled = (step.name == "mul" and len(varying) == 1) or (step.name, varying) == (
            "div",
            [0],
        )
        if step.name in _AFFINE or is_cast or is_scaled:
            affine.add(id(step.outputs[0].array))
        elif step.name in _LOOK_UPS:
            *positions, inputs = _LOOK_UPS[step.name]
            table, value = (jnp.asarray(step.inputs[k].array) for k in positions)
            is_plain = len(step.inputs) == inputs and varying == positions[1:] and value.size == 1
            if is_plain and table.size >= _LONG:
                found.append(LookUp(step, table, value.reshape(())))
    return found


def beside_tables(steps: list[Operation], argument: Array, position: int) -> list[Array]:
    """Return the parts of a formula in one argument that are joined with its long tables."""
    tabled = {id(v.array) for one in long_look_ups(steps, argument) for v in one.step.outputs}
    parts = []
    for step in steps:
        if any(id(value.array) in tabled for value in step.inputs):
            parts += [
                v.array for v in step.inputs if position in v.reads and id(v.array) not in tabled
            ]
            tabled |= {id(value.array) for value in step.outputs}
    return parts


def _at(function: Staged, argument: int, x: float) -> list[LookUp]:
    arguments = [jnp.full((), x) for _ in function.program.reads]
    return long_look_ups(operations(function, *arguments)[1], arguments[argument])


def entries_along(function: Staged, argument: int) -> Array:
    """Return the places of its long tables' entries along one argument. There are no lanes."""
    pairs = zip(_at(function, argument, 0.0), _at(function, argument, 1.0), strict=True)
    return jnp.concatenate([(a.table - a.value) / (b.value - a.value) for a, b in pairs])


def table_sizes(function: object, argument: int) -> tuple[int, ...]:
    """Return those of the long tables along an argument, if it is a staged function at all."""
    if not isinstance(function, Staged) or not function.reads(argument):
        return ()
    if not any(step.params.get("name") in _LOOK_UPS for step in function.steps()):
        return ()
    return _sizes(function.program, argument)


@functools.lru_cache(maxsize=256)
def _sizes(program: Computation, argument: int) -> tuple[int, ...]:
    sizes: list[int] = []

    def read(*numbers: Array) -> None:
        sizes.extend(one.table.size for one in _at(Staged(numbers, program), argument, 0.0))

    jax.eval_shape(read, *(v.aval for v in program.jaxpr.invars[: -len(program.reads)]))
    return tuple(sizes)
