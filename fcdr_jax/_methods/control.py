"""Estimate the error of Radau's steps, and choose their sizes.

A step's error is taken to be that of its polynomial, which the output and the memory are both read
from. The estimate is not filtered through the operator, as Hairer and Wanner's is: that would
hide the error between the levels in a stiff part, where it is the only one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.hints import one_kernel
from .._jax.lanes import combine
from .._jax.shapes import ByLane, Flags, Float, Vector, Vectors
from .._model.interpolation import lagrange_weights
from .progress import largest_by_part
from .tableau import radau_iia

# An even number of stages has complex shifts only, which one batched solve serves.
TABLEAU = radau_iia(4)
POWER = TABLEAU.stages + 1  # of the step, in its error

_LEVELS = TABLEAU.levels
_NODE_POLYNOMIAL = np.poly(_LEVELS)
_ITS_PEAK = float(abs(np.polyval(_NODE_POLYNOMIAL, np.linspace(0, 1, 101))).max())
_TOP_TERM = 1 / np.polyval(np.polyder(_NODE_POLYNOMIAL), _LEVELS)
_HALF_A_JUMP = (_TOP_TERM / _TOP_TERM[0] / 2).tolist()  # if that is all the top term holds
# For exp(−rt) at the worst rate.
_TRANSIENT_ERROR = _ITS_PEAK / math.factorial(POWER) * (POWER / np.e) ** POWER

_SUDDEN = 100.0  # times the error that the last step predicts
_SAFETY = 0.85
_MOST_GROWTH, _MOST_SHRINKING = 8.0, 5.0
_RECOVERY = 1.3  # of the growth, with each sound attempt
# After a jump the error falls slowly with the step, so the first one may have to shrink a lot.
_FIRST_SHRINKING, _POWER_AFTER_A_JUMP = 1e3, 0.75
_FURTHEST_GUESS = 1.5  # lengths of the last step, past which its polynomial is no guide


def transient_error(size: Array, elapsed: Array) -> Array:
    """Return the most that a step can miss of a unit transient which began `elapsed` before it."""
    return _TRANSIENT_ERROR * (size / (elapsed + size / 2)) ** POWER


class LastStep(NamedTuple):
    """Its levels less the last of them, and its size, which is 0 just after a break."""

    changes: Vectors
    size: ByLane

    @classmethod
    def none(cls, like: Vector) -> "LastStep":
        return cls(jnp.zeros((TABLEAU.stages, *like.shape)), jnp.zeros(like.shape[-1]))

    @classmethod
    def of(cls, rise: Vectors, size: ByLane) -> "LastStep":
        return cls(jnp.concatenate([-rise[-1:], rise[:-1] - rise[-1]]), size)

    @one_kernel
    def guess(self, size: ByLane) -> Vectors:
        """Extrapolate how far u will move by the stages of the next step."""
        ratio = jnp.where(self.size > 0, jnp.minimum(size / self.size, _FURTHEST_GUESS), 0.0)
        weights = lagrange_weights(_LEVELS, 1 + TABLEAU.fractions[:, None, None] * ratio)
        return combine(weights[:-1], self.changes)

    def errors(self, rise: Vectors, size: ByLane, parts: int) -> tuple[Array, Array]:
        """Estimate the next step's error in each part, from how its polynomial misses this one.

        The second figure is what that would cost, were it due to a kink just after the start.
        """
        is_first = self.size == 0
        back = jnp.where(is_first, -1.0, -(1 - _LEVELS[1]) * self.size / size)
        weights = [
            jnp.where(is_first, first, later)
            for first, later in zip(_HALF_A_JUMP, lagrange_weights(_LEVELS, back), strict=True)
        ]
        missed = combine(weights[1:], rise) - jnp.where(is_first, 0.0, self.changes[1])
        largest = largest_by_part(missed[None], parts)
        to_error = _ITS_PEAK / jnp.abs(math.prod([back - level for level in _LEVELS]))
        return jnp.where(is_first, 1.0, to_error) * largest, _LEVELS[1] * largest / -back


class Controller(NamedTuple):
    """What the choice of sizes remembers.

    Attributes:
        size: that of the next attempt.
        first_size: that of the first attempt after the next break.
        error: that of the last step.
        growth: the most by which the size may grow. An unsound attempt sets it back to 1, since
            it is dear and no estimate foresaw it.
    """

    size: ByLane
    first_size: ByLane
    error: Float[Array, "part lane"]
    growth: ByLane

    @classmethod
    def first(cls, size: ByLane, parts: int) -> "Controller":
        return cls(size, size, jnp.zeros((parts, len(size))), jnp.full_like(size, _MOST_GROWTH))

    def is_sudden(self, error: Array, size: ByLane, last: LastStep) -> Array:
        """Whether u may have a kink, as it does where it crosses a jump in f."""
        expected = self.error * jnp.minimum(size / last.size, _MOST_GROWTH) ** POWER
        return (last.size > 0) & (error > _SUDDEN * expected)

    def after(
        self,
        size: ByLane,
        error: Array,
        excess: ByLane,
        is_first: Flags,
        accepted: Flags,
        ends_span: Flags,
    ) -> "Controller":
        """Move on from an attempt whose error was `excess` times what is allowed, or NaN."""
        power = jnp.where(is_first & ~accepted, _POWER_AFTER_A_JUMP, 1 / POWER)
        least = 1 / jnp.where(is_first & jnp.isfinite(excess), _FIRST_SHRINKING, _MOST_SHRINKING)
        wanted = size * jnp.minimum(jnp.fmax(_SAFETY * excess**-power, least), self.growth)
        # A step that a break cut short says nothing against the size that was asked for.
        after_break = jnp.where(ends_span, jnp.maximum(wanted, self.size), wanted)
        first_size = jnp.where(is_first & accepted, after_break, self.first_size)
        return Controller(
            jnp.where(accepted & ends_span, first_size, wanted),
            first_size,
            jnp.where(accepted, error, self.error),
            jnp.where(jnp.isnan(excess), 1.0, jnp.minimum(_RECOVERY * self.growth, _MOST_GROWTH)),
        )
