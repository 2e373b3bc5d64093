"""What to make of values of u that a scheme reaches by undershooting, and the solution does not."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.implicit import as_pytree
from .._jax.shapes import Float, Map, PyTree, Times, Vector, Vectors
from .._linalg.matrix import Matrix
from .._model.reaction import Floor
from .._space.space import Nonlinearity, Operator, Space
from .progress import largest_by_part

_UNDERSHOOT = 0.05  # how far u may lie outside the domain of f, as a share of its peak
_NEAR_ZERO = 0.05  # a power of the least float, so that the powers of a Hill term do not underflow


class Range(NamedTuple):
    """What the march so far says of the values that u can take.

    Attributes:
        peak: the largest |u| of each part, if f has an edge to its domain.
        signed: 1 once anything could have made a part negative.
    """

    peak: Float[Array, "part lane"]
    signed: Float[Array, "part lane"]

    @property
    def floor(self) -> Floor:
        return jnp.where(self.signed > 0, -jnp.inf, 0.0)


def initial_range(space: Space) -> Range:
    zero = jnp.zeros((space.parts, space.initial.shape[-1]))
    return Range(zero, zero + space.starts_negative())


def by_node(by_part: Array, nodes: int) -> Array:
    """Turn [..., part, lane] into something that broadcasts against [..., node, lane]."""
    parts = by_part.shape[-2]
    return by_part if parts == 1 else jnp.repeat(by_part, nodes // parts, -2)


def force(
    space: Space,
    reaction: Nonlinearity,
    operator: Operator,
    t: Times,
    data: PyTree,
    u: Vector,
    seen: Range,
    guarded: bool,
) -> tuple[tuple[Map, Callable[[Array], Matrix] | None], Range]:
    """Return F and its linearisation for a step from u, as `Equations` takes them.

    If it is `guarded`, a part that cannot be negative does not act as if it were. See `Reaction`.
    A sink like u²/(K² + u²) acts on both sides of zero, and would drive an undershoot down for
    ever, so it is also turned back towards zero.
    """
    zero = jnp.zeros((len(t), *u.shape))
    is_pointwise, floor, turned = space.linearised is None, None, None
    if guarded and (is_pointwise or reaction.has_floor):
        u = jnp.maximum(u, by_node(seen.floor, len(u)))
        at_zero = _at_zero(space, operator, t, zero + u)
        seen = seen._replace(
            signed=jnp.maximum(seen.signed, space.pulls_down(operator, t, data, at_zero))
        )
        floor = seen.floor
        if is_pointwise:
            near = float(jnp.finfo(zero.dtype).tiny) ** _NEAR_ZERO
            below, above = (space.nonlinear(operator, t, zero + v) for v in (-near, near))
            turned = (seen.signed == 0) & (below < 0) & (above < 0) & ~(at_zero < 0)

    def f(v: Array) -> Array:
        value = space.nonlinear(operator, t, v, floor)
        if turned is not None:
            value = jnp.where(turned & (v < 0) & (value < 0), -value, value)
        if not reaction.has_poles:
            return value
        past = reaction.crosses_pole(t, *lax.stop_gradient((zero + u, v)), floor)
        return value + jnp.where(past, jnp.nan, 0.0)

    if space.linearised is None:
        return (as_pytree(f, zero), None), seen
    linearised = functools.partial(space.linearised, operator, t, floor=floor)
    return (as_pytree(f, zero), as_pytree(linearised, zero)), seen


def _at_zero(space: Space, operator: Operator, t: Times, v: Vectors) -> Vectors:
    """Return the rows of F for each part, were that part zero and the others as in v."""
    if space.parts == 1:
        return space.nonlinear(operator, t, jnp.zeros_like(v))

    def of_part(is_own: Array) -> Array:
        own = by_node(is_own[:, None], v.shape[1])
        return jnp.where(own, space.nonlinear(operator, t, jnp.where(own, 0.0, v)), 0.0)

    return jax.vmap(of_part)(jnp.eye(space.parts, dtype=bool)).sum(0)


def leaves_domain(
    space: Space, reaction: Nonlinearity, t: Times, u: Vector, v: Vectors, seen: Range
) -> tuple[Array, Range]:
    """Return whether a step from u to v ends further outside the domain of f than undershoot."""
    nodes = space.on_nodes(t, v)
    sizes = (largest_by_part(values, space.parts) for values in (nodes, u[None]))
    peak = jnp.maximum(seen.peak, jnp.maximum(*sizes))
    slack = by_node(_UNDERSHOOT * peak + space.wiggle(nodes), len(u))
    around = v[-1] + jnp.array([-1.0, 0.0, 1.0])[:, None, None] * slack
    undefined = reaction.is_undefined(jnp.broadcast_to(t[-1], (3, t.shape[-1])), around)
    outside = (undefined.all(0) & (slack > 0)).any(0)
    return outside, seen._replace(peak=lax.stop_gradient(peak))
