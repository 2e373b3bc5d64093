"""A problem file: parameters, a problem or a system made of formulas, and the solver's settings."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.shapes import Numbers, Real
from .._methods.method import Method
from .._model import checks
from .._model.domain import COORDINATES
from .._model.problem import COEFFICIENTS, SCALARS, Problem
from .._model.quantities import Quantity
from .._model.system import System
from .._verify.manufactured import manufacture
from . import part, solver_table
from .entries import Entries, InlineTable, Values, can_be_named, evaluate, order_in_scope
from .formula import Formula, resolve
from .observe_table import ObserveTable
from .part import StatedPart
from .records import DataFile
from .solver_table import SolverTable
from .toml import TomlTable, canonical, known_keys, read_toml

FORMAT_VERSION = 1
_MOST_PARTS = 100
_COMMON = ("domain", "geometry", "t_final", "manufactured")  # to all the parts of a system
_KEYS = {"problem": (*part.KEYS, *_COMMON), "solver": solver_table.KEYS}
_COUPLING = "coupling belongs under [parts.NAME], one for each part that the others act on"


def _sections(tables: TomlTable, path: Path) -> TomlTable:
    for key in map(canonical, tables):
        for section, keys in _KEYS.items():
            if key in keys:
                raise ValueError(f"{key} belongs under [{section}]")
    tables = known_keys(
        tables, ("format_version", "parameters", *_KEYS, "parts", "observe"), str(path)
    )
    if tables.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise ValueError(f"{path} is not of format_version {FORMAT_VERSION}; upgrade fcdr-jax")
    problem = tables.get("problem", {})
    if isinstance(problem, dict) and "coupling" in map(canonical, problem):
        raise ValueError(_COUPLING)
    return tables | {s: known_keys(tables.get(s, {}), _KEYS[s], f"[{s}]") for s in _KEYS}


def _intervals(domain: object) -> list[list[object]]:
    if isinstance(domain, list):
        is_flat = domain and not any(isinstance(item, list) for item in domain)
        intervals = [domain] if is_flat else domain
        are_pairs = all(isinstance(item, list) and len(item) == 2 for item in intervals)
        if are_pairs and len(intervals) <= len(COORDINATES):
            return intervals
    raise ValueError(
        "domain must be a pair like [0, 1], two or three pairs like [[0, 1], [0, 2]], or []"
    )


def _part_tables(parts: object, axes: tuple[str, ...]) -> dict[str, TomlTable]:
    if not (isinstance(parts, dict) and parts and all(isinstance(t, dict) for t in parts.values())):
        raise ValueError("give each part of a system a table of its own, headed like [parts.a]")
    if len(parts) > _MOST_PARTS:
        raise ValueError(f"the system has {len(parts)} parts; the limit is {_MOST_PARTS}")
    for name, table in parts.items():
        if name in (*axes, "t") or not can_be_named(name):
            raise ValueError(
                f"a part cannot be named {name[:40]!r}; choose a plain word that formulas do not "
                "use otherwise"
            )
        if shared := set(map(canonical, table)) & set(_COMMON):
            key = min(shared)
            raise ValueError(f"the parts share {key}; move it from [parts.{name}] to [problem]")
    keys = (*part.KEYS, "coupling")
    return {name: known_keys(table, keys, f"[parts.{name}]") for name, table in parts.items()}


def _reserved(axes: tuple[str, ...], names: Collection[str]) -> dict[str, str]:
    """A file that has no such axis or part is free to give these names to parameters."""
    reserved = dict.fromkeys(axes[1:], "")
    if names:
        reserved["u"] = "; coupling, and a system with a part named u, use the parts' names"
    return reserved | dict.fromkeys(names, "; a term in the other parts belongs in coupling")


class ProblemFile:
    """A parsed file. Its methods take values, which may be traced, that override the file's.

    `data` is that of a fit, whose columns the file may use.

    Attributes:
        text: the file as it was read.
        axes: the coordinates that its domain has.
        geometry: as in `Problem`.
        names: those of a system's parts, in the file's order, and otherwise empty.
        settings: the tolerance, the grid and the method's name and choices, as far as given.
        quantity_names: those of its [observe] table.
        size: what decides how long it takes to compile.
        records: the measured columns that it uses.
        paths: the other files that it reads.
        starts_from_readings: the parts, or u, whose initial data `start_from` must give.
    """

    def __init__(self, path: Path, data: DataFile | None = None) -> None:
        tables, self.text = read_toml(path)
        tables = _sections(tables, path)
        shared = tables["problem"]
        intervals = _intervals(shared.pop("domain", [0.0, 1.0]))
        self.axes = COORDINATES[: len(intervals)]
        self.geometry = canonical(str(shared.pop("geometry", "cartesian")))
        self._manufactured = shared.pop("manufactured", False)
        t_final = shared.pop("t_final", 1.0)
        self._own = _part_tables(tables["parts"], self.axes) if "parts" in tables else {}
        self.names = tuple(self._own)
        whole: dict[str | None, TomlTable] = {n: shared | own for n, own in self._own.items()} or {
            None: shared
        }
        self._check_keys(whole, path)

        reserved = _reserved(self.axes, self.names)
        self._entries = entries = Entries(tables.get("parameters", {}), reserved, path.parent, data)
        self._parts: dict[Any, StatedPart] = {
            n: StatedPart(n, t, entries, self.axes, self.names) for n, t in whole.items()
        }
        terms = entries.size.terms  # before the shared order is read once more
        self._order = None
        if "order" in shared:
            self._order = entries.order("order", shared["order"], (*self.axes, "t"))
        known = [] if self._order is None else ["order"]
        self._intervals = [entries.numbers("domain", interval, known) for interval in intervals]
        self._t_final = entries.numbers("t_final", t_final, known)
        self._solver = SolverTable(tables["solver"], entries, known)
        self._observe = ObserveTable(
            tables.get("observe", {}), entries, self.axes, self.names, known
        )
        self.settings, self.quantity_names = self._solver.settings, self._observe.names
        self.records, self.paths, self.rank_of = (
            entries.records,
            entries.paths,
            self._observe.rank_of,
        )
        self.starts_from_readings = [
            n or "u" for n, p in self._parts.items() if p.starts_from_readings
        ]
        self.size = dataclasses.replace(entries.size, terms=terms)
        if self._manufactured:
            self.size.operations += self.size.exact_operations

    def _check_keys(self, tables: dict[str | None, TomlTable], path: Path) -> None:
        if not isinstance(self._manufactured, bool):
            raise ValueError("manufactured must be true or false")
        has_exact = any("exact" in table for table in tables.values())
        for name, table in tables.items():
            if "order" not in table:
                or_part = f", or one in [parts.{name}]" if name else ""
                raise ValueError(f"{path} needs a [problem] table that gives the order{or_part}")
            if has_exact and "exact" not in table:
                raise ValueError(f"[parts.{name}] has no exact; give it for every part or for none")
            if self._manufactured and (not has_exact or {"source", "initial"} & set(table)):
                raise ValueError(
                    "manufactured = true derives source and initial from exact; give only exact"
                )

    @property
    def needs_nodes(self) -> bool:
        """Whether it has Prescribed ends, which only a uniform grid can take."""
        return any(part.needs_nodes for part in self._parts.values())

    @property
    def has_breaks(self) -> bool:
        return self._solver.has_breaks

    @property
    def has_plain_order(self) -> bool:
        """Whether one number, written as such, is the order of every part."""
        is_number = not isinstance(self._order, Formula | InlineTable | None)
        return is_number and len(self._heirs("order")) == len(self._parts)

    def start_from(self, unknown: str, places: np.ndarray, values: np.ndarray) -> None:
        self._parts[unknown if self.names else None].first_readings = places, values

    def is_parameter(self, name: str) -> bool:
        return name in self._entries.parameters

    def part_named(self, written: str) -> str:
        if (name := resolve(written, self.names)) is None:
            hint = checks.suggestion(written, self.names) if self.names else "the file has no parts"
            raise ValueError(f"unknown part {written!r}; {hint}")
        return name

    def _heirs(self, field: str) -> list[Any]:
        """Return the parts that take a field from [problem]."""
        return [name for name in self._parts if field not in self._own.get(name, ())]

    def adjustable(self, written: str) -> str:
        """Return the parameter or field that a name given to --vary, --set or --free means."""
        parameters = self._entries.parameters
        if name := resolve(written, parameters):
            if name not in self._entries.used:
                raise ValueError(
                    f"no formula uses the parameter {name}, so changing it does nothing"
                )
            return name
        absent = part.keys_without_meaning(len(self.axes))
        absent |= {"source", "initial", "initial_rate"} if self._manufactured else set()
        fields = [
            field for field in (*SCALARS, *COEFFICIENTS, "initial_rate") if field not in absent
        ]
        owner, dot, word = written.rpartition(".")
        owner = self.part_named(owner) if dot else ""
        if (field := resolve(canonical(word), fields)) is None:
            known = fields if dot else [*parameters, *fields]
            raise ValueError(f"unknown parameter {written!r}; {checks.suggestion(word, known)}")
        if dot and field in _COMMON:
            raise ValueError(f"the parts share {field}; write {field} in place of {written}")
        changed = [owner] if dot else self._heirs(field)
        if not changed:
            raise ValueError(
                f"every part has its own {field}; name one, as in {self.names[0]}.{field}"
            )
        if any(self._parts[name].is_by_axis(field) for name in changed):
            raise ValueError(
                f"{written} has a value for each axis; write it with parameters, like "
                f'{field} = ["along", "across"], and change those'
            )
        return owner + dot + field

    def highest_order(self, name: str, values: Values) -> int:
        """Return the limit of the order that an adjustable name stands for."""
        problem = self.problem(values)
        owner = name.rpartition(".")[0]
        names = [owner] if owner else self._heirs("order")
        parts = [problem.parts[n] for n in names] if isinstance(problem, System) else [problem]
        return 1 if any(part.initial_rate is None for part in parts) else 2

    def value_of(self, name: str, values: Values) -> float:
        """Return the one number that an adjustable name stands for."""
        if name in values or self.is_parameter(name):
            return float({**self._scope(values), **values}[name])
        owner, _, field = name.rpartition(".")
        problem = self.problem(values)
        if isinstance(problem, System):
            problem = problem.parts[owner or self._heirs(field)[0]]
        return float(checks.real_number(f"{name}, to be fitted,", getattr(problem, field)))

    def _scope(self, values: Values) -> dict[str, Real]:
        scope = self._entries.scope(values)
        return scope | {"order": values.get("order", order_in_scope(self._order, scope))}

    def _changes(self, name: str | None, values: Values) -> dict[str, Real]:
        """Return the fields of one part that `values` replaces, its own before the shared."""
        changes = {}
        for key in sorted(values, key=lambda key: "." in key):
            owner, _, field = key.rpartition(".")
            inherits = not owner and name in self._heirs(field)
            if not self.is_parameter(key) and (inherits or owner == name):
                changes[field] = values[key]
        return changes

    def exact(self, values: Values) -> Any:
        """Return the exact solution, unless a field that it was derived for has been replaced.

        For a system it is a dict of functions.
        """
        replaced = values.keys() - {"t_final", *self._entries.parameters}
        if all(part.has_one_order for part in self._parts.values()):
            replaced -= {"order"}
        scope = self._scope(values)
        found = {n: part.exact(scope, self._changes(n, values)) for n, part in self._parts.items()}
        if None in found.values() or (replaced and not self._manufactured):
            return None
        return found if self.names else found[None]

    def problem(self, values: Values) -> Problem | System:
        scope = self._scope(values)
        intervals = tuple(map(tuple, evaluate(self._intervals, scope)))
        is_set = "t_final" in values and not self.is_parameter("t_final")
        common = {
            "domain": intervals[0] if len(intervals) == 1 else intervals,
            "t_final": values["t_final"] if is_set else evaluate(self._t_final, scope),
            "geometry": self.geometry,
        }
        problems, terms = {}, {}
        for name, one in self._parts.items():
            changes = self._changes(name, values)
            problems[name] = one.problem(scope, changes, common)
            if term := one.coupling(scope, changes):
                terms[name] = term

        def coupling(u: dict[str, Array], *place: Array) -> dict[str, ArrayLike]:
            return {name: term(u, *place) for name, term in terms.items()}

        problem: Any = (
            System(problems, coupling if terms else None) if self.names else problems[None]
        )
        return manufacture(problem, self.exact(values)) if self._manufactured else problem

    def outputs(self, values: Values) -> dict[str, Numbers]:
        """Return those of ts, xs, ys, zs and points that the file gives."""
        return self._solver.outputs(self._scope(values))

    def quantities(
        self, values: Values, wanted: Collection[str] | None = None
    ) -> dict[str, Quantity]:
        return self._observe.quantities(self._scope(values), wanted)

    def method(self, name: str, values: Values, ignored: Collection[str] = ()) -> Method:
        return self._solver.method(name, self._scope(values), ignored)
