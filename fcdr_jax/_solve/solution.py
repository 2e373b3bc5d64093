"""What a solve returns."""

import dataclasses
from typing import NamedTuple

from jax import Array

from .._jax.pytree import pytree
from .._model.status import Status


class Judged:
    status: Array

    @property
    def ok(self) -> Array:
        """Whether `status` is OK."""
        return self.status == Status.OK.value


@pytree
@dataclasses.dataclass(frozen=True)
class Solution(Judged):
    """The solution at the times `t` and the points `x`. A batch adds a leading axis to each field.

    Attributes:
        t: the times.
        x: the points.
        u: the values, of shape (len(t), len(x)).
        status: a `Status` code.
        cell_peclet: the largest |p| h / q. Past 2 the grid cannot resolve a front.
        error: the estimated largest error of u, or None on a named grid.
    """

    t: Array
    x: Array
    u: Array
    status: Array
    cell_peclet: Array
    error: Array | None = None


class Marched(NamedTuple):
    """A solution, the latest time at which the data was read, and a `Remedy` code."""

    solution: Solution
    horizon: Array
    remedy: Array
