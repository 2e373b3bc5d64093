"""Sweeps over the stages that are damped node by node, for a steep pointwise F.

A correction δ counts on F changing by slope · δ. Here each node goes instead to where D v − F(v)
has changed as much as was counted on, which is Newton's method in that variable. The inverse of
D v − F(v) has a bounded slope however steep a sink is, and never leads across a pole.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import where_lanes
from .._jax.reductions import largest_of
from .._jax.shapes import Flags, Map, Vector
from .equations import ROUNDING, Equations, Root, value_and_slope
from .progress import Progress, largest
from .stages import SWEEP_RATE

_MAX_SWEEPS = 200  # and one more for each node, since a sweep may move a front by only one
_MAX_SWEEPS_TO_PRECISION = 40  # whoever asks for a precision can shorten the step instead
_PATIENCE = 8  # the sweeps after which, with a precision, a growing correction ends them
_CAUTIOUS_SWEEPS = 30
_CAUTIOUS_GROWTH = 0.5  # the largest slope in those, as a share of a stage's shift
_RUNAWAY = 0.05  # a rate of growth, likewise
_VISIBLE = 1e-3  # a move against the force, as a share of u
_CLOSE_ENOUGH = 0.05  # of the change that was counted on
_FAR_SHORT = 0.4  # of it; short of that, going further could leap into another well of F


def safeguarded(
    equations: Equations, f: Map, root: Root, found: Flags, may_shorten: Array | bool
) -> tuple[Root, Flags]:
    """Solve again where Newton's method found no root, or one that lies against the force."""
    stages, rhs, u, *_ = equations
    # Growth that outruns the step has roots against the force, at or past the state it leaves.
    force, slopes = value_and_slope(f, jnp.broadcast_to(u, rhs.shape))
    inertia, visible = stages.inertia(rhs), abs(root.z) > _VISIBLE * largest(u)
    backward = largest_of(((slopes > inertia) & visible & ((rhs + force) * root.z < 0))[-1], 0)
    # Where the peak of u runs away there may be no root, and a shorter step is the cheaper cure.
    is_peak = (abs(u) == largest(u)) & (u != 0)
    runs_away = is_peak & (jnp.minimum(slopes, (rhs + force) / u) > _RUNAWAY * inertia)
    is_too_long = may_shorten & largest_of(runs_away[-1], 0)
    other, better = _swept(equations, f, (~found | backward) & ~is_too_long)
    # Linear growth has no other root. Its slope stays high, and so it is reported as unresolved.
    found &= ~backward | largest_of(value_and_slope(f, root.v)[1] > inertia, (0, 1))
    return where_lanes(better, other, root), found | better


def _swept(equations: Equations, f: Map, needed: Flags) -> tuple[Root, Flags]:
    """Return the root that the sweeps find in the needed lanes, and whether they found one."""
    stages, rhs, u, *_ = equations
    limit = _MAX_SWEEPS + rhs.shape[1] if stages.precision is None else _MAX_SWEEPS_TO_PRECISION

    def is_active(progress: Progress) -> Array:
        hopeless = jnp.isnan(progress.size) | (progress.made >= limit)
        if stages.precision is not None:
            hopeless |= (progress.made >= _PATIENCE) & (progress.rate >= 1)
        return ~progress.settled & ~hopeless

    def improve(state: tuple[Root, Progress]) -> tuple[Root, Progress]:
        root, progress = state
        active, triangle = is_active(progress), stages.triangle()
        shifts = jnp.stack([triangle[k, k] for k in range(len(rhs))])
        shifts = shifts.reshape(len(rhs), -1, triangle.shape[-1])
        inertia = shifts * stages.matrices.weigh(jnp.ones_like(rhs))
        stiffness = inertia + abs(stages.matrices.diagonal())
        force, slopes = value_and_slope(f, root.v)
        # A slope above the shift would send a node against its force, to an unstable state.
        cautious = progress.made < min(_CAUTIOUS_SWEEPS, limit // 2)
        slopes = jnp.where(cautious, jnp.minimum(slopes, _CAUTIOUS_GROWTH * inertia), slopes)

        def adjust(stage: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
            def at_stage(v: Array) -> Array:
                return f(jnp.broadcast_to(v, rhs.shape))[stage]

            old, tangent = root.v[stage], (force[stage], slopes[stage])
            step = jnp.where(active, step, 0.0)
            new = _damped(at_stage, old, step, tangent, inertia[stage], stiffness[stage])
            return jnp.where(new == old + step, step, new - old), (new, step)

        misfit = equations.misfit(root)
        moved, (v, step) = stages.less_slope(slopes).sweep(misfit, triangle, adjust=adjust)
        size = largest(equations.distance(root, jnp.maximum(abs(step), abs(moved)), misfit, slopes))
        # After a wild excursion the sum of the moves has lost its digits.
        z, rounding = root.z + moved, ROUNDING * jnp.finfo(v.dtype).eps * (abs(u) + abs(v))
        root = Root(jnp.where(abs(v - u - z) > rounding, v - u, z), v)
        progress = progress.after(size, largest(u) + largest(root.z), stages.precision, SWEEP_RATE)
        return where_lanes(active, (root, progress), state)

    start = (equations.at(jnp.zeros_like(rhs)), Progress.start(~needed))
    root, progress = lax.while_loop(lambda state: is_active(state[1]).any(), improve, start)
    return root, needed & progress.settled


def _halfway(a: Array, b: Array) -> Array:
    """Return the middle one of the floats from a to b, so that bisection finds tiny roots too."""
    integer = jnp.dtype(f"int{8 * a.dtype.itemsize}")

    def rank(value: Array) -> Array:
        magnitude = lax.bitcast_convert_type(abs(value), integer)
        return jnp.where(value < 0, -magnitude, magnitude)

    middle = (rank(a) >> 1) + (rank(b) >> 1) + (rank(a) & rank(b) & 1)
    magnitude = lax.bitcast_convert_type(abs(middle), a.dtype)
    return jnp.where(middle < 0, -magnitude, magnitude)


def _damped(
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

    def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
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
