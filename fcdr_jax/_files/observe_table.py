"""The [observe] table of a problem file."""

import functools
from collections.abc import Collection, Sequence
from typing import Any

from .._model.quantities import Crossing, Derived, Integral, Mean, Outflow, Quantity, Slope
from .entries import Entries, Values, as_function, bind, can_be_named, evaluate
from .formula import VARIABLES, Formula, resolve
from .toml import TomlTable, canonical, known_keys

_MOST_QUANTITIES = 100
_WEIGHTED = {"integral": Integral, "mean": Mean}
_OPTIONS = {
    **dict.fromkeys((*_WEIGHTED, "slope"), ()),
    "outflow": ("integrated",),
    "crossing": ("level",),
}
_EXAMPLES = (
    '{ mean = 1 }, { integral = "x" }, { outflow = "right" }, { slope = "x" }, '
    "{ crossing = 0.8, level = 0.35 }, or a formula in the names above it"
)


class ObserveTable:
    """Its formulas may use the parameters and `known`, whose values `quantities` takes.

    Args:
        table: the quantities by name.
        entries: the reader of the file's values.
        axes: the coordinates that the domain has.
        parts: the names of a system's parts.
        known: the other names that a formula may use.
    """

    def __init__(
        self,
        table: object,
        entries: Entries,
        axes: tuple[str, ...],
        parts: Sequence[str],
        known: Sequence[str],
    ) -> None:
        if not isinstance(table, dict):
            raise ValueError(f"[observe] must be a table of names, each set to {_EXAMPLES}")
        if len(table) > _MOST_QUANTITIES:
            raise ValueError(f"[observe] has {len(table)} names; the limit is {_MOST_QUANTITIES}")
        self._entries, self._axes, self._parts, self._known = entries, axes, parts, known
        self._given: dict[str, Any] = {}
        for name, value in table.items():
            if not can_be_named(name) or name in (*entries.parameters, *VARIABLES, *axes, *parts):
                raise ValueError(
                    f"[observe] cannot use the name {name[:40]!r}; choose a plain word that the "
                    "file does not use otherwise"
                )
            if isinstance(value, str):
                self._given[name] = entries.scalar(name, value, [*self._given, *known, "t"])
            else:
                self._given[name] = self._quantity(name, value)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._given)

    def _quantity(self, name: str, table: object) -> TomlTable:
        kinds = _OPTIONS.keys() & map(canonical, table) if isinstance(table, dict) else set()
        if len(kinds) != 1:
            raise ValueError(f"in [observe], write {name} as one of {_EXAMPLES}")
        kind, entries = kinds.pop(), self._entries
        given = known_keys(table, (kind, *_OPTIONS[kind], "part"), name)
        if "part" in given:
            given["part"] = resolve(str(given["part"]), self._parts) or str(given["part"])
        for key in given.keys() & {"integrated", "level"}:
            given[key] = entries.scalar(f"{name}.{key}", given[key], self._known)
        if kind in _WEIGHTED:
            given[kind] = entries.scalar(name, given[kind], [*self._axes, *self._known])
        elif kind != "crossing":
            given[kind] = canonical(str(given[kind]))
        elif "level" not in given:
            raise ValueError(f"{name} needs a level, as in {{ crossing = 0.8, level = 0.35 }}")
        else:
            given[kind] = self._watched(name, given[kind])
        return given

    def _watched(self, name: str, value: object) -> object:
        """Read a place, or a quantity that is written out or named above."""
        if isinstance(value, dict):
            return self._quantity(name, value)
        if not isinstance(value, str) or not (above := resolve(value.strip(), self._given)):
            return self._entries.numbers(name, value, self._known)
        if isinstance(self._given[above], Formula):
            raise ValueError(
                f"{name} cannot watch the formula {above}; watch the quantity in it, at the "
                "matching level"
            )
        return self._given[above]

    def rank_of(self, name: str) -> int:
        """Return how many of time and space it varies over."""
        given = self._given[name]
        if isinstance(given, Formula):
            return max(
                [int("t" in given.names), *map(self.rank_of, given.names & set(self._given))]
            )
        return 0 if "crossing" in given else 2 if "slope" in given else 1

    def quantities(self, scope: Values, wanted: Collection[str] | None) -> dict[str, Quantity]:
        """Return all, or those that are `wanted` with the ones in their formulas."""
        needed = set(self._given if wanted is None else wanted)
        for name, given in reversed(self._given.items()):
            if name in needed and isinstance(given, Formula):
                needed |= given.names
        return {n: self._made(given, scope) for n, given in self._given.items() if n in needed}

    def _made(self, given: Formula | TomlTable, scope: Values) -> Quantity:
        if isinstance(given, Formula):
            names = tuple(name for name in self._given if name in given.names)
            return Derived(as_function(given, scope, (*names, "t")), names)
        part, number = given.get("part"), functools.partial(evaluate, scope=scope)
        if "outflow" in given:
            return Outflow(given["outflow"], number(given.get("integrated", 0.0)), part)
        if "slope" in given:
            return Slope(given["slope"], part)
        if "crossing" in given:
            of = given["crossing"]
            watched: Any = self._made(of, scope) if isinstance(of, dict) else number(of)
            return Crossing(watched, number(given["level"]), part)
        (kind,) = given.keys() & _WEIGHTED
        return _WEIGHTED[kind](bind(given[kind], scope, self._axes), part)
