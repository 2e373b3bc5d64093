"""What an experiment measures besides u, as users state it in `observe=`."""

import dataclasses

import numpy as np
from jax.typing import ArrayLike

from .._jax.pytree import pytree, static
from .._jax.shapes import Numbers, UserFunction
from . import checks
from .boundary import Coefficient
from .domain import COORDINATES, SIDES

MOST_INTEGRATED = 2


@pytree
@dataclasses.dataclass(frozen=True)
class Integral:
    """∫ weight · u dV at each time, such as a mass, a moment or the content of a region.

    In a sphere dV is 4πx² dx, and in a cylinder 2πx dx for each unit of length. For a state that
    is an array it is Σ weight · u, and the weight may be an array like the state.

    Attributes:
        weight: a number, or a function of the coordinates, like `lambda x: x < 0.5`.
        part: in a `System`, the name of a part.

    Examples:
        >>> rod = fc.Problem(order=1.0, left=fc.Dirichlet(2.0), t_final=9.0)  # settles at 2 (1 − x)
        >>> solution = fc.solve(rod, ts=[9.0], observe={"mass": fc.Integral()})
        >>> print(solution.observed["mass"].round(4))
        [1.]
    """

    weight: Coefficient = 1.0
    part: str | None = static(None)

    def __post_init__(self) -> None:
        if not callable(self.weight):
            vars(self)["weight"] = checks.real_array("the weight", self.weight)


@pytree
@dataclasses.dataclass(frozen=True)
class Mean(Integral):
    """∫ weight · u dV / ∫ weight dV at each time. Its arguments are those of `Integral`.

    Examples:
        >>> rod = fc.Problem(order=1.0, left=fc.Dirichlet(2.0), t_final=9.0)  # settles at 2 (1 − x)
        >>> solution = fc.solve(rod, ts=[9.0], observe={"near": fc.Mean(lambda x: x < 0.5)})
        >>> print(solution.observed["near"].round(4))
        [1.5]
    """


@pytree
@dataclasses.dataclass(frozen=True)
class Outflow:
    """The flux p u − q u_x + F out through a whole side, at each time.

    It is infinite at t = 0 if the initial data differs from the value that the side is given.

    Attributes:
        side: "left", "right", "bottom", "top", "back" or "front".
        integrated: the order, from 0 to 2, of its Riemann–Liouville integral in time. With a
            Caputo derivative of order λ, the mass that has left is `integrated=λ`.
        part: in a `System`, the name of a part.

    Examples:
        >>> rod = fc.Problem(order=1.0, left=fc.Dirichlet(2.0), t_final=9.0)  # settles at 2 (1 − x)
        >>> solution = fc.solve(rod, ts=[9.0], observe={"flow": fc.Outflow("right")})
        >>> print(solution.observed["flow"].round(4))
        [2.]
    """

    side: str = static()
    integrated: ArrayLike = 0.0
    part: str | None = static(None)

    def __post_init__(self) -> None:
        checks.choice("side", self.side, [side for pair in SIDES for side in pair])
        vars(self)["integrated"] = order = checks.real_number("integrated", self.integrated)
        message = f"integrated must lie in [0, {MOST_INTEGRATED}], got {{}}"
        checks.require(lambda a: (a >= 0) & (a <= MOST_INTEGRATED), message, order)


@pytree
@dataclasses.dataclass(frozen=True)
class Slope:
    """The derivative of u along an axis, at the times and the points at which u is returned.

    Attributes:
        axis: "x", "y" or "z".
        part: in a `System`, the name of a part.

    Examples:
        >>> rod = fc.Problem(order=1.0, left=fc.Dirichlet(2.0), t_final=9.0)  # settles at 2 (1 − x)
        >>> solution = fc.solve(rod, ts=[9.0], xs=[0.2, 0.7], observe={"slope": fc.Slope()})
        >>> print(solution.observed["slope"].round(4))
        [[-2. -2.]]
    """

    axis: str = static("x")
    part: str | None = static(None)

    def __post_init__(self) -> None:
        checks.choice("axis", self.axis, COORDINATES)


@pytree
@dataclasses.dataclass(frozen=True)
class Crossing:
    """The first time up to `t_final` at which something reaches a level, from above or below.

    It is infinite if that never happens, and NaN if the level is only grazed.

    Attributes:
        of: a place at which to watch u, as x, (x, y), (x, y, z), or () without space. Or else an
            `Integral`, a `Mean` or an `Outflow`.
        level: the value to reach.
        part: in a `System`, the name of a part.

    Examples:
        >>> decay = fc.Problem(order=1.0, domain=(), initial=1.0, reaction=1.0)
        >>> solution = fc.solve(decay, ts=[1.0], observe={"half_life": fc.Crossing((), 0.5)})
        >>> print(f"{solution.observed['half_life']:.4f}")  # log 2
        0.6931
    """

    of: "Numbers | Integral | Outflow"
    level: ArrayLike
    part: str | None = static(None)

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["level"] = checks.real_number("the level of a Crossing", self.level)
        if isinstance(self.of, Slope | Crossing):
            raise ValueError(
                f"a Crossing cannot watch a {type(self.of).__name__}, which is not one number at "
                "each time; give a place, an Integral, a Mean or an Outflow"
            )
        if not isinstance(self.of, Integral | Outflow):
            fields["of"] = checks.real_array("the place of a Crossing", self.of)
            if np.ndim(fields["of"]) > 1:
                raise ValueError("a Crossing watches one place; give one Crossing for each")


@dataclasses.dataclass(frozen=True)
class Derived:
    """A formula of a problem file. `function` takes the quantities with these `names`, and t."""

    function: UserFunction
    names: tuple[str, ...]


Quantity = Integral | Outflow | Slope | Crossing | Derived
