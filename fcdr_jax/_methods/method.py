"""What the march needs from a time scheme."""

import abc
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._jax.shapes import ByLane, Flags, Float, Int, PyTree
from .._memory.medium import Medium
from .._model import checks
from .._model.problem import Problem
from .._model.system import System
from .._space.space import Extremes, Space
from .outlets import Outlets

DEFAULT_NT = 256


class Course(NamedTuple):
    """How a step of one nonlinear equation went. Its growth may end in a well, and do no harm.

    Attributes:
        is_unstable: whether a mode still grows faster at its end than the step can follow.
        backward: the furthest that a node has moved against the force on it.
    """

    is_unstable: Flags
    backward: ByLane


class Outcome(NamedTuple):
    """What a block of steps met.

    Attributes:
        extremes: those of the operator.
        failed: 1 where an iteration did not converge.
        shift: the memory term's weight in a step, which a growth rate must stay under.
        course: None unless the problem is one nonlinear equation, on a named grid.
    """

    extremes: Extremes
    failed: ByLane
    shift: ByLane
    course: Course | None = None


Advance = Callable[[PyTree, Array], tuple[PyTree, Array, Outcome]]


class Stepper(NamedTuple):
    """A scheme prepared for one grid.

    Attributes:
        t: the nt + 1 levels.
        fractions: where within a step the scheme knows the solution, from 0 to 1.
        steps_per_block: how many steps one call of `advance` takes.
        taped: how many numbers a node reverse mode keeps for each block.
        start: given the number of blocks, returns the first state and the function that maps a
            state and a block's index to the next state, the unknowns and then the outflows at every
            fraction of its steps, and its outcome.
        status: the scheme's verdict on traced input.
        growth_error: the relative error of a step in which u grows by this many e-folds.
        horizon: the latest time at which the coefficients are sampled.
        just_before: maps output times to those at which boundary data is read.
    """

    t: Float[Array, "level lane"]
    fractions: tuple[float, ...]
    steps_per_block: int
    taped: int
    start: Callable[[int], tuple[PyTree, Advance]]
    status: Int[Array, " lane"]
    growth_error: Callable[[Array], Array]
    horizon: ByLane
    just_before: Callable[[Array], Array] = lambda t: t


class Method:
    """A way through time. Its numbers are pytree leaves, and its choices are static."""

    def _check(self, problem: Problem | System) -> None:
        """Refuse concrete input that the scheme cannot take."""

    def _check_tolerance(self) -> None:
        """Refuse a tolerance, unless the scheme is free to choose its steps."""

    def _steps(self, nt: int | None) -> int:
        return DEFAULT_NT if nt is None else checks.count("nt", nt, 1)

    def _bisected(self) -> "Method":
        """Return the method to use with twice as many steps."""
        return self


class Scheme(Method, abc.ABC):
    """A method that takes steps, and so can run on a named grid."""

    @abc.abstractmethod
    def _stepper(
        self, space: Space, medium: Medium, t_final: ByLane, nt: int, outlets: Outlets | None
    ) -> Stepper: ...
