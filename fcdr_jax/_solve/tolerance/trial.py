"""What the search asks of a method, and what it gets back. Everything here has lanes."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..._features.breaks import Breaks
from ..._jax.shapes import ByLane, Flags, Float, Int, PyTree
from ..._jax.tracing import epsilon
from ..readout import Columns
from ..remedy import Remedy
from ..request import ToleranceRequest
from ..state import Carried
from .discretisation import Discretisation
from .ladder import least_rtol

ByPart = Float[Array, "part lane"]
ByGroup = Float[Array, "group lane"]
"""For the parts, and then for the quantities."""


def rounding_across_parts(sizes: ByPart) -> Array | float:
    """Return what the largest part may leave in one that should be zero."""
    return epsilon() ** 1.5 * sizes.max(0) if len(sizes) > 1 else 0.0


class Goal(NamedTuple):
    """An error of atol + rtol · scale is allowed in each part.

    Attributes:
        rtol, atol: the tolerance.
        scale: the largest |u| that is returned, or infinity until that is known.
        strictness: the share of the allowed error that errors in time are aimed at.
        precision: the same as a share of the largest numbers that the method works with.
        may_grow: whether an instability has been seen, which would enlarge small errors.
    """

    rtol: ByLane
    atol: ByLane
    scale: ByPart
    strictness: ByLane
    precision: ByLane
    may_grow: Flags

    def allowed(self, scale: ByPart) -> ByPart:
        return self.atol + self.rtol * scale + rounding_across_parts(scale)

    def allowed_by_group(self, scale: ByGroup, peak: ByGroup) -> ByGroup:
        """A quantity that is lost in the rounding of its `Trial.peak` counts as zero."""
        parts = len(self.scale)
        if len(scale) == parts:
            return self.allowed(scale)
        own, noise = scale[parts:], least_rtol() * peak[parts:]
        of_quantities = self.atol + self.rtol * own + jnp.where(own <= noise, noise, 0.0)
        return jnp.concatenate([self.allowed(scale[:parts]), of_quantities])


class Trial(NamedTuple):
    """A solve and its check on one grid in space.

    Attributes:
        u: the result, with the quantities. It is that of the check where nothing else was solved.
        error: its estimated error, or infinity if that is unknown.
        peak: the size of the numbers from which it was worked out.
        tails: each element's estimated error, in tolerances.
        status: OK, or why the method failed.
        reached: the time at which it failed.
        load: the share of the room for steps, or for points of a contour, that was used.
        work: the number of those.
        rejected: that of the steps which were tried in vain.
        may_grow: as in `Goal`.
        cell_peclet: as in `Solution`.
        plan: what `replay` needs.
        carried: the state at the end, if one is kept.
    """

    u: Float[Array, "time output lane"]
    error: ByGroup
    peak: ByGroup
    tails: Float[Array, "element lane"]
    status: Int[Array, " lane"]
    reached: ByLane
    load: ByLane
    work: Int[Array, " lane"]
    rejected: Int[Array, " lane"]
    may_grow: Flags
    cell_peclet: ByLane
    plan: PyTree
    carried: Carried | None = None

    @classmethod
    def blank(
        cls, request: ToleranceRequest, tails: Array, plan: PyTree, carried: Carried | None
    ) -> "Trial":
        zero, groups = jnp.zeros(1), jnp.zeros((Columns(request).groups, 1))
        u, count = jnp.zeros((*request.first_lane().output_shape, 1)), jnp.zeros(1, jnp.int32)
        return cls(
            u,
            groups + jnp.inf,
            groups,
            tails,
            count,
            zero,
            zero,
            count,
            count,
            zero > 0,
            zero,
            plan,
            carried,
        )


class Shortfall(NamedTuple):
    """How the last trial missed, in the part of u or the quantity that missed by most.

    `recurs` is whether it failed at the same time as the one before.
    """

    status: Array
    error: ByLane
    allowed: ByLane
    scale: ByLane
    peak: ByLane
    recurs: Flags


class Solver(Protocol):
    """A method, prepared for one request.

    Attributes:
        times: the breaks in time.
        shortest: the shortest time in which something happens that the outputs show.
        lacks_breaks: whether it cannot follow the data in time.
        converges_slowly: whether that data is so rough that a solve and its check may err alike.
        fails_for_good: whether a trial that fails would fail again, however fine.
    """

    times: Breaks
    shortest: ByLane
    lacks_breaks: Flags
    converges_slowly: Flags
    fails_for_good: Flags

    def __init__(self, request: ToleranceRequest, rtol: ByLane) -> None: ...

    def trial(self, grid: Discretisation, goal: Goal, wanted: Flags, checked: Flags) -> Trial:
        """Solve the wanted lanes coarsely, and finely too where they are to be `checked`."""

    def remedies(self, trial: Trial, missed: Shortfall) -> list[tuple[Flags, Remedy]]:
        """Return the causes of a shortfall that more elements would not mend, in order."""

    @staticmethod
    def blank_plan(request: ToleranceRequest) -> tuple[Breaks, PyTree]:
        """Return the shapes of `times` and of a trial's plan."""

    @staticmethod
    def replay(grid: Discretisation, times: Breaks, plan: PyTree) -> tuple[Array, Carried | None]:
        """Return the fine solve and its state again, as differentiable functions."""
