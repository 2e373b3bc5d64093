"""How breaks move with a problem's numbers: each so that the level of its switch stays zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.switches import Switch
from .._jax.shapes import PyTree
from .._jax.tangents import has_forward_mode, leaves_at, moving_leaves, pruned, with_leaves
from .._jax.tracing import epsilon
from .breaks import Breaks, Switching
from .lines import Line

_VISIBLE_JUMP = 1e-6
_SHORT_AND_LONG = np.array([2.0, -2.0, 64.0, -64.0])  # reaches to each side of a break, in gaps
_NEAR_ZERO = 0.4  # a level within this power of the rounding unit, over the interval, is zero


def moving_knots(breaks: Breaks, switching: Switching, start: Array, end: Array) -> Array:
    """Return the knots with their derivatives, which are NaN where no one motion is right."""
    index = np.arange(len(breaks.knots))
    followed = differentiable(switching)
    knots = _follow(followed, breaks) if len(index) > 2 and any(followed.census()) else breaks.knots
    return jnp.where(index == 0, start, jnp.where(index > breaks.found, end, knots))


def _sharp(found: list[Switch]) -> list[Switch]:
    """A smooth switch needs no following, since the data has its own derivative there."""
    return [switch for switch in found if switch.kind != "smooth"]


def sharp_levels(switching: Switching, at: Array, *, only_jumps: bool = False) -> list[Array]:
    def levels(switching: Switching, at: Array) -> list[Array]:
        found = _sharp(switching.at(at, only_jumps=only_jumps))
        return [switch.level.ravel().astype(at.dtype) for switch in found]

    return pruned(levels, switching, at)


def differentiable(switching: Switching) -> Switching:
    """Leave out the functions whose switches have no slope that JAX could find."""

    def has_slope(line: Line) -> bool:
        alone = Switching([lax.stop_gradient(line)], jnp.zeros(0))
        return has_forward_mode(lambda at: sharp_levels(alone, at), jnp.zeros(()))

    return switching._replace(lines=list(filter(has_slope, switching.lines)))


class _Candidates(NamedTuple):
    """The switches at each break, as [break, switch]."""

    here: Array
    jumps: Array
    travels: Array
    speed: Array  # when all the numbers move somehow


@jax.custom_jvp
def _follow(switching: Switching, breaks: Breaks) -> Array:
    return breaks.knots


def _follow_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    switching, breaks = primals
    knots, moving = _follow(switching, breaks), moving_leaves(tangents[0])
    # Unused knots stay inside a span, since a function need not be differentiable at an end.
    index = np.arange(len(knots))
    places = jnp.where((index > 0) & (index <= breaks.found), knots, (knots[0] + knots[1]) / 2)
    numbers = leaves_at(switching, moving)

    def levels(numbers: dict[int, Array], places: Array) -> Array:
        changed = with_leaves(switching, numbers)
        return jax.vmap(lambda at: jnp.concatenate(sharp_levels(changed, at)))(places)

    def change(direction: dict[int, Array]) -> Array:
        return jax.jvp(lambda numbers: levels(numbers, places), (numbers,), (direction,))[1]

    level, slope = jax.jvp(lambda at: levels(numbers, at), (places,), (jnp.ones_like(places),))
    switched, jumps, travels = _switched(switching, breaks, places)
    # A level that jumps over zero only passes on another switch's jump.
    vanishes = abs(level) < epsilon() ** _NEAR_ZERO * (knots[-1] - knots[0]) * abs(slope)
    speed = change(_some_direction(switching, numbers)) / slope
    followed, undefined = _choose(
        _Candidates(switched & vanishes, jumps, travels, speed), len(switching.marks)
    )

    shares = jnp.where(followed, slope, 1.0) * jnp.maximum(followed.sum(1, keepdims=True), 1)
    undefined &= lax.cond(
        undefined.any(), lambda: is_visible_jump(switching, breaks, places), lambda: undefined
    )
    weights = jnp.where(undefined[:, None], jnp.nan, -1 / shares)
    return knots, (jnp.where(followed | undefined[:, None], change(moving), 0.0) * weights).sum(1)


_follow.defjvp(_follow_jvp, symbolic_zeros=True)


def _switched(switching: Switching, breaks: Breaks, places: Array) -> tuple[Array, ...]:
    """Return which sharp switches change sides at each place, which jump, and which travel."""

    def at(place: Array) -> tuple[Array, ...]:
        sides = switching.around(place + breaks.gap(place) * np.array([-1.0, 1.0]))
        before, after = map(_sharp, sides)
        changed = [(a.side != b.side).ravel() for a, b in zip(before, after, strict=True)]
        kinds = np.concatenate([np.full((s.level.size, 2), (s.jumps, s.travels)) for s in before])
        return jnp.concatenate(changed), *map(jnp.asarray, kinds.T)

    switching, places = lax.stop_gradient((switching, places))
    return jax.vmap(at)(places)


def _some_direction(switching: Switching, numbers: dict[int, Array]) -> dict[int, Array]:
    """Return an arbitrary tangent, in which one number that is used twice moves as one."""
    labels = [label for line in switching.lines for label in _labels(line)]
    direction = {}
    for index, number in numbers.items():
        rng = np.random.default_rng(labels[index] if index < len(labels) else 0)
        direction[index] = jnp.asarray(rng.uniform(1, 2, number.shape), number.dtype)
    return direction


def _labels(line: Line) -> list[int]:
    """Return a label for each leaf of a line, of which its function's numbers come first."""
    labels = list(line.function.labels)
    return labels + [0] * (len(jax.tree.leaves(line)) - len(labels))


