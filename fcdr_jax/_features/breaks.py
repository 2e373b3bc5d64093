"""Find where a problem's functions jump or bend."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.operations import Operation
from .._analysis.switches import Kind, Switch, centres_of, switches_of
from .._jax.reductions import least_of
from .._jax.shapes import PyTree
from .._jax.tracing import epsilon
from .lines import Line, sampled
from .tables import long_look_ups

_SAMPLES = 2**14  # enough for a comparison that holds on a ten-thousandth of the interval
_SECTIONS, _ROUNDS = 64, 9  # which narrow a sample's cell to neighbouring numbers
_MOST_TRIES = 4 * _SAMPLES  # since rounding can make a switch chatter
_GAP = 32  # roundings, within which switches count as one
_STEEP = 1000.0  # the change of a smooth switch's level, at its slope, over the interval
_SLOPE_REACH = 0.6  # the power of the rounding unit over which that slope is measured


def switches(line: Line, at: Array) -> list[Switch]:
    """Return the switches at a point. A jump that travels is followed along many lines."""
    found = _on_one_line(line, at)
    spread = [index for index, switch in enumerate(found) if switch.travels]

    def along(across: list[Array]) -> list[tuple[Array, Array]]:
        others = _on_one_line(line.held_at(across), at)
        return [(others[index].side, others[index].level) for index in spread]

    if any(found[index].jumps for index in spread):
        for index, (side, level) in zip(spread, jax.vmap(along)(line.crossings()), strict=True):
            found[index] = found[index]._replace(side=side, level=level)
    return found


def _on_one_line(line: Line, at: Array) -> list[Switch]:
    steps = [step for step in line.operations(at) if line.argument in step.reads]
    if line.is_averaged:
        averaged = {id(look_up.step) for look_up in long_look_ups(steps, at)}
        steps = [step for step in steps if id(step) not in averaged]
    followed = [step for step in steps if not (line.runs_in_space and line.is_curved(step))]

    def gather(find: Callable[[Operation], list[Switch]], steps: list[Operation]) -> list[Switch]:
        others = set(line.others)
        return [s._replace(travels=bool(step.reads & others)) for step in steps for s in find(step)]

    found = gather(switches_of, followed)
    if not found and not gather(switches_of, steps):
        return []
    return found + gather(centres_of, followed)


def has_curved_switch(lines: list[Line]) -> bool:
    """Whether a function jumps or bends along a curve that is not parallel to an axis."""
    kinds: list[Kind] = []

    def trace(lines: list[Line]) -> None:
        for line in lines:
            for step in filter(line.is_curved, line.operations(jnp.zeros(()))):
                kinds.extend(switch.kind for switch in switches_of(step))

    jax.eval_shape(trace, [line for line in lines if len(line.intervals) > 2])
    return any(kind != "smooth" for kind in kinds)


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

    def around(self, places: Array) -> list[list[Switch]]:
        """Return the switches at each of a few places, tracing the functions once."""
        kinds: list[tuple[Any, ...]] = []

        def arrays(at: Array) -> list[tuple[Array, Array]]:
            found = self.at(at)
            kinds.extend(switch[2:] for switch in found)  # the tracers must not outlive the map
            return [(switch.side, switch.level) for switch in found]

        stacked = jax.vmap(arrays)(places)
        return [
            [
                Switch(side[k], level[k], *kind)
                for kind, (side, level) in zip(kinds, stacked, strict=True)
            ]
            for k in range(len(places))
        ]

    def is_break(self, place: Array, gap: Array, length: Array) -> Array:
        """Whether a switch at this place is sharp, or smooth but too steep for samples to see."""
        reach = epsilon() ** _SLOPE_REACH * length + gap
        before, after, earlier, later = self.around(place + jnp.stack([-gap, gap, -reach, reach]))
        flags = []
        for left, right, low, high in zip(before, after, earlier, later, strict=True):
            steep = abs(high.level - low.level) * length > _STEEP * 2 * reach
            flags.append(((left.side != right.side) & (steep | (left.kind != "smooth"))).any())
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

    def narrow(state: PyTree) -> tuple[Array, ...]:
        rounds, low, high = state
        places = jnp.where(shares == 1, high, low + (high - low) * shares)
        signatures = signature(places)
        first = jnp.argmax(signatures != signatures[0])
        # Neighbouring numbers may round to one side here and to two in the round before.
        unchanged = jnp.where(rounds == 0, jnp.inf, high)
        high = jnp.where(first > 0, places[first], unchanged)
        return jnp.where(first > 0, rounds + 1, _ROUNDS), places[first - 1], high

    start: PyTree = (0, low, high)
    return lax.while_loop(lambda state: state[0] < _ROUNDS, narrow, start)[2]


def no_breaks(switching: Switching, room: int) -> Breaks:
    """Return the shapes of what `find_breaks` does."""
    knots = jnp.zeros(room + 2 if switching.census() else 2)
    return Breaks(knots, jnp.zeros((), int), jnp.zeros((), bool), jnp.zeros(()))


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

    def at(place: Array) -> Array:
        return _signature(switching.at(place, only_jumps=only_jumps))

    def signature(places: Array) -> Array:
        return sampled(at, switching.lines, places)

    first, last = start + none.gap(start), end - 2 * none.gap(end)
    samples = first + (last - first) * np.linspace(0, 1, _SAMPLES + 1)
    changes = jnp.diff(signature(samples)) != 0

    def next_cell(after: Array | int) -> Array:
        cells = jnp.arange(_SAMPLES, dtype=jnp.int32)
        return least_of(jnp.where(changes & (cells > after), cells, _SAMPLES))

    def search(state: PyTree) -> tuple[Array, ...]:
        cell, low, count, knots, tries = state
        low, high = jnp.maximum(low, samples[cell]), samples[cell + 1]
        place = _first_change(signature, low, jnp.maximum(low, high))
        found = jnp.isfinite(place)
        kept = found
        if not all(census):  # only a smooth switch stands for no break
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

    def unfinished(state: PyTree) -> Array:
        return (state[0] < _SAMPLES) & (state[2] <= room) & (state[4] < _MOST_TRIES + 2 * room)

    start_of_search: PyTree = (next_cell(-1), first, none.found, knots, 0)
    cell, _, count, knots, _ = lax.while_loop(unfinished, search, start_of_search)
    return Breaks(knots, jnp.minimum(count, room), cell < _SAMPLES, scale)
