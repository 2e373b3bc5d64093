"""Fit a Newton correction to a pointwise F, node by node.

A correction δ counts on F changing by slope · δ. Here each node goes instead to where D v − F(v)
has changed as much as was counted on, which is Newton's method in that variable. The inverse of
D v − F(v) has a bounded slope however steep a sink is, and never leads across a pole.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._jax.folds import largest_of
from .._jax.shapes import Vector

_CLOSE_ENOUGH = 0.05  # of the change that was counted on
_FAR_SHORT = 0.4  # of it; short of that, going further could leap into another well of F
ROUNDING = 8  # the error of F, in rounding units of its terms


def _halfway(a: Array, b: Array) -> Array:
    """Return the middle one of the floats from a to b, so that bisection finds tiny roots too."""
    integer = jnp.dtype(f"int{8 * a.dtype.itemsize}")

    def rank(value: Array) -> Array:
        magnitude = lax.bitcast_convert_type(abs(value), integer)
        return jnp.where(value < 0, -magnitude, magnitude)

    middle = (rank(a) >> 1) + (rank(b) >> 1) + (rank(a) & rank(b) & 1)
    magnitude = lax.bitcast_convert_type(abs(middle), a.dtype)
    return jnp.where(middle < 0, -magnitude, magnitude)


def damped(
    force: Callable[[Array], Array],
    v: Vector,
    step: Vector,
    tangent: tuple[Array, Array],
    inertia: Vector,
    stiffness: Vector,
) -> Vector:
    """Return where the nodes should go in place of v + step.

    Args:
        force: F, and NaN beyond a pole.
        v: where they are.
        step: the correction.
        tangent: F at v, and the slope that gave the correction.
        inertia: the D of nodes that move together. It shortens a correction the most.
        stiffness: the D of a node that moves alone. It lengthens a correction the least.
    """
    (value, slope), aim = tangent, v + step
    noise = ROUNDING * jnp.finfo(v.dtype).eps * (abs(value) + abs(slope * v))
    inertia, stiffness = (jnp.maximum(d, 2 * slope) for d in (inertia, stiffness))

    def excess(trial: Array, d: Array) -> Array:
        return jnp.sign(step) * (d * (trial - aim) - (force(trial) - value - slope * step))

    def is_close(excess: Array, d: Array) -> Array:
        return abs(excess) <= _CLOSE_ENOUGH * abs((d - slope) * step) + noise

    at_aim = excess(aim, inertia)
    short = at_aim < 0
    d = jnp.where(short, stiffness, inertia)
    furthest = v + step * jnp.maximum(1 - slope / stiffness, 1.0)

    def bisect(state: Any) -> Any:
        near, far, searching = state
        trial = _halfway(near, far)
        found = excess(trial, d)
        close = is_close(found, d)
        return (
            jnp.where(searching & (close | (found < 0)), trial, near),
            jnp.where(found < 0, far, trial),
            searching & ~close & (trial != near) & (trial != far),
        )

    nearly = short & (at_aim > -_FAR_SHORT * abs((d - slope) * step))
    searching = ~is_close(at_aim, d) & ~nearly & jnp.isfinite(furthest)
    start = (jnp.where(searching & ~short, v, aim), jnp.where(short, furthest, aim), searching)
    return lax.while_loop(lambda state: largest_of(state[2]), bisect, start)[0]
