"""Data that no formula gives well: measured series, and amounts at one point."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.pytree import pytree, static
from .._jax.shapes import UserFunction
from . import checks


@pytree
@dataclasses.dataclass(frozen=True)
class Series:
    """Samples as a function of time, which keeps its first and last value beyond them.

    It serves wherever f(t) or f(x, t) does, and as `initial` it is a function of x.

    Attributes:
        t: the increasing times of the samples.
        values: the samples.
        hold: whether each value is held until the next time. Otherwise lines join them.

    Examples:
        >>> inlet = fc.Series([0.0, 1.0, 2.0], [0.0, 4.0, 1.0])
        >>> print(inlet(0.5), inlet(3.0))
        2.0 1.0
        >>> column = fc.Problem(order=0.8, left=fc.Dirichlet(inlet), t_final=3.0)
    """

    t: ArrayLike
    values: ArrayLike
    hold: bool = static(False)

    def __post_init__(self) -> None:
        t, values = (checks.real_vector(f"Series {n}", vars(self)[n]) for n in ("t", "values"))
        if len(t) != len(values):
            raise ValueError(f"a Series needs one value a time, not {len(values)} for {len(t)}")
        message = "the times of a Series must increase strictly, got {}; for jumps use hold=True"
        checks.require(lambda t: np.diff(t) > 0, message, t)
        vars(self).update(t=t, values=values, hold=bool(self.hold))

    def __call__(self, *coordinates: ArrayLike) -> Array:
        at, t, values = map(jnp.asarray, (coordinates[-1], self.t, self.values))
        if self.hold:
            value = values[jnp.maximum(jnp.searchsorted(t, at, side="right") - 1, 0)]
        else:
            value = jnp.interp(at, t, values)
        # Traced times cannot be refused, and out of order they would give a wrong number.
        return value * jnp.where((jnp.diff(t) > 0).all(), 1.0, jnp.nan)


@pytree
@dataclasses.dataclass(frozen=True)
class Point:
    """amount · δ(x − position), as `initial` or as `source`.

    Attributes:
        x: the position, in the domain or on an end of it.
        amount: the integral over x. A source's may be f(t).

    Examples:
        A steady source of 1 at the middle builds a tent of height 1/4.

        >>> rod = fc.Problem(order=1.0, source=fc.Point(0.5, 1.0), t_final=9.0)
        >>> print(fc.solve(rod, ts=[9.0], xs=[0.25, 0.5]).u.round(4))
        [[0.125 0.25 ]]
    """

    x: ArrayLike
    amount: ArrayLike | UserFunction = 1.0

    def __post_init__(self) -> None:
        vars(self)["x"] = checks.real_number("the x of a Point", self.x)
        if not callable(self.amount):
            vars(self)["amount"] = checks.real_number("the amount of a Point", self.amount)
