"""Solve A x = b with an approximate inverse P, lane by lane. Vectors are [node, lane].

Plain corrections by P are made while they shrink fast, as they do when P is exact but for rounding.
Then the generalised conjugate residual method takes over, with the choice of directions that keeps
it stable (Jiránek and Rozložník, Numerical Algorithms 53, 2010). Both watch P (b − A x), which is
near the error. The residual itself is not, on elements of very different sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.folds import largest_of

Map = Callable[[Array], Array]

MOST_ITERATIONS = 1000
_FAST_RATE = 0.05
_SLOWEST_RATE = 0.9  # of plain corrections, where nothing takes over
_NOISE = 0.7  # a power of the rounding unit: a correction this small that stays so ends the work
_TIGHTEST = 0.9  # likewise, the precision when none is asked for
_PROGRESS = 0.9  # by which the residual must shrink to be the next direction
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS, _BYTES_OF_DIRECTIONS = 8, 48, 8e8


def _norm(v: Array) -> Array:
    squares = v.real**2 + v.imag**2 if jnp.iscomplexobj(v) else v**2
    return jnp.sqrt(squares.sum(0))


class _Iterate(NamedTuple):
    """`correction` is P (b − A x), and `size` and `rate` are its norm and how that last fell."""

    made: Array
    x: Array
    correction: Array
    size: Array
    rate: Array

    def where(self, active: Array, other: "_Iterate") -> "_Iterate":
        chosen = jax.tree.map(lambda new, old: jnp.where(active, new, old), self[1:], other[1:])
        return _Iterate(self.made, *chosen)


def _by_directions(apply: Map, start: _Iterate, is_active: Callable[[_Iterate], Array]) -> _Iterate:
    """Minimise the correction over the latest directions. `apply` is P A."""
    room = int(_BYTES_OF_DIRECTIONS / (2 * start.x.size * start.x.dtype.itemsize))
    room = min(max(room, _FEWEST_DIRECTIONS), _MOST_DIRECTIONS)

    def improve(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        now, kept = state
        active, made = is_active(now), now.made
        fresh = (now.rate < _PROGRESS) | (made == 0)
        direction = jnp.where(fresh, now.correction / now.size, kept[(made - 1) % room, 1])

        def orthogonalise(index: Array, pair: Array) -> Array:
            return pair - (kept[index, 1].conj() * pair[1]).sum(0) * kept[index]

        pair = jnp.stack([direction, apply(direction)])
        pair = lax.fori_loop(0, jnp.minimum(made, room), orthogonalise, pair)
        pair = pair * (1 / _norm(pair[1]))
        length = (pair[1].conj() * now.correction).sum(0)
        correction = now.correction - length * pair[1]
        size = _norm(correction)
        new = _Iterate(made + 1, now.x + length * pair[0], correction, size, size / now.size)
        return new.where(active, now), kept.at[made % room].set(pair)

    def is_unfinished(state: tuple[_Iterate, Array]) -> Array:
        return is_active(state[0]).any() & (state[0].made < MOST_ITERATIONS)

    kept = jnp.zeros((room, 2, *start.x.shape), start.x.dtype)
    first = start._replace(made=jnp.zeros_like(start.made))
    return lax.while_loop(is_unfinished, improve, (first, kept))[0]


def solve(
    apply: Map,
    approximate: Map,
    rhs: Array,
    known: Array,
    precision: Array | None,
    *,
    is_nearly_exact: bool,
) -> Array:
    """Return x, or NaN in a lane where it is not found to that share of its size.

    It starts from `known`, and P must leave alone the entries that are already right in that.
    """
    limits = jnp.finfo(rhs.dtype)
    tightest = float(limits.eps) ** _TIGHTEST
    precision = jnp.maximum(tightest if precision is None else precision, tightest)
    # Squares of the data could underflow or overflow.
    unit = jnp.maximum((abs(rhs.real) + abs(rhs.imag)).max(0), limits.tiny / limits.eps)
    rhs, known = rhs * (1 / unit), known * (1 / unit)

    starts_at_zero = ~largest_of(known != 0)

    def is_settled(now: _Iterate, precision: Array | float = precision) -> Array:
        return now.size <= precision * _norm(now.x)

    def is_fast(now: _Iterate) -> Array:
        limit = _SLOWEST_RATE if is_nearly_exact else _FAST_RATE
        return ~is_settled(now) & (now.rate < limit)

    def correct(now: _Iterate) -> _Iterate:
        x = now.x + now.correction
        is_zero = (now.made == 0) & starts_at_zero
        correction = approximate(lax.cond(is_zero, lambda: rhs, lambda: rhs - apply(known + x)))
        size = _norm(correction)
        return _Iterate(now.made + 1, x, correction, size, size / now.size).where(is_fast(now), now)

    zero, no_rate = jnp.zeros_like(rhs), jnp.zeros_like(unit)
    first = _Iterate(jnp.zeros((), int), zero, zero, no_rate + jnp.inf, no_rate)
    end = lax.while_loop(lambda now: is_fast(now).any(), correct, first)
    at_noise = is_settled(end, float(limits.eps) ** _NOISE)

    def is_active(now: _Iterate) -> Array:
        return ~at_noise & ~is_settled(now) & jnp.isfinite(now.size)

    def go_on(start: _Iterate) -> _Iterate:
        return _by_directions(lambda v: approximate(apply(v)), start, is_active)

    if not is_nearly_exact:
        end = lax.cond(is_active(end).any(), go_on, lambda same: same, end)
    found = at_noise | is_settled(end)
    return jnp.where(found, (known + end.x + end.correction) * unit, jnp.nan)
