"""Induced dimension reduction, IDR(s), lane by lane.

It is van Gijzen and Sonneveld's form (ACM Transactions on Mathematical Software 38, 2011). It
keeps only 2s vectors, and goes on converging where a truncated minimal-residual method stalls.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.lanes import combine, matmul
from .._jax.reductions import total_of
from .._jax.shapes import ByLane, Flags, Float, Inexact, Map, Vector
from .probes import hashed

_LEAST_COSINE = 0.7  # a step of least residual is lengthened as if its angle were no worse


class Effort(NamedTuple):
    """More `shadows`, the s of IDR(s), take fewer iterations that each cost more."""

    shadows: int
    most_iterations: int


def norm(v: Vector) -> ByLane:
    squares = v.real**2 + v.imag**2 if jnp.iscomplexobj(v) else v**2
    return jnp.sqrt(total_of(squares, 0))


def _shadows(size: int, count: int) -> Float[Array, "shadow node"]:
    """Return vectors of random signs, from a hash of the node's number."""
    mixed = hashed(jnp.arange(size, dtype=jnp.uint32))
    bits = (mixed >> np.arange(32 - count, 32, dtype=np.uint32)[:, None]) & 1
    return jnp.where(bits == 1, 1.0, -1.0)


def _substitute(lower: Array, rhs: Array) -> Array:
    solved: list[Array] = []
    for row, value in enumerate(rhs):
        solved.append(
            (value - sum(lower[row, k] * x for k, x in enumerate(solved))) / lower[row, row]
        )
    return jnp.stack(solved)


class _State(NamedTuple):
    made: Array
    x: Vector
    residual: Vector
    active: Flags
    pairs: Inexact[Array, "shadow 2 node lane"]  # directions and their images
    projections: Inexact[Array, "shadow shadow lane"]  # of the images: a lower triangle
    relaxation: Array


def reduce_residual(
    apply: Map,
    x: Vector,
    residual: Vector,
    precision: Array,
    active: Flags,
    effort: Effort,
) -> Vector:
    """Improve x in the active lanes until its residual is that share of it, or else give NaN."""
    count = effort.shadows
    shadows, index = lax.optimization_barrier(_shadows(len(x), count)), np.arange(count)[:, None]

    def projected(v: Vector) -> Array:
        if jnp.iscomplexobj(v):  # real products take half the work
            return lax.complex(projected(v.real), projected(v.imag))
        return matmul(shadows, v)

    def improve(now: _State) -> _State:
        # Each cycle takes one step for each shadow, and then one of least residual.
        turn = now.made % (count + 1)
        closes = turn == count
        seen = projected(now.residual)
        weights = _substitute(now.projections, jnp.where(index >= turn, seen, 0))
        earlier, its_image = combine(weights, now.pairs)
        direction = earlier + now.relaxation * (now.residual - its_image)
        image = apply(direction)

        column = projected(image)
        weights = jnp.where((index < turn) & ~closes, _substitute(now.projections, column), 0)
        pair = jnp.stack([direction, image]) - combine(weights, now.pairs)
        column = jnp.where(index >= turn, column - (now.projections * weights).sum(1), 0)

        def of_least_residual() -> Array:
            overlap, size = total_of(image.conj() * now.residual, 0), norm(image)
            cosine = abs(overlap) / (size * norm(now.residual))
            return overlap / size**2 * jnp.maximum(_LEAST_COSINE / cosine, 1.0)

        length = lax.cond(closes, of_least_residual, lambda: seen[turn] / column[turn])
        x = jnp.where(now.active, now.x + length * pair[0], now.x)
        residual = now.residual - length * pair[1]
        return _State(
            now.made + 1,
            x,
            residual,
            now.active & (norm(residual) > precision * norm(x)),
            now.pairs.at[turn].set(pair, mode="drop"),
            now.projections.at[:, turn].set(column, mode="drop"),
            jnp.where(closes, length * now.relaxation, now.relaxation),
        )

    ones = jnp.ones_like(x[0])
    identity = np.eye(count, dtype=x.dtype)[..., None] * ones
    pairs = jnp.zeros((count, 2, *x.shape), x.dtype)
    first = _State(jnp.zeros((), int), x, residual, active, pairs, identity, ones)
    end = lax.while_loop(
        lambda now: now.active.any() & (now.made < effort.most_iterations), improve, first
    )
    return jnp.where(end.active, jnp.nan, end.x)
