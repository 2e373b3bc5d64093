"""Boundary conditions, as users state them.

Their data is a number, f(t) in one dimension, or a function of all the coordinates and t in a box.
"""

import dataclasses
from typing import TypeAlias

from jax.typing import ArrayLike

from .._jax.pytree import pytree
from .._jax.shapes import UserFunction
from . import checks

Coefficient: TypeAlias = ArrayLike | UserFunction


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
    """Hold u at a value on one side: u = value.

    Attributes:
        value: a number or f(t). In a box, a number or a function of every coordinate and t.

    Examples:
        >>> rod = fc.Problem(order=1.0, left=fc.Dirichlet(2.0), t_final=9.0)
        >>> print(fc.solve(rod, ts=[9.0], xs=[0.0, 0.25]).u.round(4))  # settles at 2 (1 − x)
        [[2.  1.5]]
    """

    value: Coefficient = 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class Neumann(Boundary):
    """Give the slope of u on one side: u_x = value.

    The derivative is along the axis, +x or +y or +z, at both of its ends.

    Attributes:
        value: a number or f(t). In a box, a number or a function of every coordinate and t.

    Examples:
        >>> rod = fc.Problem(order=1.0, right=fc.Neumann(3.0), t_final=9.0)
        >>> print(fc.solve(rod, ts=[9.0], xs=[0.5, 1.0]).u.round(4))  # settles at 3 x
        [[1.5 3. ]]
    """

    value: Coefficient = 0.0


@pytree
@dataclasses.dataclass(frozen=True)
class Robin(Boundary):
    """Tie u to its slope on one side: a u + b u_x = value.

    The derivative is along the axis at both of its ends, so a surface that loses u has a and b of
    one sign at the right, and of opposite signs at the left.

    Attributes:
        a: a number or f(t). In a box, a number or a function of every coordinate and t.
        b: likewise. It may be 0 where `a` is not.
        value: likewise.

    Examples:
        >>> rod = fc.Problem(order=1.0, right=fc.Robin(1.0, 1.0, 4.0), t_final=9.0)
        >>> print(fc.solve(rod, ts=[9.0], xs=[0.5, 1.0]).u.round(4))  # settles at 2 x
        [[1. 2.]]
    """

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

    That flux is p u − q u_x + F at the start of an axis, and its negative at the end.

    Attributes:
        value: a number or f(t). In a box, a number or a function of every coordinate and t.
        nonlinear: f(u, t), or in a box a function of u, every coordinate and t.

    Examples:
        >>> rod = fc.Problem(order=1.0, right=fc.Flux(3.0), t_final=9.0)
        >>> print(fc.solve(rod, ts=[9.0], xs=[0.5, 1.0]).u.round(4))  # settles at 3 x
        [[1.5 3. ]]
    """

    value: Coefficient = 0.0
    nonlinear: UserFunction | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nonlinear is not None and not callable(self.nonlinear):
            raise ValueError("the nonlinear of a Flux must be a function f(u, t) or None")


@pytree
@dataclasses.dataclass(frozen=True)
class Periodic(Boundary):
    """The two ends of an axis are joined. Give it at both.

    Examples:
        >>> ends = {"left": fc.Periodic(), "right": fc.Periodic()}
        >>> ring = fc.Problem(order=1.0, initial=lambda x: 6 * x * (1 - x), **ends)
        >>> print(fc.solve(ring, ts=[1.0], xs=[0.0, 0.5]).u.round(4))  # settles at its mean
        [[1. 1.]]
    """


@pytree
@dataclasses.dataclass(frozen=True)
class Prescribed(Boundary):
    """u = value(x, t) on the two outermost nodes, as in the paper. It needs the exact solution.

    Attributes:
        value: a function of x and t. The solve must name `nx` or stay on the default grid.

    Examples:
        >>> exact = fc.Prescribed(fc.examples.paper1_exact)
        >>> problem = fc.examples.paper1(0.5).replace(left=exact, right=exact)
        >>> print(f"{fc.solve(problem, nx=16, nt=8).u[-1, 8]:.4f}")  # sin(1/2)
        0.4794
    """

    value: Coefficient


Condition: TypeAlias = Dirichlet | Neumann | Robin | Flux | Periodic | Prescribed
