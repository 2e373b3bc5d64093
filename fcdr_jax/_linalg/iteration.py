"""Solve A x = b with an approximate inverse P, lane by lane.

Plain corrections by P are made while they shrink fast, as they do when P is exact but for rounding.
Then a Krylov method takes over, and one more correction checks what it found. Both watch
P (b − A x), which is near the error. The residual itself is not, on graded elements.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.lanes import modulus
from .._jax.reductions import largest_of
from .._jax.shapes import ByLane, Flags, Int, Map, Vector
from .idr import Effort, norm, reduce_residual

_FAST_RATE, _FEW_CORRECTIONS = 0.05, 3
_SLOWEST_RATE = 0.9  # of plain corrections, where nothing takes over
_MOST_RESTARTS = 3
_AIM = 0.7  # of the precision, so that the check does not fail by a hair

# Powers of the rounding unit.
_TIGHTEST = 0.9  # the precision when none is asked for
_NOISE = 0.7  # a correction this small that stays so ends the work
_KRYLOV_NOISE = 0.6  # likewise after the Krylov method, since it serves where P is far off


class _Iterate(NamedTuple):
    """`correction` is P (b − A x), `size` its norm, and `restarts` counts the Krylov solves."""

    x: Vector
    correction: Vector
    size: ByLane
    restarts: Int[Array, " lane"]
    active: Flags
    found: Flags


def solve(
    apply: Map,
    approximate: Map,
    rhs: Vector,
    known: Vector,
    precision: Array | None,
    *,
    is_nearly_exact: bool,
    effort: Effort,
) -> Vector:
    """Return x, or NaN in a lane where it is not found to that share of its size.

    It starts from `known`, and P must leave alone the entries that are already right in that.
    """
    limits = jnp.finfo(rhs.dtype)
    eps = float(limits.eps)
    wanted = jnp.maximum(0.0 if precision is None else precision, eps**_TIGHTEST)
    # Squares of the data could underflow or overflow.
    unit = jnp.maximum(largest_of(modulus(rhs), 0), limits.tiny / limits.eps)
    rhs, known = rhs * (1 / unit), known * (1 / unit)
    starts_at_zero = ~largest_of(known != 0)

    def restarted(now: _Iterate, slow: Array) -> _Iterate:
        x = reduce_residual(
            lambda v: approximate(apply(v)), now.x, now.correction, _AIM * wanted, slow, effort
        )
        correction = jnp.where(slow, 0, now.correction)
        return now._replace(x=x, correction=correction, restarts=now.restarts + slow)

    def correct(state: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        is_first, last = state
        x = last.x + last.correction
        misfit = lax.cond(is_first & starts_at_zero, lambda: rhs, lambda: rhs - apply(known + x))
        correction = approximate(misfit)
        size, scale = norm(correction), norm(x)
        rate, is_plain = size / last.size, last.restarts == 0
        ends_soon = size * rate**_FEW_CORRECTIONS <= wanted * scale
        limit = jnp.where(ends_soon | is_nearly_exact, _SLOWEST_RATE, _FAST_RATE)
        is_fast = is_plain & (rate < limit)
        noise = jnp.where(is_plain, eps**_NOISE, eps**_KRYLOV_NOISE)
        found = size <= jnp.where(is_fast, wanted, jnp.maximum(wanted, noise)) * scale
        may_restart = (last.restarts < _MOST_RESTARTS) & (not is_nearly_exact)
        active = ~found & jnp.isfinite(size) & (is_fast | may_restart)
        now = _Iterate(x, correction, size, last.restarts, active, found)
        now = jax.tree.map(lambda new, old: jnp.where(last.active, new, old), now, last)
        if not is_nearly_exact:
            slow = now.active & ~is_fast
            now = lax.cond(slow.any(), restarted, lambda same, _: same, now, slow)
        return jnp.zeros((), bool), now

    zero, no = jnp.zeros_like(rhs), jnp.zeros(unit.shape, bool)
    first = _Iterate(zero, zero, jnp.full_like(unit, jnp.inf), no.astype(int), ~no, no)
    _, end = lax.while_loop(lambda s: s[1].active.any(), correct, (jnp.ones((), bool), first))
    return jnp.where(end.found, (known + end.x + end.correction) * unit, jnp.nan)
