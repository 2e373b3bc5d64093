"""A `Problem` or a `System` in normal form."""

import dataclasses

from jax import Array

from .._jax.pytree import pytree, static
from .._jax.staging import Staged
from .array_state import ArrayState
from .equation import Spike
from .field import Field
from .links import Links
from .observables import Combination, Observable
from .parts import Parts


@pytree
@dataclasses.dataclass(frozen=True)
class Model:
    """All the parts, which share a domain and a final time.

    Attributes:
        parts: their equations.
        nonlinear: the pointwise term, which takes the u of every part. With several parts it
            returns a vector, and holds their coupling too.
        names: those of the parts, or None for a lone `Problem`.
        links: which of them the coupling ties.
        radial_power: that of x in the element of volume.
        periodic: whether each axis is.
        flow_axes: those along which there may be a flow, the strongest first.
        still_axes: for each part, those along which it is known not to diffuse.
        is_ordinary: whether the memory is known to be absent, which saves carrying its modes.
        observables: the quantities that are asked for besides u.
        combinations: the formulas in those.
        array: the state's shape and matrices, if it is an array.
    """

    parts: Parts
    nonlinear: Staged | None
    names: tuple[str, ...] | None = static()
    links: Links = static()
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
        return self.parts.pick([kind.intervals for kind in self.parts.kinds], 0)

    @property
    def dimensions(self) -> int:
        return len(self.periodic)

    @property
    def t_final(self) -> Array:
        return self.parts.pick([kind.t_final for kind in self.parts.kinds], 0)

    def fields(self) -> list[tuple[str, Field]]:
        """Return those of every kind of part, and the weights, whose jumps need edges too."""
        return [(name, field) for name, field, _ in self.fields_by_kind()]

    def fields_by_kind(self) -> list[tuple[str, Field, int]]:
        """Likewise, with the number of parts that each stands for."""
        each = zip(self.parts.kinds, self.parts.members, strict=True)
        found = [(*named, len(members)) for kind, members in each for named in kind.fields()]
        return found + [
            (f"the weight of {q.name}", q.weight, 1) for q in self.observables if q.weight
        ]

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
        for part in self.parts.kinds:
            named += [("flux", part.flux), *((side, end.nonlinear) for side, end in part.ends())]
        return [(name, term) for name, term in named if term is not None]

    @property
    def spikes(self) -> list[Spike]:
        return [spike for part in self.parts.kinds for spike in part.spikes]

    @property
    def operator_varies_in_t(self) -> bool:
        return any(part.operator_varies_in_t for part in self.parts.kinds)

    @property
    def memory_varies(self) -> bool:
        return any(part.memory_functions() for part in self.parts.kinds)

    @property
    def memory_varies_in_t(self) -> bool:
        return any(field.varies_in_t for p in self.parts.kinds for _, field in p.memory_functions())

    @property
    def has_initial_rate(self) -> bool:
        return any(part.initial_rate is not None for part in self.parts.kinds)

    @property
    def is_plain_line(self) -> bool:
        """Whether it is one equation on an interval with two ends, as the differences need."""
        if self.names is not None or self.periodic != (False,) or self.radial_power:
            return False
        return not self.memory_varies and all(
            name == "nonlinear" for name, _ in self.nonlinear_terms()
        )
