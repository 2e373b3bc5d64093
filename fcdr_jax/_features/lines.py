"""A problem's functions, each seen along one variable. Nothing here has a lane axis."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.operations import Operation, operations
from .._jax.pytree import pytree, static
from .._jax.staging import Staged, stage
from .._model.equation import Equation
from .._model.model import Model
from .._model.parts import is_stacked
from .tables import table_sizes

# Shares of an interval, and a value of u, that no symmetry of a problem is likely to single out.
PROBES = (0.4637, 0.8123)
_CROSSINGS = (np.arange(16) + 0.4637) / 16
_SHUFFLES = (1, 7, 5, 3)  # which keep the crossings off the diagonal of a box
_SOME_U = 0.3719
_MOST_VALUES = 32
_PASSING = 0.25
_VALUES_AT_ONCE = 2**22


def _uneven(size: int) -> Array:
    """Return factors between 1/2 and 1 that follow no pattern of an array."""
    return (1 + (jnp.arange(size) * (5**0.5 - 1) / 2) ** 2 % 1) / 2


@pytree
@dataclasses.dataclass(frozen=True)
class Line:
    """A function of some unknowns, the coordinates and t, with all its arguments but one held.

    Attributes:
        function: the function.
        held: its arguments, of which the one that runs is ignored.
        intervals: those of the coordinates and of t.
        name: the field that it was given as.
        argument: the position of the one that runs.
        is_averaged: whether the entries of its long tables do without edges.
        members: the number of alike parts that it gives one value each for.
    """

    function: Staged
    held: tuple[Array, ...]
    intervals: tuple[tuple[Array, Array], ...]
    name: str = static()
    argument: int = static()
    is_averaged: bool = static(False)
    members: int = static(1)

    @property
    def unknowns(self) -> int:
        return len(self.held) - len(self.intervals)

    @property
    def table_sizes(self) -> tuple[int, ...]:
        """Those of the long tables that the elements could average."""
        return () if self.unknowns else table_sizes(self.function, self.argument)

    @property
    def others(self) -> list[int]:
        """The positions of the held coordinates and of t, as far as the function reads them."""
        positions = range(self.unknowns, len(self.held))
        return [k for k in positions if k != self.argument and self.function.reads(k)]

    @property
    def across(self) -> list[Array]:
        return [self.held[k] for k in self.others]

    def crossings(self) -> list[Array]:
        """Return values of the `others` all over their intervals."""
        orders = (np.arange(len(_CROSSINGS)) * step % len(_CROSSINGS) for step in _SHUFFLES)
        pairs = zip(self.others, orders, strict=False)
        return [self.at_shares(position, _CROSSINGS[order]) for position, order in pairs]

    def at_shares(self, position: int, shares: np.ndarray) -> Array:
        start, end = self.intervals[position - self.unknowns]
        return start + (end - start) * shares.astype(end.dtype)

    def is_curved(self, step: Operation) -> bool:
        """Whether an operation mixes two axes, so that no edge of a box can follow its switch."""
        return len(step.reads & set(range(self.unknowns, len(self.held) - 1))) > 1

    @property
    def runs_in_space(self) -> bool:
        return self.unknowns <= self.argument < len(self.held) - 1

    def __call__(self, at: Array) -> Array:
        values = self.function(*self._at(at))
        if values.size <= max(_MOST_VALUES, self.members):
            return values
        # Of a large array only some weighted sums are kept. A spike in any entry shows in one.
        weighted = jnp.pad(values * _uneven(values.size), (0, -values.size % _MOST_VALUES))
        return weighted.reshape(-1, _MOST_VALUES).sum(0)

    def _at(self, at: Array) -> tuple[Array, ...]:
        held = self.held[self.argument]
        if held.ndim:  # the entries of an array run together, and pass each other at their mean
            at = at + _PASSING * (at - held.mean()) * _uneven(held.size)
        return self._with([self.argument], [at])

    def operations(self, at: Array) -> list[Operation]:
        """Return its operations. Along space or t, those that depend on u are left out."""
        seen = operations(self.function, *self._at(at))[1]
        held_unknowns = set(range(self.unknowns) if self.argument >= self.unknowns else ())
        return [step for step in seen if not step.reads & held_unknowns]

    def held_at(self, across: Sequence[Array]) -> "Line":
        return dataclasses.replace(self, held=self._with(self.others, across))

    def turned(self, position: int) -> "Line":
        """Return the same function along another argument."""
        return dataclasses.replace(self, argument=position)

    def _with(self, positions: Sequence[int], values: Sequence[Array]) -> tuple[Array, ...]:
        new = dict(zip(positions, values, strict=True))
        return tuple(new.get(position, old) for position, old in enumerate(self.held))


def sampled(function: Callable[[Array], Array], lines: Sequence[Line], places: Array) -> Array:
    """Map a function of these lines over many places, a few at a time if their values are large."""
    batch = _VALUES_AT_ONCE // max((line.function.size for line in lines), default=1)
    if batch >= len(places):
        return jax.vmap(function)(places)
    return lax.map(function, places, batch_size=max(batch, 1))


def lines_of(
    model: Model, variable: Literal["u", "t"] | int, horizon: Array, start: Array
) -> list[Line]:
    """Return the functions that depend on u, on t, or on the axis with this number."""
    intervals = (*lax.stop_gradient(model.intervals), (start, horizon))
    place = tuple(low + PROBES[0] * (high - low) for low, high in intervals)
    position = 0 if variable == "u" else model.dimensions if variable == "t" else variable
    lines = []
    for name, field, members in model.fields_by_kind():
        function = field.content
        if variable == "u" or not isinstance(function, Staged) or field.on_nodes:
            continue
        if function.reads(position):
            count = members if members > 1 and is_stacked(function) else 1
            whole = _of_all_members(function, count) if count > 1 else function
            lines.append(Line(whole, place, intervals, name, position, members=count))
    for name, term in model.nonlinear_terms():
        count = len(term.program.reads) - len(place)
        running = list(filter(term.reads, range(count) if variable == "u" else [count + position]))
        if not running:
            continue
        typical = jnp.unstack(model.parts.map(lambda part: _typical_u(part, place[:-1])))
        if model.array is not None and variable == "u":
            typical = (lax.stop_gradient(jnp.asarray(model.parts[0].initial.content)),)
        held = (*(typical[k % len(typical)] for k in range(count)), *place)
        lines += [Line(term, held, intervals, name, argument) for argument in running]
    return lines


def _of_all_members(function: Staged, count: int) -> Staged:
    def values(*arguments: Array) -> Array:
        return jax.vmap(lambda own: own.plainly(*arguments)[0], axis_size=count)(function)

    return stage(values, *function.shapes)


def _typical_u(equation: Equation, place: tuple[Array, ...]) -> Array:
    """Stay near the initial data, since f need not exist far from it."""
    initial, zero = lax.stop_gradient(equation.initial), jnp.zeros_like(equation.t_final)
    if initial.on_nodes:
        return zero + _SOME_U
    u = initial.content(*place, zero) if isinstance(initial.content, Staged) else initial.content
    # Equal entries would hide a term that is a difference of them.
    uneven = _uneven(u.size) if u.ndim else 1.0
    return jnp.where(abs(u) > 1, (1 + 0.01 * _SOME_U * uneven) * u, _SOME_U * uneven)
