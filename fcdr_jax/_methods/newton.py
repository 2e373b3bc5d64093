"""Newton's method for nonlinear stage equations.

It keeps one Jacobian while it contracts fast. A correction is halved until the next is smaller,
which is Deuflhard's test (Newton Methods for Nonlinear Problems, 2004) and does not depend on how
stiff a term is. One factor for all the nodes does little against a steep pointwise term, so there
it gives up early, and `damping` takes over or the step is shortened.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import where_lanes
from .._jax.shapes import ByLane, Flags, Vectors
from .._jax.tracing import epsilon
from .equations import Equations, Root
from .progress import STALE_RATE, Progress, largest_by_part

_MOST_JACOBIANS, _MOST_POINTWISE_JACOBIANS = 100, 4
_MOST_JACOBIANS_TO_PRECISION = 30  # whoever asks for a precision can shorten the step instead
_LEAST_DAMPING = 2.0**-30


class _Search(NamedTuple):
    """`step` is the next correction. It is `length` long, and the share `damping` is tried."""

    root: Root
    step: Vectors
    length: ByLane
    damping: ByLane
    progress: Progress
    failed: Flags
    going: Flags  # with this Jacobian

    @property
    def is_open(self) -> Flags:
        return ~self.progress.settled & ~self.failed


def newton(equations: Equations, guess: Vectors, parts: int) -> tuple[Root, Flags]:
    """Return the last sound iterate, and whether it is the root. Each part has its own scale."""
    precision, start_sizes = equations.stages.precision, largest_by_part(equations.u, parts)
    most = _MOST_JACOBIANS if precision is None else _MOST_JACOBIANS_TO_PRECISION
    least_damping = _LEAST_DAMPING
    if equations.linearised is None:
        most, least_damping = _MOST_POINTWISE_JACOBIANS, 1.0

    def with_new_jacobian(outer: tuple[Array, _Search]) -> tuple[Array, _Search]:
        jacobians, search = outer
        slopes = equations.slopes(search.root.v)
        inverse = equations.tangent(search.root.v).rough_inverse(transpose=False)

        def improve(now: _Search) -> _Search:
            root = now.root.plus(now.damping * now.step)
            misfit = equations.misfit(root)
            step = inverse(misfit)
            sizes = largest_by_part(equations.distance(root, step, misfit, slopes), parts)
            scales = start_sizes + largest_by_part(root.z + step, parts)
            # A part that starts from zero is all correction, so only the largest can be judged.
            length, noise = sizes.max(0), epsilon() ** 0.5 * scales.max(0)
            shrinks = (length <= (1 - now.damping / 4) * now.length) | (length <= noise)
            is_first = now.progress.made == 0
            better = (is_first | shrinks) & jnp.isfinite(noise)

            least_scale = noise + jnp.finfo(step.dtype).tiny / epsilon() ** 2
            size, one = (sizes / jnp.maximum(scales, least_scale)).max(0), jnp.ones_like(length)
            progress = now.progress.after(size, one, precision)
            is_fast = ~progress.settled & (progress.rate < STALE_RATE)
            accepted = _Search(root, step, length, one, progress, now.failed, is_fast)
            # Only a correction from a fresh Jacobian is sure to lead downhill.
            is_fresh = now.progress.made == 1
            failed = is_first | (is_fresh & (now.damping <= least_damping))
            refused = now._replace(damping=now.damping / 2, failed=failed, going=is_fresh & ~failed)
            return where_lanes(now.going, where_lanes(better, accepted, refused), now)

        # Corrections from different Jacobians give no rate.
        fresh = search._replace(
            step=jnp.where(search.is_open, 0.0, search.step),
            progress=Progress.start(search.progress.settled),
            going=search.is_open,
        )
        return jacobians + 1, lax.while_loop(lambda now: now.going.any(), improve, fresh)

    def is_unfinished(outer: tuple[Array, _Search]) -> Array:
        return (outer[0] < most) & outer[1].is_open.any()

    no, one = jnp.zeros(guess.shape[-1], bool), jnp.ones(guess.shape[-1])
    first = _Search(equations.at(guess), 0 * guess, one, one, Progress.start(no), no, no)
    _, end = lax.while_loop(is_unfinished, with_new_jacobian, (jnp.zeros((), int), first))
    return end.root.plus(end.step), end.progress.settled
