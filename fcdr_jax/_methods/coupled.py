"""The stage equations M Φ Z + A_i Z_i = rhs_i + F_i(u + Z_i), where F ties parts or nodes together.

Newton's method keeps one Jacobian while it contracts fast. A correction is halved until the next
is smaller, which is Deuflhard's test (Newton Methods for Nonlinear Problems, 2004) and does not
depend on how stiff a term is.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.folds import largest_of
from .._jax.implicit import as_pytree, implicit_root
from .._jax.lanes import where_lanes
from .._jax.shapes import ByLane, Flags, Vectors
from .._jax.tracing import epsilon
from .._linalg.matrix import Matrix
from .progress import STALE_RATE, Progress, largest_by_part
from .stages import Map, Stages

_MOST_JACOBIANS = 100
_MOST_JACOBIANS_TO_PRECISION = 30  # whoever asks for a precision can shorten the step instead
_LEAST_DAMPING = 2.0**-30


class _Equations(NamedTuple):
    stages: Stages
    rhs: Vectors
    f: Map
    linearised: Callable[[Array], Matrix]
    u: Vectors

    def misfit(self, z: Vectors) -> Vectors:
        return self.rhs + self.f(self.u + z) - self.stages.apply(z)

    def tangent(self, z: Vectors) -> Stages:
        return dataclasses.replace(self.stages, matrices=self.linearised(self.u + z))

    def solve(self, z: Vectors, rhs: Vectors) -> Vectors:
        return self.tangent(z).solve(rhs)


class _Search(NamedTuple):
    """`step` is the next correction to z, of which the share `damping` is tried."""

    z: Vectors
    step: Vectors
    damping: ByLane
    progress: Progress
    failed: Flags
    going: Flags  # with this Jacobian

    @property
    def is_open(self) -> Flags:
        return ~self.progress.settled & ~self.failed


def _find(equations: _Equations, crosses: Map, parts: int, guess: Vectors) -> Vectors:
    precision = equations.stages.precision
    start_sizes = largest_by_part(equations.u, parts)

    def with_new_jacobian(outer: tuple[Array, _Search]) -> tuple[Array, _Search]:
        jacobians, search = outer
        inverse = equations.tangent(search.z).rough_inverse(transpose=False)

        def improve(now: _Search) -> _Search:
            z = now.z + now.damping * now.step
            step = inverse(equations.misfit(z))
            before, sizes, moved = (largest_by_part(v, parts) for v in (now.step, step, z + step))
            scales = start_sizes + moved
            largest_scale = scales.max(0)
            # A part that starts from zero is all correction, so only the largest can be judged.
            shrinks = sizes.max(0) <= (1 - now.damping / 4) * before.max(0)
            is_noise = sizes.max(0) <= epsilon() ** 0.5 * largest_scale
            is_first = now.progress.made == 0
            better = (is_first | shrinks | is_noise) & jnp.isfinite(largest_scale)
            better &= ~largest_of(crosses(equations.u + z), (0, 1))

            least_scale = (
                epsilon() ** 0.5 * largest_scale + jnp.finfo(z.dtype).tiny / epsilon() ** 2
            )
            size = (sizes / jnp.maximum(scales, least_scale)).max(0)
            progress = now.progress.after(size, jnp.ones_like(size), precision)
            is_fast = ~progress.settled & (progress.rate < STALE_RATE)
            accepted = _Search(z, step, jnp.ones_like(size), progress, now.failed, is_fast)
            # Only a correction from a fresh Jacobian is sure to lead downhill.
            failed = is_first | (now.damping < _LEAST_DAMPING)
            going = ~failed & (now.progress.made == 1)
            refused = now._replace(damping=now.damping / 2, failed=failed, going=going)
            return where_lanes(now.going, where_lanes(better, accepted, refused), now)

        fresh = search._replace(
            step=jnp.zeros_like(search.z),
            progress=Progress.start(~search.is_open),
            going=search.is_open,
        )
        fresh = where_lanes(search.is_open, fresh, search)
        return jacobians + 1, lax.while_loop(lambda now: now.going.any(), improve, fresh)

    def is_unfinished(outer: tuple[Array, _Search]) -> Array:
        most = _MOST_JACOBIANS if precision is None else _MOST_JACOBIANS_TO_PRECISION
        return (outer[0] < most) & outer[1].is_open.any()

    zero, no = jnp.zeros_like(equations.rhs), jnp.zeros(equations.rhs.shape[-1], bool)
    first = _Search(guess, zero, jnp.ones(no.shape), Progress.start(no), no, no)
    _, end = lax.while_loop(is_unfinished, with_new_jacobian, (jnp.zeros((), int), first))
    return jnp.where(end.progress.settled, end.z + end.step, jnp.nan)


def solve_coupled(
    stages: Stages,
    rhs: Vectors,
    f: Map,
    linearised: Callable[[Array], Matrix],
    u: Vectors,
    crosses_pole: Callable[[Array, Array], Array],
    parts: int,
    guess: Vectors,
) -> Vectors:
    """Return Z on the same side of every pole as u, or NaN in a lane where none is found.

    Its derivatives, of any order, are those of the equations.
    """
    equations = _Equations(stages, rhs, as_pytree(f, rhs), as_pytree(linearised, rhs), u)
    fixed = lax.stop_gradient(equations)
    start = jnp.broadcast_to(fixed.u, rhs.shape)
    crosses = lax.stop_gradient(as_pytree(lambda v: crosses_pole(start, v), rhs))
    root = _find(fixed, crosses, parts, lax.stop_gradient(guess))
    return implicit_root(root, _Equations.misfit, _Equations.solve, equations)
