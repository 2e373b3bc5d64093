"""Time meshes that resolve a rough start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.shapes import ByLane, Flags, Float

_ORDER_AT_CEILING = 0.28  # about where the default grading stops rising
_DISTINCT = 64  # roundings of the time at which a span starts


class TimeMesh(NamedTuple):
    """Levels and steps.

    The steps are differences of the time since the last break, so the tiny ones after a break
    keep all their digits.
    """

    t: Float[Array, "level lane"]
    steps: Float[Array, "step lane"]
    valid: Flags


def smallest_step() -> float:
    """The least step, as a share of t_final, that the memory modes are built to resolve."""
    return 1e-20 if jnp.result_type(float) == jnp.float64 else 1e-12


def just_before(t: Array) -> Array:
    """Step a few roundings back, so that data which jumps at t is read on its earlier side."""
    return t * (1 - 4 * jnp.finfo(t.dtype).eps)


def default_grading(order: ByLane) -> Array:
    """About 3/λ, bent smoothly towards a ceiling so that derivatives in λ exist everywhere."""
    return 3 / (order**4 + _ORDER_AT_CEILING**4) ** 0.25


def graded_mesh(t_final: ByLane, grading: ByLane, breaks: tuple[Array, ...], nt: int) -> TimeMesh:
    """Share the steps equally between the spans, and space each as (i/count)^grading."""
    edges = [jnp.zeros_like(t_final), *breaks, t_final]
    counts = np.diff(np.arange(len(edges)) * nt // (len(edges) - 1))
    lanes = jnp.broadcast_shapes(grading.shape, *(edge.shape for edge in edges))
    levels, steps, valid = [jnp.zeros((1, *lanes))], [], grading >= 1
    for start, end, count in zip(edges[:-1], edges[1:], counts, strict=True):
        share = np.arange(1, count + 1)[:, None] / count
        # A uniform part keeps every stage time distinct from the start of the span.
        least = jnp.maximum(
            smallest_step() * t_final, _DISTINCT * jnp.finfo(start.dtype).eps * start
        )
        uniform = jnp.minimum(count * least / (end - start), 1.0)
        graded = jnp.exp(grading * np.log(share))
        elapsed = (end - start) * (graded + uniform * (share - graded))
        elapsed = jnp.broadcast_to(elapsed, (count, *lanes))
        levels.append(jnp.where(share == 1, end, start + elapsed))
        steps.append(jnp.diff(elapsed, axis=0, prepend=0.0))
        valid &= end > start
    return TimeMesh(jnp.concatenate(levels), jnp.concatenate(steps), valid)


def given_mesh(t_final: ByLane, levels: Float[Array, "level lane"]) -> TimeMesh:
    """Check a user's levels, and stretch them by a rounding error to end exactly at t_final."""
    last = np.arange(len(levels))[:, None] == len(levels) - 1
    t = jnp.where(last, t_final, levels * (t_final / levels[-1]))
    steps = jnp.diff(t, axis=0)
    ends_there = abs(levels[-1] - t_final) <= np.sqrt(jnp.finfo(t.dtype).eps) * t_final
    valid = (levels[0] == 0) & ends_there & (steps >= smallest_step() * t_final).all(0)
    return TimeMesh(t, steps, valid)
