"""Which arrays a result has, and along which axes."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from .._jax.shapes import PyTree
from .._model.domain import COORDINATES

ATTRIBUTES = ("axes", "scattered", "parts")  # of a result that is not just u over t and x
QUANTITIES = "quantities"
RANK = "rank"
MEASURED = "measured"  # the names of what a fit of quantities was made to
POINT = "point"
# The dimension of a coordinate that may differ between the members of a sweep.
INDICES = {"t": "level", "x": "node", "y": "node_y", "z": "node_z", POINT: POINT}
_OTHER_NAMES = {"status", "cell_peclet", "error", "solved_by", "member"}
NPZ_NAMES = {"metadata", "format_version", "allow_pickle", "file"}


def array_name(name: str) -> str:
    """Spell a.diffusion so that xarray and pandas can take it as a keyword."""
    return name.replace(".", "_")


Attributes = dict[str, Any]  # of a result, which are whatever JSON can hold


@dataclasses.dataclass(frozen=True)
class Layout:
    """The form of a solution.

    Attributes:
        axes: the coordinates that the domain has.
        parts: the names of a system's parts, or nothing.
        scattered: whether the values are at listed points, and not on the product of the axes.
        quantities: the names of those that were observed. Each has the first few `dims`.
        rank: the number of axes of a state that is an array. They have no coordinates.
    """

    axes: tuple[str, ...] = COORDINATES[:1]
    parts: tuple[str, ...] = ()
    scattered: bool = False
    quantities: tuple[str, ...] = ()
    rank: int = 0

    @classmethod
    def of_attributes(cls, attributes: Attributes) -> "Layout":
        """Invert `attributes`."""
        _, *axes = attributes.get("axes", "t x").split()
        parts, quantities = (
            tuple(attributes.get(key, "").split()) for key in ("parts", QUANTITIES)
        )
        scattered, rank = bool(attributes.get("scattered")), int(attributes.get(RANK, 0))
        return cls(tuple(axes), parts, scattered, quantities, rank)

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self.parts or ("u",)

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of each unknown."""
        return ("t", POINT) if self.scattered else ("t", *self.axes, *self._of_array)

    @property
    def _of_array(self) -> tuple[str, ...]:
        return ("entry",) if self.rank == 1 else tuple(f"entry_{k}" for k in range(self.rank))

    @property
    def indices(self) -> tuple[str, ...]:
        """Those dimensions where each member of a sweep has its own coordinates."""
        return tuple(INDICES.get(dim, dim) for dim in self.dims)

    def dim_of(self, coordinate: str) -> str:
        return POINT if self.scattered and coordinate != "t" else coordinate

    def coordinates(self, solution: object) -> dict[str, np.ndarray]:
        return {name: getattr(solution, name) for name in ("t", *self.axes)}

    def by_unknown(self, u: PyTree) -> dict[str, PyTree]:
        """Name what a system has for each part and a lone problem once."""
        return {name: u[name] for name in self.parts} or {"u": u}

    def qualified(self, unknown: str, quantity: str) -> str:
        """Return the name of a quantity that each unknown has, like a.max."""
        return f"{unknown}.{quantity}" if self.parts else quantity

    def attributes(self) -> Attributes:
        """Return how it differs from u over t and x."""
        found: Attributes = {}
        if self.axes != COORDINATES[:1]:
            found["axes"] = " ".join(("t", *self.axes))
        if self.scattered:
            found["scattered"] = 1
        if self.rank:
            found[RANK] = self.rank
        if self.parts:
            found["parts"] = " ".join(self.parts)
        if self.quantities:
            found[QUANTITIES] = " ".join(self.quantities)
        return found

    def reduced(self, kept: Collection[str]) -> "Layout":
        """Return the layout of measures over space, and of the quantities that are `kept`."""
        return Layout(parts=self.parts, quantities=tuple(q for q in self.quantities if q in kept))

    def check_names(self, others: Collection[str] = ()) -> None:
        """Refuse a part or a quantity that cannot name an array beside the usual and `others`."""
        taken = {"t", *self.axes, *self.dims, *self.indices, *others, *_OTHER_NAMES, *NPZ_NAMES}
        for kind, names in (("part", self.parts), ("quantity", self.quantities)):
            for name in names:
                if not name.isidentifier():
                    raise ValueError(f"the {kind} {name!r} cannot name an array; use a plain word")
                if name in taken:
                    raise ValueError(f"results use the name {name} themselves; rename that {kind}")
            taken |= set(self.unknowns)