def _choose(candidates: _Candidates, marks: int) -> tuple[Array, Array]:
    """Return which switches each break follows, and where no one motion would be right.

    That is so where jumps meet that move differently, and for a jump that travels through the
    grid, of which a break holds a single moment.
    """
    here, jumps, travels, speed = lax.stop_gradient(candidates)
    fixed, moves = here & ~travels, speed != 0
    steps = fixed & jumps
    followed = jnp.where(steps.any(1, keepdims=True), steps, fixed)
    one_stays = (steps & moves).any(1) & (steps & ~moves).any(1)
    # The marks come last. They have no labels, so their speeds compare with nothing.
    labelled = steps & (np.arange(here.shape[1]) < here.shape[1] - marks)
    fastest = jnp.where(labelled, speed, -jnp.inf).max(1)
    slowest = jnp.where(labelled, speed, jnp.inf).min(1)
    apart = fastest - slowest > epsilon() ** _NEAR_ZERO * abs(fastest)
    return followed, one_stays | apart | (here & travels & jumps & moves).any(1)


def is_visible_jump(switching: Switching, breaks: Breaks, places: Array) -> Array:
    """Return whether a function's value, and not just its formula, changes at each place."""
    switching, places = lax.stop_gradient((switching, places))
    visible = (abs(places[:, None] - switching.marks) <= 4 * breaks.gap(places)[:, None]).any(1)
    # A continuous function changes far more over a long reach than over a short one.
    around = places + breaks.gap(places) * _SHORT_AND_LONG[:, None]
    for line in switching.lines:

        def along(across: list[Array], line: Line = line) -> Array:
            return jax.vmap(jax.vmap(line.held_at(across)))(around)

        values = (
            jax.vmap(along, out_axes=1)(line.crossings()) if line.others else along([])[:, None]
        )
        values = values.reshape(*values.shape[:3], -1)  # a coupling has an entry for each part
        after, before, later, earlier = values
        jump = abs(after - before)
        is_sudden = jump > abs(later - earlier) / 2
        visible |= (is_sudden & (jump > _VISIBLE_JUMP * abs(after))).any((0, 2))
    return visible
