"""The quantities of `observe=` in normal form."""

import dataclasses
from typing import Literal

from jax import Array

from .._jax.pytree import pytree, static
from .._jax.staging import Staged
from .field import Field


@pytree
@dataclasses.dataclass(frozen=True)
class Observable:
    """One quantity of one part. With a `level` it is the time at which that quantity crosses it.

    Attributes:
        name: its key in `observe`.
        kind: "value" is u at a `place`, and the others are named after their classes.
        part: the number of its part.
        axis: that of a slope or a side.
        side: 0 at the start of that axis, and 1 at its end.
        weight: that of an integral or a mean.
        integrated: that of an outflow, unless it is known to be 0.
    """

    name: str = static()
    kind: Literal["integral", "mean", "slope", "value", "outflow"] = static()
    part: int = static()
    axis: int = static(0)
    side: int = static(0)
    weight: Field | None = None
    integrated: Array | None = None
    place: tuple[Array, ...] = ()
    level: Array | None = None

    @property
    def rank(self) -> int:
        """How many of time and space it varies over."""
        return 0 if self.level is not None else 2 if self.kind == "slope" else 1


@pytree
@dataclasses.dataclass(frozen=True)
class Combination:
    """A `Derived`. Its function takes the quantities with these `names`, and then t."""

    function: Staged
    name: str = static()
    names: tuple[str, ...] = static()
    rank: int = static()
