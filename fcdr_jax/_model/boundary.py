"""Boundary conditions, as users state them.

Their data is a number, f(t) in one dimension, or a function of all the coordinates and t in a box.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

from jax.typing import ArrayLike

from .._jax.pytree import pytree
from . import checks

Coefficient: TypeAlias = ArrayLike | Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Boundary:
    """What holds on one side of the domain."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "nonlinear" and not callable(value):
                label = f"{type(self).__name__} boundary {name}"
                vars(self)[name] = checks.real_number(label, value)


@pytree
@dataclasses.dataclass(frozen=True)
class Dirichlet(Boundary):
    """u = value."""

    value: Coefficient = 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class Neumann(Boundary):
    """u_x = value. The derivative is along the axis, +x or +y or +z, at both of its ends."""

    value: Coefficient = 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class Robin(Boundary):
    """a u + b u_x = value. The derivative is along the axis at both of its ends."""

    a: Coefficient
    b: Coefficient
    value: Coefficient = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.a) and not callable(self.b):
            message = "a Robin boundary needs a or b to be non-zero"
            checks.require(lambda a, b: (a != 0) | (b != 0), message, self.a, self.b)


@pytree
@dataclasses.dataclass(frozen=True)
class Flux(Boundary):
    """The total flux into the domain is value + nonlinear(u, t). `Flux(0)` is a closed wall.

    That flux is p u − q u_x + F at the start of an axis, and its negative at the end. In a box
    `nonlinear` takes the coordinates between u and t.
    """

    value: Coefficient = 0.0
    nonlinear: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nonlinear is not None and not callable(self.nonlinear):
            raise ValueError("the nonlinear of a Flux must be a function f(u, t) or None")


@pytree
@dataclasses.dataclass(frozen=True)
class Periodic(Boundary):
    """The two ends of an axis are joined. Give it at both."""


@pytree
@dataclasses.dataclass(frozen=True)
class Prescribed(Boundary):
    """u = value(x, t) on the two outermost nodes, as in the paper. It needs the exact solution."""

    value: Coefficient
