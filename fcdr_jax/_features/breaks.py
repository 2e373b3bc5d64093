"""Find where a problem's functions jump or bend, and how those places move with its numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._jax.tracing import epsilon
from .lines import Line
from .switches import Switch, switches

_SAMPLES = 2**14  # enough for a comparison that holds on a ten-thousandth of the interval
_SECTIONS, _ROUNDS = 64, 9  # which narrow a sample's cell to neighbouring numbers
_MOST_TRIES = 4 * _SAMPLES  # since rounding can make a switch chatter
_GAP = 32  # roundings, within which switches count as one
_STEEP = 1000.0  # the change of a smooth switch's level, at its slope, over the interval
_VISIBLE_JUMP = 1e-6


class Switching(NamedTuple):
    """The functions along one variable, and `marks`: places that are known to be breaks."""

    lines: list[Line]
    marks: Array

    def at(self, place: Array, *, only_jumps: bool = False) -> list[Switch]:
        found = [switch for line in self.lines for switch in switches(line, place)]
        if len(self.marks):
            found.append(Switch(place > self.marks, place - self.marks, "jump", len(self.marks)))
        return [switch for switch in found if switch.jumps or not only_jumps]

    def census(self, *, only_jumps: bool = False) -> list[int]:
        """Return how many breaks each switch is known to stand for. A periodic one counts once."""
        counts: list[int] = []

        def trace(switching: Switching) -> None:
            counts.extend(s.many for s in switching.at(jnp.zeros(()), only_jumps=only_jumps))

        jax.eval_shape(trace, self)
        return counts

    def is_break(self, place: Array, gap: Array, length: Array) -> Array:
        """Whether a switch at this place is sharp, or smooth but too steep for samples to see."""

        def compare(at: Array) -> Any:
            found = self.at(at)
            smooth = [switch.kind == "smooth" for switch in found]
            return [s.level for s in found], ([s.side for s in found], jnp.array(smooth))

        def around(at: Array) -> Any:
            return jax.jvp(compare, (at,), (jnp.ones_like(at),), has_aux=True)[1:]

        slopes, (sides, smooth) = jax.vmap(around)(jnp.stack([place - gap, place + gap]))
        flags = [
            ((side[0] != side[1]) & (~soft | (abs(slope[1]) * length > _STEEP))).any()
            for slope, side, soft in zip(slopes, sides, smooth[0], strict=True)
        ]
        return jnp.stack(flags).any()


class Breaks(NamedTuple):
    """The breaks in an interval.

    Attributes:
        knots: its start, the breaks, and then its end as often as there is room for.
        found: the number of breaks.
        overflowed: whether there are more than there was room for.
        scale: the size below which places are not told apart any more finely.
    """

    knots: Array
    found: Array
    overflowed: Array
    scale: Array

    def gap(self, place: Array) -> Array:
        """Return the distance from a break past which every function has switched."""
        return lax.stop_gradient(_GAP * epsilon() * jnp.maximum(abs(place), self.scale))


def _signature(found: list[Switch]) -> Array:
    """Hash the sides of all switches, so that a change in any of them changes one number."""
    sides = jnp.concatenate([switch.side.astype(jnp.int32).ravel() for switch in found])
    odd = np.random.default_rng(0).integers(2**30, size=len(sides), dtype=np.int32) * 2 + 1
    return (sides * odd).sum(dtype=jnp.int32)


def _first_change(signature: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return the first place at which the signature is not that at `low`, or infinity."""
    shares = np.linspace(0, 1, _SECTIONS + 1)

    def narrow(state: Any) -> Any:
        rounds, low, high = state
        places = jnp.where(shares == 1, high, low + (high - low) * shares)
        signatures = signature(places)
        first = jnp.argmax(signatures != signatures[0])
        # Neighbouring numbers may round to one side here and to two in the round before.
        unchanged = jnp.where(rounds == 0, jnp.inf, high)
        high = jnp.where(first > 0, places[first], unchanged)
        return jnp.where(first > 0, rounds + 1, _ROUNDS), places[first - 1], high

    start: Any = (0, low, high)
    return lax.while_loop(lambda state: state[0] < _ROUNDS, narrow, start)[2]


