"""How large an error one step may make. docs/mathematics.md gives the argument.

A step of size τ errs in the modes that change within it. Those that decay reach an output a time Δ
later with a weight of about τ/Δ, so a start that no step could resolve costs only a few. Those that
ring on reach it whole.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.shapes import ByLane, Flags, Float
from ..._jax.tracing import epsilon
from ..._methods.control import POWER, transient_error
from .trial import ByPart, Goal, rounding_across_parts

_WEIGHT_POWER = 0.75  # below 1, because in a closed system errors add up and do not fade
_WAVE_WEIGHT = 30.0  # since a step can wipe out a wave that is several times its estimated error
_LOOSEST = 1e-2  # of how far u moves in the step, however far off the next output is
_NEGLIGIBLE = 1e-3  # of the allowed error
_ROUNDING = 64  # roundings of u, under which an estimate is noise
_ONSET = 30.0  # growth within a step that only data can cause

# A transient that only a derivative has may be missed by this many tolerances, of which the fine
# march leaves a thirtieth. It is smooth, so its errors fade faster than the weight says.
_DERIVATIVE_SLACK, _HIDDEN_POWER = 800.0, 1.25
RINGING = 0.35  # the damping under which a wave lasts for many periods
_STEPS_AT_REST = 400


def damping(angle: ByLane, steepness: ByPart) -> ByPart:
    """Return the e-folds by which a mode of frequency 1/τ decays in the time τ, at least.

    It has φ(z) = its eigenvalue, which lies within `angle` of the negative axis.
    """
    turned = (np.pi - angle) / jnp.maximum(steepness, epsilon())
    return jnp.maximum(-jnp.cos(jnp.minimum(turned, np.pi)), epsilon())


class Reach(NamedTuple):
    """A step's `damping`, and the number of its lengths to the next output."""

    damping: ByPart
    steps: ByLane

    @property
    def of_a_wave(self) -> ByPart:
        """The weight with which an error that rings reaches that output."""
        return _WAVE_WEIGHT * (1 - self.damping) ** 2 * jnp.exp(-self.damping * self.steps)

    @property
    def weight(self) -> ByPart:
        return jnp.maximum(1 / self.steps, self.of_a_wave) ** _WEIGHT_POWER


class StepTolerance:
    """That of a step in which |u| is at most `largest`, after it has been at most `peak`.

    Attributes:
        error: what the step may leave in an output.
        noise: the error under which estimates mean nothing.
    """

    def __init__(self, goal: Goal, reach: Reach, largest: ByPart, peak: ByPart) -> None:
        self._goal, self._reach = goal, reach
        self.noise = _ROUNDING * epsilon() * largest + jnp.finfo(largest.dtype).tiny / epsilon()
        self.noise += rounding_across_parts(largest)
        # An instability enlarges errors as it enlarges u, so they are held to its present size.
        scale = jnp.where(jnp.isfinite(goal.scale), goal.scale, jnp.maximum(peak, largest))
        scale = jnp.where(goal.may_grow, jnp.minimum(scale, largest), scale)
        # If u fades by many decades before it is read, its errors fade with it.
        self.error = goal.atol + goal.rtol * jnp.maximum(scale, _NEGLIGIBLE * largest)
        # The foot of a Gaussian rises through hundreds of decades, none of which matters.
        unseen = largest < _NEGLIGIBLE * goal.strictness * (goal.atol + goal.rtol * goal.scale)
        self._is_onset = unseen & (largest > _ONSET * peak)

    def in_time(self, error: ByPart, kink: ByPart, motion: ByPart, is_first: Flags) -> ByLane:
        """Return the larger of a step's two errors, each as a multiple of what is allowed."""
        aim = self._goal.strictness * self.error
        allowed = aim / self._reach.weight
        loosest = _LOOSEST * jnp.maximum(motion, self.error)
        allowed = jnp.where(is_first, allowed, jnp.minimum(allowed, loosest))
        # Both marches would miss a kink before the first stage alike, so it gets no discount.
        of_kink = kink / jnp.maximum(aim, self.noise / _NEGLIGIBLE)
        excess = jnp.maximum(error / jnp.maximum(allowed, self.noise), of_kink)
        is_onset = self._is_onset & ~is_first
        return jnp.where(is_onset, jnp.minimum(excess, _NEGLIGIBLE), excess).max(0)

    def in_derivatives(
        self, size: ByLane, since_jump: ByLane, horizon: ByLane, at_rest: Flags
    ) -> ByLane:
        """Likewise for a derivative, which may relax or swing while u itself does not.

        `at_rest` is whether a part has not moved yet. Its waves would show in no estimate.
        """
        goal, reach = self._goal, self._reach
        relative = goal.rtol + jnp.where(goal.atol > 0, goal.atol / goal.scale.max(0), 0.0)
        hidden = transient_error(size, since_jump) * reach.steps**-_HIDDEN_POWER
        relaxing = hidden / (_DERIVATIVE_SLACK * relative * jnp.maximum(goal.strictness, 1))
        ringing = RINGING / reach.damping.min(0)
        swinging = jnp.minimum(_STEPS_AT_REST * size / horizon, ringing) ** POWER
        return jnp.maximum(relaxing, jnp.where(at_rest, swinging, 0.0))

    def in_space(self, tails: Float[Array, "part element lane"]) -> Float[Array, "element lane"]:
        """Return what the step adds to each element's error, as a multiple of what is allowed."""
        per_error = 1 / (self._reach.steps * jnp.maximum(self.error, self.noise))
        return (tails * per_error[:, None]).max(0)
