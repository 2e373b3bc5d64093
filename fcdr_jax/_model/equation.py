"""One part in normal form: arrays of one dtype, and functions that are staged."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.staging import Staged
from .domain import SIDES
from .field import Field


@pytree
@dataclasses.dataclass(frozen=True)
class End:
    """The condition on one side. The kind "robin", a u + b u_x = value, has a and b in `robin`."""

    value: Field
    kind: Literal["prescribed", "dirichlet", "robin", "flux", "periodic"] = static()
    robin: tuple[Field, ...] = ()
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
    """A `Distributed`. A march first finds its `weights`.

    Their relative `error` is infinite until then.
    """

    function: Staged
    low: Array
    high: Array
    weights: Array
    error: Array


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
            named += [(side, part) for part in (end.value, *end.robin)]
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
        robin = [part for _, end in self.ends() for part in end.robin]
        return [*self.diffusions, *self.velocities, self.reaction, *robin]

    @property
    def operator_varies_in_t(self) -> bool:
        return any(field.varies_in_t for field in self.operator_fields)