def find_breaks(
    switching: Switching,
    start: Array,
    end: Array,
    scale: Array,
    room: int,
    *,
    only_jumps: bool = False,
) -> Breaks:
    """Return the first `room` breaks, without derivatives."""
    switching, start, end, scale = lax.stop_gradient((switching, start, end, scale))
    census = switching.census(only_jumps=only_jumps)
    room = room if census else 0
    knots = jnp.full(room + 2, end).at[0].set(start)
    none = Breaks(knots, jnp.zeros((), int), jnp.zeros((), bool), scale)
    if not census:
        return none

    @jax.vmap
    def signature(place: Array) -> Array:
        return _signature(switching.at(place, only_jumps=only_jumps))

    first, last = start + none.gap(start), end - 2 * none.gap(end)
    samples = first + (last - first) * np.linspace(0, 1, _SAMPLES + 1)
    changes = jnp.diff(signature(samples)) != 0

    def next_cell(after: Array | int) -> Array:
        cells = jnp.arange(_SAMPLES, dtype=jnp.int32)
        return jnp.where(changes & (cells > after), cells, _SAMPLES).min()

    def search(state: Any) -> Any:
        cell, low, count, knots, tries = state
        low, high = jnp.maximum(low, samples[cell]), samples[cell + 1]
        place = _first_change(signature, low, jnp.maximum(low, high))
        found = jnp.isfinite(place)
        kept = found
        if 0 in census:  # some switch is smooth
            kept &= switching.is_break(place, none.gap(place), end - start)
        knots = knots.at[count + 1].set(jnp.where(kept & (count < room), place, end))
        low = jnp.where(found, place + none.gap(place), low)
        return (
            lax.cond(found, lambda: cell, lambda: next_cell(cell)),
            low,
            count + kept,
            knots,
            tries + 1,
        )

    def unfinished(state: Any) -> Array:
        return (state[0] < _SAMPLES) & (state[2] <= room) & (state[4] < _MOST_TRIES + 2 * room)

    start_of_search: Any = (next_cell(-1), first, none.found, knots, 0)
    cell, _, count, knots, _ = lax.while_loop(unfinished, search, start_of_search)
    return Breaks(knots, jnp.minimum(count, room), cell < _SAMPLES, scale)


def moving_knots(breaks: Breaks, switching: Switching, start: Array, end: Array) -> Array:
    """Return the knots with their derivatives in the problem's numbers."""
    index = np.arange(len(breaks.knots))
    knots = _follow(switching, breaks) if len(index) > 2 else breaks.knots
    return jnp.where(index == 0, start, jnp.where(index > breaks.found, end, knots))


@jax.custom_jvp
def _follow(switching: Switching, breaks: Breaks) -> Array:
    return breaks.knots


def _follow_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A break moves so that the level of its switch stays zero."""
    switching, breaks = primals
    knots = _follow(switching, breaks)
    leaves, structure = jax.tree.flatten(switching)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    # Unused knots repeat a break, since a function need not be differentiable at an end.
    index = np.arange(len(knots))
    places = jnp.where((index > 0) & (index <= breaks.found), knots, (knots[0] + knots[1]) / 2)

    def levels(numbers: dict[int, Array], places: Array) -> Array:
        changed = jax.tree.unflatten(
            structure, [numbers.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return jax.vmap(lambda at: jnp.concatenate([s.level.ravel() for s in changed.at(at)]))(
            places
        )

    numbers = {i: leaves[i] for i in moving}
    level, slope = jax.jvp(lambda at: levels(numbers, at), (places,), (jnp.ones_like(places),))
    rng = np.random.default_rng(0)
    anyhow = {
        i: rng.uniform(1, 2, jnp.shape(n)).astype(moving[i].dtype) for i, n in numbers.items()
    }
    moves = jax.jvp(lambda n: levels(n, places), (numbers,), (anyhow,))[1] != 0
    here = (slope != 0) & (abs(level) <= 4 * breaks.gap(places)[:, None] * abs(slope))
    followed, undefined = _choose(switching, breaks, places, here, moves)
    weights = -1 / (
        jnp.where(followed, slope, 1.0) * jnp.maximum(followed.sum(1, keepdims=True), 1)
    )
    weights = jnp.where(undefined[:, None], jnp.nan, weights)
    change = jax.jvp(lambda n: levels(n, places), (numbers,), (moving,))[1]
    return knots, (jnp.where(followed, change, 0.0) * weights).sum(1)


def _choose(
    switching: Switching, breaks: Breaks, places: Array, here: Array, moves: Array
) -> tuple[Array, Array]:
    """Return which switches each break follows, and where no one motion would be right.

    That is so where one jump moves and another stays, and for a jump that travels through the
    grid, of which a break holds a single moment.
    """

    def kinds(at: Array) -> Array:
        flags = [np.full((s.level.size, 2), (s.jumps, s.travels)) for s in switching.at(at)]
        return jnp.asarray(np.concatenate(flags))

    jumps, travels = kinds(places[0]).T
    fixed = here & ~travels
    followed = jnp.where((fixed & jumps).any(1, keepdims=True), fixed & jumps, fixed)
    disagree = (fixed & jumps & moves).any(1) & (fixed & jumps & ~moves).any(1)
    undefined = disagree | (here & travels & jumps & moves).any(1)
    return followed, undefined & is_visible_jump(switching, breaks, places)


def is_visible_jump(switching: Switching, breaks: Breaks, places: Array) -> Array:
    """Return whether a function's value, and not just its formula, changes at each place."""
    visible = (abs(places[:, None] - switching.marks) <= 4 * breaks.gap(places)[:, None]).any(1)
    # A continuous function changes far more over a long reach than over a short one.
    reaches = breaks.gap(places) * np.array([2.0, -2.0, 64.0, -64.0])[:, None]
    for line in lax.stop_gradient(switching.lines):
        after, before, later, earlier = jax.vmap(jax.vmap(line))(
            lax.stop_gradient(places) + reaches
        )
        jump = abs(after - before)
        visible |= (jump > abs(later - earlier) / 2) & (jump > _VISIBLE_JUMP * abs(after))
    return visible


_follow.defjvp(_follow_jvp, symbolic_zeros=True)
