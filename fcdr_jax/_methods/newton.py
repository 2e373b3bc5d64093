"""The stage equations with a pointwise term, M Φ Z + A_i Z_i = rhs_i + F_i(u + Z_i).

Most steps need only a simplified Newton iteration, whose one factorisation is renewed if it
contracts slowly. A lane where that diverges, or meets a pole of F, is solved by sweeps over the
stages that are damped node by node.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.folds import largest_of
from .._jax.implicit import as_pytree, implicit_root
from .._jax.lanes import where_lanes
from .._jax.shapes import Bool, ByLane, Flags, Vectors
from .damping import ROUNDING, damped
from .progress import STALE_RATE, Progress, largest
from .stages import SWEEP_RATE, Map, Stages

_HOPELESS_RATE = 0.7  # at which the simplified iteration is left
_MAX_JACOBIANS = 3
_MAX_SWEEPS = 200  # and one more for each node, since a sweep may move a front by only one
_MAX_SWEEPS_TO_PRECISION = 40  # whoever asks for a precision can shorten the step instead
_PATIENCE = 8  # the sweeps after which, with a precision, a growing correction ends them
_CAUTIOUS_SWEEPS = 30
_CAUTIOUS_GROWTH = 0.5  # the largest slope in those, as a share of a stage's shift
_VISIBLE = 1e-3  # a move against the force, as a share of u


class Root(NamedTuple):
    """Z and u + Z. Each is kept, since either may be lost to rounding beside u."""

    z: Vectors
    v: Vectors


def _tangent(f: Map, v: Array) -> tuple[Array, Array]:
    """Return the value and the slope of a pointwise function."""
    return jax.jvp(f, (v,), (jnp.ones_like(v),))


def slope(f: Map, v: Array) -> Array:
    return _tangent(f, v)[1]


class _Equations(NamedTuple):
    stages: Stages
    rhs: Vectors
    f: Map
    u: Vectors

    def start(self) -> Root:
        return Root(jnp.zeros_like(self.rhs), jnp.broadcast_to(self.u, self.rhs.shape))

    def misfit(self, root: Root, force: Vectors) -> Array:
        return self.rhs + force - self.stages.apply(root.z)

    def distance(self, root: Root, step: Vectors, misfit: Vectors, slopes: Vectors) -> ByLane:
        """Return how far the root may be.

        A huge slope makes the correction tiny even far from it, so the misfit counts too.
        """
        noise = ROUNDING * jnp.finfo(step.dtype).eps * abs(slopes * root.v)
        unbalanced = (abs(misfit) - noise) / self.stages.stiffness(step)
        return largest(jnp.maximum(abs(step), unbalanced))


def _simplified(equations: _Equations, crosses: Map, guess: Vectors) -> tuple[Root, Array]:
    """Return the last sound iterate, and whether it is the root."""
    stages, scale = equations.stages, largest(equations.u)

    def with_new_jacobian(outer: Any) -> Any:
        jacobians, root, progress, hopeful = outer
        slopes = slope(equations.f, root.v)
        inverse = stages.less_slope(slopes).rough_inverse(transpose=False)

        def improve(state: Any) -> Any:
            root, progress, _, active = state
            misfit = equations.misfit(root, equations.f(root.v))
            step = inverse(misfit)
            size = equations.distance(root, step, misfit, slopes)
            root = Root(root.z + step, root.v + step)
            progress = progress.after(size, scale + largest(root.z), stages.precision)
            hopeful = progress.settled | (progress.rate < _HOPELESS_RATE)
            going = hopeful & ~progress.settled & (progress.rate < STALE_RATE)
            return where_lanes(active, (root, progress, hopeful, going), state)

        # Corrections from different Jacobians give no rate.
        start = (root, Progress.start(progress.settled), hopeful, hopeful & ~progress.settled)
        root, progress, hopeful, _ = lax.while_loop(lambda state: state[3].any(), improve, start)
        return jacobians + 1, root, progress, hopeful

    def is_unfinished(outer: Any) -> Array:
        jacobians, _, progress, hopeful = outer
        return (jacobians < _MAX_JACOBIANS) & (hopeful & ~progress.settled).any()

    no = jnp.zeros(equations.rhs.shape[-1], bool)
    start = (0, Root(guess, equations.u + guess), Progress.start(no), ~no)
    _, root, progress, _ = lax.while_loop(is_unfinished, with_new_jacobian, start)
    return root, progress.settled & ~largest_of(crosses(root.v), (0, 1))


def _swept(equations: _Equations, crosses: Map, needed: Flags) -> tuple[Root, Array]:
    """Return the root that damped sweeps find in the needed lanes, and whether they found one."""
    stages, rhs, f, u = equations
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
        force, slopes = _tangent(f, root.v)
        # A slope above the shift would send a node against its force, to an unstable state.
        cautious = progress.made < min(_CAUTIOUS_SWEEPS, limit // 2)
        slopes = jnp.where(cautious, jnp.minimum(slopes, _CAUTIOUS_GROWTH * inertia), slopes)

        def adjust(stage: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
            def on_branch(v: Array) -> Array:
                v = jnp.broadcast_to(v, rhs.shape)
                return jnp.where(crosses(v), jnp.nan, f(v))[stage]

            old, tangent = root.v[stage], (force[stage], slopes[stage])
            step = jnp.where(active, step, 0.0)
            new = damped(on_branch, old, step, tangent, inertia[stage], stiffness[stage])
            return jnp.where(new == old + step, step, new - old), (new, step)

        misfit = equations.misfit(root, force)
        moved, (v, step) = stages.less_slope(slopes).sweep(misfit, triangle, adjust=adjust)
        size = equations.distance(root, jnp.maximum(abs(step), abs(moved)), misfit, slopes)
        # After a wild excursion the sum of the moves has lost its digits.
        z, rounding = root.z + moved, ROUNDING * jnp.finfo(v.dtype).eps * (abs(u) + abs(v))
        root = Root(jnp.where(abs(v - u - z) > rounding, v - u, z), v)
        progress = progress.after(size, largest(u) + largest(root.z), stages.precision, SWEEP_RATE)
        return where_lanes(active, (root, progress), state)

    start = (equations.start(), Progress.start(~needed))
    root, progress = lax.while_loop(lambda state: is_active(state[1]).any(), improve, start)
    return root, needed & progress.settled


def _find(equations: _Equations, crosses: Map, guess: Vectors, may_damp: bool) -> Root:
    stages, rhs, f, u = equations
    root, found = _simplified(equations, crosses, guess)
    if not may_damp:
        return jax.tree.map(lambda part: jnp.where(found, part, jnp.nan), root)
    # Growth that outruns the step has roots against the force, at or past the state it leaves.
    force, slopes = _tangent(f, equations.start().v)
    inertia, visible = stages.inertia(rhs), abs(root.z) > _VISIBLE * largest(u)
    backward = largest_of(((slopes > inertia) & visible & ((rhs + force) * root.z < 0))[-1], 0)
    other, better = _swept(equations, crosses, ~found | backward)
    # Linear growth has no other root. Its slope stays high, and so it is reported as unresolved.
    found &= ~backward | largest_of(slope(f, root.v) > inertia, (0, 1))
    root = where_lanes(better, other, root)
    return jax.tree.map(lambda part: jnp.where(found | better, part, jnp.nan), root)


class _Solved(NamedTuple):
    """The equations, their root without derivatives, and the nodes that a steep F holds still.

    The unknown for derivatives is the change in u + Z at those nodes, and in Z elsewhere.
    Either way it is the smaller, so no huge slope multiplies a difference that has cancelled.
    """

    equations: _Equations
    root: Root
    fixed_u: Vectors
    held: Bool[Array, "time node lane"]

    def moved(self, change: Vectors) -> Root:
        drift = self.equations.u - self.fixed_u
        return Root(
            self.root.z + change - jnp.where(self.held, drift, 0.0),
            self.root.v + change + jnp.where(self.held, 0.0, drift),
        )

    def misfit(self, change: Vectors) -> Array:
        root = self.moved(change)
        return self.equations.misfit(root, self.equations.f(root.v))

    def solve(self, change: Vectors, rhs: Vectors) -> Array:
        slopes = slope(self.equations.f, self.moved(change).v)
        return self.equations.stages.less_slope(slopes).solve(rhs)


def solve_nonlinear(
    stages: Stages,
    rhs: Vectors,
    f: Map,
    u: Vectors,
    crosses_pole: Callable[[Array, Array], Array],
    guess: Vectors,
    may_damp: bool,
) -> Root:
    """Return the root on the same side of every pole as u, or NaN in a lane where none is found.

    Its derivatives, of any order, are those of the equations. The damped sweeps take long to
    compile, so they are left out unless it `may_damp`.
    """
    equations = _Equations(stages, rhs, as_pytree(f, rhs), u)
    fixed = lax.stop_gradient(equations)
    crosses = lax.stop_gradient(as_pytree(lambda v: crosses_pole(fixed.start().v, v), rhs))
    root = _find(fixed, crosses, lax.stop_gradient(guess), may_damp)
    held = -slope(fixed.f, root.v) > fixed.stages.stiffness(rhs)
    solved = _Solved(equations, root, fixed.u, held)
    return solved.moved(implicit_root(jnp.zeros_like(rhs), _Solved.misfit, _Solved.solve, solved))
