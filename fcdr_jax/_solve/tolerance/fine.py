"""The march that gives the result: the coarse one's steps halved, at a higher degree."""

import jax.numpy as jnp
from jax import Array

from ..._jax.folds import largest_of, total_of
from ..._jax.loops import accumulate
from ..._methods.collocation import State
from .setting import Setting
from .timeline import Steps

_PARTS = 2


def fine_march(setting: Setting, steps: Steps) -> Array:
    """Return u as [time, point]. It is differentiable, with the steps held as shares."""
    timeline = setting.timeline
    holder, _ = timeline.locate(steps, _PARTS)

    def advance(index: Array, state: State) -> tuple[State, Array, Array]:
        n, part = jnp.divmod(index, _PARTS)
        start, end = steps.start(n), steps.end[n]
        low, high = (start + (end - start) * (part + k) / _PARTS for k in (0, 1))
        step = setting.scheme.step(state, *timeline.stages(steps.span[n], low, high))
        values = setting.at_outputs(step.levels, largest_of(holder == index))
        return step.state, total_of(holder < index), values

    kept = accumulate(advance, _PARTS * steps.taken, setting.scheme.init(), len(holder) + 1)
    return timeline.read(kept, steps, _PARTS, setting.initial)
