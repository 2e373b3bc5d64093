"""A `Problem` or a `System` in normal form: arrays of one dtype, and functions that are staged."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.staging import Staged
from .array_state import ArrayState
from .domain import SIDES
from .field import Field
from .observables import Combination, Observable


@pytree
@dataclasses.dataclass(frozen=True)
class End:
    """The condition on one side. Only the kind "robin", a u + b u_x = value, has `a` and `b`."""

    value: Field
    kind: Literal["prescribed", "dirichlet", "robin", "flux", "periodic"] = static()
    a: Field | None = None
    b: Field | None = None
    nonlinear: Staged | None = None

    @property
    def holds_u(self) -> bool:
        return self.kind in ("prescribed", "dirichlet")


class Spike(NamedTuple):
    """A `Point`."""

    x: Array
    amount: Field


class Terms(NamedTuple):
    """A `MultiTerm`."""

    orders: Array
    weights: Array


class Density(NamedTuple):
    """A `Distributed`. A march first finds its `weights`, and their relative error `doubt`."""

    function: Staged
    low: Array
    high: Array
    weights: Array | None = None
    doubt: Array | None = None


class Equation(NamedTuple):
    """One part. Its functions take its unknowns, if any, then every coordinate, and then t.

    `diffusions` has one entry for each axis, or one for all. `exchange` has rates and capacities.
    """

    order: Field | Terms | Density
    t_final: Array
    storage: Field
    capacity: Field
    tempering: Array
    exchange: tuple[Array, Array] | None
    intervals: tuple[tuple[Array, Array], ...]
    diffusions: tuple[Field, ...]
    velocities: tuple[Field, ...]
    reaction: Field
    source: Field
    initial: Field
    initial_rate: Field | None
    sides: tuple[tuple[End, End], ...]
    flux: Staged | None
    point_source: Spike | None
    point_release: Spike | None

    def diffusion(self, axis: int) -> Field:
        return self.diffusions[axis if len(self.diffusions) > 1 else 0]

    def ends(self) -> list[tuple[str, End]]:
        pairs = zip(SIDES, self.sides, strict=False)
        return [named for names, ends in pairs for named in zip(names, ends, strict=True)]

    @property
    def data(self) -> list[Field]:
        """The values that the sides are given, and last the source."""
        source = self.source if self.point_source is None else self.point_source.amount
        return [*(end.value for _, end in self.ends() if end.kind != "periodic"), source]

    def fields(self) -> list[tuple[str, Field]]:
        """Return every quantity over x and t, under the name that the user gave it by."""
        named = [("diffusion", field) for field in self.diffusions]
        named += [("velocity", field) for field in self.velocities]
        named += [(name, getattr(self, name)) for name in ("reaction", "source", "initial")]
        for side, end in self.ends():
            named += [(side, part) for part in (end.value, end.a, end.b) if part is not None]
        if self.point_source is not None:
            named.append(("source", self.point_source.amount))
        if self.initial_rate is not None:
            named.append(("initial_rate", self.initial_rate))
        return named + self.memory_functions()

    def memory_functions(self) -> list[tuple[str, Field]]:
        named = [(name, getattr(self, name)) for name in ("order", "storage", "capacity")]
        return [(n, f) for n, f in named if isinstance(f, Field) and isinstance(f.content, Staged)]

    @property
    def highest_order(self) -> int:
        """The highest that it may have."""
        return 1 if self.initial_rate is None else 2

    @property
    def rate_or_zero(self) -> Field:
        return self.initial_rate or Field(jnp.zeros(1))

    @property
    def spikes(self) -> list[Spike]:
        return [spike for spike in (self.point_source, self.point_release) if spike is not None]

    @property
    def operator_fields(self) -> list[Field]:
        robin = [part for _, end in self.ends() for part in (end.a, end.b) if part is not None]
        return [*self.diffusions, *self.velocities, self.reaction, *robin]

    @property
    def operator_varies_in_t(self) -> bool:
        return any(field.varies_in_t for field in self.operator_fields)


@pytree
@dataclasses.dataclass(frozen=True)
class Model:
    """All the parts, which share a domain and a final time.

    Attributes:
        parts: their equations.
        nonlinear: the pointwise term, which takes the u of every part. With several parts it
            returns a vector, and holds their coupling too.
        names: those of the parts, or None for a lone `Problem`.
        radial_power: that of x in the element of volume.
        periodic: whether each axis is.
        flow_axes: those along which there may be a flow, the strongest first.
        still_axes: for each part, those along which it is known not to diffuse.
        is_ordinary: whether the memory is known to be absent, which saves carrying its modes.
        observables: the quantities that are asked for besides u.
        combinations: the formulas in those.
        array: the state's shape and matrices, if it is an array.
    """

    parts: tuple[Equation, ...]
    nonlinear: Staged | None
    names: tuple[str, ...] | None = static()
    radial_power: int = static()
    periodic: tuple[bool, ...] = static()
    flow_axes: tuple[int, ...] = static()
    still_axes: tuple[tuple[int, ...], ...] = static()
    is_ordinary: bool = static()
    observables: tuple[Observable, ...] = ()
    combinations: tuple[Combination, ...] = ()
    array: ArrayState | None = None

    @property
    def intervals(self) -> tuple[tuple[Array, Array], ...]:
        return self.parts[0].intervals

    @property
    def dimensions(self) -> int:
        return len(self.periodic)

    @property
    def t_final(self) -> Array:
        return self.parts[0].t_final

    def fields(self) -> list[tuple[str, Field]]:
        """Return those of every part, and the weights, whose jumps need edges too."""
        weights = [(f"the weight of {q.name}", q.weight) for q in self.observables if q.weight]
        return [named for part in self.parts for named in part.fields()] + weights

    @property
    def ranks(self) -> dict[str, int]:
        """The `Observable.rank` of every quantity, by name."""
        named = {one.name: one.rank for one in self.observables}
        return named | {one.name: one.rank for one in self.combinations}

    @property
    def components(self) -> int:
        """The real numbers in one value of u."""
        return 1 if self.array is None else self.array.components

    @property
    def has_crossings(self) -> bool:
        return any(quantity.level is not None for quantity in self.observables)

    def nonlinear_terms(self) -> list[tuple[str, Staged]]:
        """Return the functions of u, under the names that the user gave them by."""
        named = [("nonlinear", self.nonlinear)]
        for part in self.parts:
            named += [("flux", part.flux), *((side, end.nonlinear) for side, end in part.ends())]
        return [(name, term) for name, term in named if term is not None]

    @property
    def spikes(self) -> list[Spike]:
        return [spike for part in self.parts for spike in part.spikes]

    @property
    def operator_varies_in_t(self) -> bool:
        return any(part.operator_varies_in_t for part in self.parts)

    @property
    def memory_varies(self) -> bool:
        return any(part.memory_functions() for part in self.parts)

    @property
    def memory_varies_in_t(self) -> bool:
        return any(field.varies_in_t for p in self.parts for _, field in p.memory_functions())

    @property
    def has_initial_rate(self) -> bool:
        return any(part.initial_rate is not None for part in self.parts)

    @property
    def is_plain_line(self) -> bool:
        """Whether it is one equation on an interval with two ends, as the differences need."""
        if self.names is not None or self.periodic != (False,) or self.radial_power:
            return False
        return not self.memory_varies and all(
            name == "nonlinear" for name, _ in self.nonlinear_terms()
        )
