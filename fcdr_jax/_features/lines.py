"""A problem's functions, each seen along one variable. Nothing here has a lane axis."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.operations import Operation, operations
from .._jax.pytree import pytree, static
from .._jax.staging import Staged
from .._model.equation import Equation

# Shares of an interval, and a value of u, that no symmetry of a problem is likely to single out.
PROBES = (0.4637, 0.8123)
_CROSSINGS = (np.arange(16) + 0.4637) / 16
_SOME_U = 0.3719


@pytree
@dataclasses.dataclass(frozen=True)
class Line:
    """A function of (x, t) or (u, x, t), with all its arguments but one held.

    Attributes:
        function: the function.
        held: its arguments, of which the one that runs is ignored.
        crossings: values all over the interval of the other of x and t.
        name: the field that it was given as.
        argument: the position of the one that runs.
    """

    function: Staged
    held: tuple[Array, ...]
    crossings: Array
    name: str = static()
    argument: int = static()

    @property
    def other_argument(self) -> int:
        t = len(self.held) - 1
        return t - 1 if self.argument == t else t

    @property
    def across(self) -> Array:
        return self.held[self.other_argument]

    def __call__(self, at: Array) -> Array:
        return self.function(*self._with(self.argument, at))

    def operations(self, at: Array) -> list[Operation]:
        """Return its operations. Along x or t, those that depend on u are left out."""
        seen = operations(self.function, *self._with(self.argument, at))[1]
        holds_u = len(self.held) == 3 and self.argument != 0
        return [step for step in seen if not (holds_u and 0 in step.reads)]

    def held_at(self, across: Array) -> "Line":
        return dataclasses.replace(self, held=self._with(self.other_argument, across))

    def turned(self) -> "Line":
        """Return the same function along the other of x and t."""
        return dataclasses.replace(self, argument=self.other_argument)

    def _with(self, position: int, value: Array) -> tuple[Array, ...]:
        return (*self.held[:position], value, *self.held[position + 1 :])


def lines_of(equation: Equation, variable: Literal["u", "x", "t"], horizon: Array) -> list[Line]:
    """Return the functions that depend on the variable."""
    start, end = lax.stop_gradient(equation.domain)
    x, t = start + PROBES[0] * (end - start), PROBES[0] * horizon
    shares = _CROSSINGS.astype(t.dtype)
    crossings = start + shares * (end - start) if variable == "t" else shares * horizon
    lines = [
        Line(field.content, (x, t), crossings, name, "xt".index(variable))
        for name, field in equation.fields()
        if variable != "u" and isinstance(field.content, Staged) and not field.on_nodes
    ]
    if equation.nonlinear is not None:
        held = (_typical_u(equation, x), x, t)
        lines.append(Line(equation.nonlinear, held, crossings, "nonlinear", "uxt".index(variable)))
    return [line for line in lines if line.function.reads(line.argument)]


def _typical_u(equation: Equation, x: Array) -> Array:
    """Stay near the initial data, since f need not exist far from it."""
    initial = lax.stop_gradient(equation.initial)
    if initial.on_nodes:
        return jnp.full_like(x, _SOME_U)
    u = (
        initial.content(x, jnp.zeros_like(x))
        if isinstance(initial.content, Staged)
        else initial.content
    )
    return jnp.where(abs(u) > 1, (1 + 0.01 * _SOME_U) * u, _SOME_U)
