"""A problem's functions, each seen along x or along t. Nothing here has a lane axis."""

import dataclasses
from typing import Any, Literal

import jax
from jax import Array

from .._jax.operations import Operation, operations
from .._jax.pytree import pytree, static
from .._jax.staging import Staged
from .._model.equation import Equation

# Shares and a value of u that no symmetry of a problem is likely to single out.
PROBES = (0.4637, 0.8123)
_SOME_U = 0.3719


@pytree
@dataclasses.dataclass(frozen=True)
class Line:
    """A function of (x, t) or (u, x, t), with all its arguments but one held.

    Attributes:
        function: the function.
        across: where the other of x and t is held.
        name: the field that it was given as.
        variable: the one that runs.
        takes_u: whether u is its first argument.
    """

    function: Staged
    across: Array
    name: str = static()
    variable: Literal["x", "t"] = static()
    takes_u: bool = static(False)

    @property
    def argument(self) -> int:
        return self.takes_u + (self.variable == "t")

    @property
    def other_argument(self) -> int:
        return self.takes_u + (self.variable == "x")

    def __call__(self, at: Array) -> Array:
        return self.function(*self._arguments(at))

    def operations(self, at: Array) -> list[Operation]:
        """Return the operations that do not depend on u."""
        seen = operations(self.function, *self._arguments(at))[1]
        return [step for step in seen if not (self.takes_u and 0 in step.reads)]

    def held_at(self, across: Array) -> "Line":
        return dataclasses.replace(self, across=across)

    def turned(self, across: Array) -> "Line":
        """Return the same function along the other variable."""
        variable: Any = "x" if self.variable == "t" else "t"
        return dataclasses.replace(self, across=across, variable=variable)

    def _arguments(self, at: Array) -> tuple[Array, ...]:
        place = (at, self.across) if self.variable == "x" else (self.across, at)
        return (jax.numpy.full_like(at, _SOME_U), *place) if self.takes_u else place


def lines_of(equation: Equation, variable: Literal["x", "t"], horizon: Array) -> list[Line]:
    """Return the functions that depend on the variable."""
    start, end = equation.domain
    across = PROBES[0] * horizon if variable == "x" else start + PROBES[0] * (end - start)
    lines = [
        Line(field.content, across, name, variable)
        for name, field in equation.fields()
        if isinstance(field.content, Staged) and not field.on_nodes
    ]
    if equation.nonlinear is not None:
        lines.append(Line(equation.nonlinear, across, "nonlinear", variable, takes_u=True))
    return [line for line in lines if line.function.reads(line.argument)]
