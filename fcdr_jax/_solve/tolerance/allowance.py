"""How large an error one step may make.

An error that lasts for a step τ reaches an output a time Δ later with a weight of about τ/Δ.
Steps are judged with that weight, so a start that no step could resolve costs only a few.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.tracing import epsilon
from ..._methods.control import transient_error

_WEIGHT_POWER = 0.75  # below 1, because in a closed system errors add up and do not fade
_LOOSEST = 1e-2  # of how far u moves in the step, however far off the next output is
_FADING = 1e-3  # of rtol times the present u: the least error that is aimed at
_ROUNDING = 64  # roundings of u, under which an estimate is noise
_KINK_NOISE = 1e3  # times that, since for a kink a short step's cubic is taken far back
_ONSET = 30.0  # growth within a step that only data can cause
_STEPS_FOR_ONE_ERROR = 10.0  # since a level is far more accurate than the cubic around it
_UNSEEN = 1e-3  # of the goal
# A transient that only a derivative has may be missed by this many tolerances, of which the fine
# march leaves a sixteenth. It is smooth, so its errors fade faster than the weight says.
_DERIVATIVE_SLACK, _HIDDEN_POWER = 400.0, 1.25


def rounding_across_parts(sizes: Array) -> Array | float:
    """Return what the largest part may leave in one that should be zero."""
    return epsilon() ** 1.5 * sizes.max() if len(sizes) > 1 else 0.0


def weight_as_a_wave(order: Array, nearest: Array, farthest: Array) -> Array:
    """Return the weight of a step's error above order 1, with outputs so many steps ahead.

    What a step misses there rings on, at about the step's own frequency, and the errors of all the
    steps within that time add up. Both marches would damp such a wave alike.
    """
    damping = jnp.maximum(-jnp.cos(jnp.pi / jnp.maximum(order, 1.0)), epsilon())
    steps = jnp.clip(1 / damping, nearest, farthest)
    return jnp.exp(-damping * steps) * jnp.maximum(steps / _STEPS_FOR_ONE_ERROR, 1.0)


class Goal(NamedTuple):
    """An error of atol + rtol · scale is allowed. The scale is infinite until it is known.

    It has an entry for each part, as have the sizes and the errors below.

    Where u `may_grow`, so may its errors, and they are held to the size that u has at the time.
    Errors in time are aimed at `strictness` times the goal.
    """

    rtol: Array
    atol: Array
    scale: Array
    may_grow: Array
    strictness: Array

    @property
    def error(self) -> Array:
        return self.atol + self.rtol * self.scale

    def while_at(self, size: Array) -> Array:
        scale = jnp.where(self.may_grow, jnp.minimum(size, self.scale), self.scale)
        return self.atol + self.rtol * scale


class Allowance:
    """That of a step with this weight, at whose end |u| is at most `largest`.

    `earlier_peak` is the largest |u| before it.
    """

    def __init__(self, goal: Goal, weight: Array, largest: Array, earlier_peak: Array) -> None:
        self._goal, self._weight = goal, weight
        self._peak = jnp.maximum(earlier_peak, largest)
        self._noise = _ROUNDING * epsilon() * largest + jnp.finfo(largest.dtype).tiny / epsilon()
        self._noise += rounding_across_parts(largest)
        # If u fades by many decades before it is read, its errors fade with it.
        self._local = jnp.maximum(goal.while_at(self._peak), _FADING * goal.rtol * largest)
        # The foot of a Gaussian rises through hundreds of decades, none of which matters.
        unseen = largest < _UNSEEN * goal.strictness * goal.error
        self._is_onset = unseen & (largest > _ONSET * earlier_peak)

    def in_time(
        self, error: Array, kink: Array, motion: Array, is_first: Array, lasting: Array | float
    ) -> Array:
        """Return the larger of `Controller.errors`, each as a multiple of what is allowed.

        `lasting` is the step's `weight_as_a_wave`, or 0.
        """
        aim = self._goal.strictness * self._local
        allowed = aim / jnp.maximum(self._weight, lasting) ** _WEIGHT_POWER
        loosest = _LOOSEST * jnp.maximum(motion, self._local)
        allowed = jnp.where(is_first, allowed, jnp.minimum(allowed, loosest))
        # Both marches would miss a kink before the first stage alike, so it gets no discount.
        of_kink = kink / jnp.maximum(aim, _KINK_NOISE * self._noise)
        excess = jnp.maximum(error / jnp.maximum(allowed, self._noise), of_kink)
        return jnp.where(self._is_onset & ~is_first, jnp.minimum(excess, _UNSEEN), excess).max()

    def in_derivatives(self, size: Array, since_jump: Array) -> Array:
        """Likewise for a derivative, which may relax after a jump that leaves u at rest."""
        goal = self._goal
        relative = goal.rtol + jnp.where(goal.atol > 0, goal.atol / goal.scale.max(), 0.0)
        hidden = transient_error(size, since_jump) * self._weight**_HIDDEN_POWER
        return hidden / (_DERIVATIVE_SLACK * relative * jnp.maximum(goal.strictness, 1))

    def in_space(self, tails: Array) -> Array:
        """Return what the step adds to each element's error, as a multiple of the goal."""
        return (self._weight * tails / jnp.maximum(self._local, self._noise)[:, None]).max(0)
