"""What a march on a named grid meets, and whether its steps and nodes follow the growth of u."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.branches import only_if
from .._jax.reductions import largest_of, maxima
from .._jax.shapes import ByLane, Flags, Vectors
from .._methods.method import Course, Outcome, Stepper
from .._model.model import Model
from .._space.space import Extremes, Space

_FOLLOWED_GROWTH = 0.5  # of a step's shift
_LOST_GROWTH = 0.1  # the relative error that all the steps make in it
_BACKWARD, _LEAP = 0.3, 0.5  # moves in one step, as shares of the size of u
_CLIFF = 0.25  # between two nodes, as a share of the range of u
_CELL_DAMKOHLER_LIMIT = 1.0
_FOLDS_AT_SHIFT = 4.0  # at most, in a step whose shift equals the growth rate


class Harm(NamedTuple):
    """What the steps that were too long for the local growth rate did to one nonlinear equation.

    Attributes:
        unstable: 1 if one ended on a state that it made seem stable.
        backward: the furthest move against the force, which may have led into the wrong well.
        leap: the furthest move just before an output, which shows its timing.
        minus_least: minus the least u of all the steps.
        most: the largest.
    """

    unstable: ByLane
    backward: ByLane
    leap: ByLane
    minus_least: ByLane
    most: ByLane

    @property
    def is_done(self) -> Flags:
        size = jnp.minimum(jnp.maximum(self.most, self.minus_least), self.most + self.minus_least)
        return (self.unstable > 0) | (self.backward > _BACKWARD * size) | (self.leap > _LEAP * size)


class Diagnostics(NamedTuple):
    """What a march on a named grid met.

    Attributes:
        extremes: those of the operator.
        failed: 1 if an iteration did not converge.
        growth: the largest ratio of a growth rate to the shift of its step.
        lost: the relative error that the steps have made in growth.
        minus_front: minus the least ratio of a growth rate to q, which is 1 / (a front's width)².
        harm: where growth may end in a well, what it did. Otherwise it counts as done.
    """

    extremes: Extremes
    failed: ByLane
    growth: ByLane
    lost: ByLane
    minus_front: ByLane
    harm: Harm

    def packed(self) -> Array:
        """Return one array, which a loop updates with one kernel and not with one for each."""
        return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(self)))

    @classmethod
    def unpack(cls, packed: Array) -> "Diagnostics":
        rows = jnp.unstack(packed)
        failed, growth, lost, minus_front = rows[3:7]
        return cls(Extremes(*rows[:3]), failed, growth, lost, minus_front, Harm(*rows[7:]))


def no_diagnostics(lanes: int) -> Array:
    lowest = jnp.full(lanes, -jnp.inf)
    extremes, harm = Extremes(*[lowest] * 3), Harm(*[lowest] * 5)
    return Diagnostics(extremes, lowest, lowest, jnp.zeros(lanes), lowest, harm).packed()


def _net_growth(model: Model, extremes: Extremes) -> Array:
    """Return the fastest local growth rate, less what diffusion drains through fixed ends."""
    rate = extremes.growth_rate
    if len(model.parts) > 1 or model.radial_power:
        return rate
    for (start, end), sides in zip(model.intervals, model.parts[0].sides, strict=True):
        wavenumber = sum(side.holds_u for side in sides) * jnp.pi / 2 / (end - start)
        rate += extremes.minus_diffusion * wavenumber**2
    return rate


def _harm(course: Course | None, record: Vectors, is_long: Flags, is_watched: Flags) -> Harm:
    if course is None:
        return Harm(*[jnp.ones(1)] * 5)
    minus_least, most, move = maxima([-record, record, abs(record[-1] - record[0])], (0, 1))
    moves = [course.is_unstable.astype(move.dtype), course.backward, is_watched * move]
    unstable, backward, leap = (jnp.where(is_long, value, 0.0) for value in moves)
    return Harm(unstable, backward, leap, minus_least, most)


def add_block(
    packed: Array,
    model: Model,
    stepper: Stepper,
    record: Vectors,
    outcome: Outcome,
    is_watched: Flags,
) -> Array:
    """`is_watched` is whether an output lies in this block or the next."""
    diagnostics, rate = Diagnostics.unpack(packed), _net_growth(model, outcome.extremes)
    growth, ends = rate / outcome.shift, (record[0], record[-1])

    def lost_here() -> Array:
        # The rate is only a bound, and a source grows u too, so count what both allow.
        before, after = maxima([abs(u) for u in ends], 0)
        seen = jnp.log(after / before) / stepper.steps_per_block
        folds = jnp.fmax(jnp.minimum(seen, _FOLDS_AT_SHIFT * growth), 0.0)
        return diagnostics.lost + stepper.steps_per_block * stepper.growth_error(folds)

    lost = only_if((growth > 0).any(), lost_here, diagnostics.lost)
    is_long = (growth > _FOLLOWED_GROWTH) | (lost > _LOST_GROWTH)
    harm = _harm(outcome.course, record, is_long, is_watched)
    minus_front = rate / outcome.extremes.minus_diffusion
    met = Diagnostics(outcome.extremes, outcome.failed, growth, lost, minus_front, harm)
    return jnp.fmax(packed, met.packed())


def has_narrow_fronts(space: Space, diagnostics: Diagnostics) -> Flags:
    """Whether, all along, the reaction could make a front narrower than the nodes are apart."""
    if not space.nodes:
        return jnp.zeros(diagnostics.growth.shape, bool)
    widest = functools.reduce(
        jnp.maximum, (largest_of(jnp.diff(x, axis=0), 0) for x in space.nodes)
    )
    return -diagnostics.minus_front * widest**2 > _CELL_DAMKOHLER_LIMIT


def _has_cliff(space: Space, u: Vectors, harm: Harm) -> Flags:
    """Whether u has a front away from the walls that is so sharp that the nodes may pin it."""
    on_axes = u.reshape(-1, *map(len, space.nodes), u.shape[-1])
    drop = jnp.zeros(1)
    for axis in range(1, on_axes.ndim - 1):
        inner = jnp.moveaxis(on_axes, axis, 0)[1:-1]
        steps = abs(inner[1:] - inner[:-1])
        drop = jnp.maximum(drop, largest_of(steps, tuple(range(steps.ndim - 1))))
    return drop > _CLIFF * (harm.most + harm.minus_least)


def is_outgrown(space: Space, diagnostics: Diagnostics, u: Vectors) -> Flags:
    """Whether some steps were too long for the growth, and it shows in u on the nodes."""
    were_long = (diagnostics.growth > _FOLLOWED_GROWTH) | (diagnostics.lost > _LOST_GROWTH)
    return were_long & (diagnostics.harm.is_done | _has_cliff(space, u, diagnostics.harm))
