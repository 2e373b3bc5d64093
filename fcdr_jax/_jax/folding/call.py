"""The primitive, and the two forms of the computation that it holds."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import mlir

from ..groups import equal_parts, in_groups
from ..lanes import lane_count
from ..opaque import Arrays
from ..program import Program, trace

T = TypeVar("T")
Flat = Callable[[Arrays], Arrays]


@dataclasses.dataclass(frozen=True)
class Lanewise:
    """A function of flat arrays with any number of lanes.

    Attributes:
        function: each of its results has all the lanes.
        most_lanes: maps the arguments and `differentiated` to the size of a group.
        sound: maps the arguments and results to whether each lane has a derivative.
        linear: in how many of the last arguments it is linear.
        differentiated: whether a group needs room for a tape.
    """

    function: Flat
    most_lanes: Callable[[Arrays, bool], float]
    sound: Callable[[Arrays, Arrays], Array]
    linear: int = 0
    differentiated: bool = False

    def group(self, arguments: Arrays) -> int:
        return equal_parts(lane_count(arguments), self.most_lanes(arguments, self.differentiated))

    def __call__(self, arguments: Arrays) -> Arrays:
        return in_groups(self.function, list(arguments), self.group(arguments))


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A tape, if there is one, follows the arguments or the results of the program.

    Only such calls may read a tape, since the rules are free to leave it blank.
    """

    lanewise: Lanewise
    program: Program
    tape_read: int = 0
    tape_written: int = 0


primitive = core.Primitive("lanewise_call")
primitive.multiple_results = True


def bind(call: Call, operands: Arrays) -> list[Array]:
    return primitive.bind(*operands, call=call)


def bind_afresh(lanewise: Lanewise, arguments: Arrays) -> list[Array]:
    return bind(Call(lanewise, trace(lanewise, arguments)), arguments)


def split_last(parts: Sequence[T], last: int) -> tuple[list[T], list[T]]:
    return list(parts[: len(parts) - last]), list(parts[len(parts) - last :])


def is_real(value: Array | jax.core.ShapedArray | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _run(*operands: Array, call: Call) -> Arrays:
    return call.program.pruned(operands)


def _types(*_: object, call: Call) -> tuple[list[jax.core.ShapedArray], object]:
    return call.program.result_types, call.program.jaxpr.effects


primitive.def_impl(_run)
primitive.def_effectful_abstract_eval(_types)
mlir.register_lowering(primitive, mlir.lower_fun(_run, multiple_results=True))
