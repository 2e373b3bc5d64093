"""What to make of values of u that a scheme reaches by undershooting, and the solution does not."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.shapes import ByLane, Float, Times, Vector, Vectors
from .._space.space import Operator, Space
from .progress import largest_by_part
from .stages import Map

_UNDERSHOOT = 0.05  # how far u may lie outside the domain of f, as a share of its peak
_NEAR_ZERO = 0.05  # a power of the least float, so that the powers of a Hill term do not underflow


class Range(NamedTuple):
    """What the march so far says of the values that u can take.

    Attributes:
        peak: the largest |u| of each part, if f has an edge to its domain.
        signed: 1 once any data could have made u negative.
    """

    peak: Float[Array, "part lane"]
    signed: ByLane


def initial_range(space: Space) -> Range:
    u = space.initial
    return Range(jnp.zeros((space.parts, u.shape[-1])), space.pulls_down(u[None]).astype(u.dtype))


def by_node(by_part: Array, nodes: int) -> Array:
    """Turn [..., part, lane] into something that broadcasts against [..., node, lane]."""
    parts = by_part.shape[-2]
    return by_part if parts == 1 else jnp.repeat(by_part, nodes // parts, -2)


def force(space: Space, operator: Operator, t: Times, data: Any, seen: Range) -> tuple[Map, Range]:
    """Return F, turned back towards zero below it if the solution cannot be negative.

    A sink like u²/(K² + u²) acts on both sides of zero. After a step has jumped its dip, or a
    stencil has undershot, it would drive u down for ever.
    """
    zero = jnp.zeros((len(t), *space.initial.shape))
    near = float(jnp.finfo(zero.dtype).tiny) ** _NEAR_ZERO
    below, at_zero, above = (space.nonlinear(operator, t, zero + v) for v in (-near, 0.0, near))
    forcing = space.residual(operator, t, data, zero, zero) + at_zero
    signed = jnp.maximum(seen.signed, space.pulls_down(forcing).astype(zero.dtype))
    turned = (signed == 0) & (below < 0) & (above < 0) & ~(at_zero < 0)

    def f(v: Array) -> Array:
        value = space.nonlinear(operator, t, v)
        return jnp.where(turned & (v < 0) & (value < 0), -value, value)

    return f, seen._replace(signed=signed)


def leaves_domain(
    space: Space, t: Times, u: Vector, v: Vectors, seen: Range
) -> tuple[Array, Range]:
    """Return whether a step from u to v ends further outside the domain of f than undershoot."""
    assert space.reaction is not None
    nodes = space.on_nodes(t, v)
    sizes = (largest_by_part(values, space.parts) for values in (nodes, u[None]))
    peak = jnp.maximum(seen.peak, jnp.maximum(*sizes))
    slack = by_node(_UNDERSHOOT * peak + space.wiggle(nodes), len(u))
    around = v[-1] + jnp.array([-1.0, 0.0, 1.0])[:, None, None] * slack
    undefined = space.reaction.is_undefined(jnp.broadcast_to(t[-1], (3, t.shape[-1])), around)
    outside = (undefined.all(0) & (slack > 0)).any(0)
    return outside, seen._replace(peak=lax.stop_gradient(peak))
