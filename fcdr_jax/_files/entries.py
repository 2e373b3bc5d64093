"""The values in a problem file: numbers, formulas, lists of them, series, samples and points."""

import dataclasses
import keyword
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

from .._jax.shapes import Real, UserFunction
from .._model import checks
from .._model.data import Point, Series
from .._model.kernels import Distributed, Exchange, MultiTerm
from .._model.samples import Samples
from .array_file import read_array
from .formula import VARIABLES, Formula, parse
from .records import KEYS, DataFile, MeasuredColumn, averaged, read_record, with_areas_of_a_curve
from .toml import TomlTable, canonical, known_keys

Values = Mapping[str, Real]

_SERIES = "{ series = { t = [0, 1], values = [0, 2] } }"
_SAMPLES = '{ samples = "field.npy" }'
_POINT = "{ point = { x = 0.5, amount = 1 } }"
_TERMS = "{ orders = [0.4, 0.8], weights = [1, 2] }"
_DENSITY = '{ density = "2 * order", low = 0, high = 1 }'
_EXCHANGE = "{ rates = [1, 10], capacities = [0.5, 0.2] }"


@dataclasses.dataclass(frozen=True)
class InlineTable:
    """A Series, Samples, a Point or a kernel, whose arguments are entries themselves."""

    kind: Callable[..., object]
    arguments: TomlTable


Entry: TypeAlias = float | Formula | InlineTable | list["Entry"]


@dataclasses.dataclass
class Size:
    """What decides how long a file takes to compile, summed over its parts.

    Attributes:
        terms: those of the memories with several orders.
        zones: those of `exchange`.
        operations: those of the formulas, but for `exact`.
        exact_operations: those of `exact`, which is not part of the solve.
    """

    terms: int = 0
    zones: int = 0
    operations: int = 0
    exact_operations: int = 0


def evaluate(entry: object, scope: Values) -> Any:
    if isinstance(entry, list):
        return [evaluate(item, scope) for item in entry]
    if not isinstance(entry, Formula):
        return entry
    order = scope["order"] if "order" in entry.names else None
    if isinstance(order, Formula) and order.names <= scope.keys():
        return entry.evaluate({**scope, "order": order.evaluate(scope)})
    if isinstance(order, Formula | InlineTable):
        raise ValueError(
            "a formula uses order where that is not one number; name the number in [parameters]"
        )
    return entry.evaluate(scope)


def order_in_scope(entry: object, scope: Values) -> Any:
    """Return the order if it is one number. Otherwise formulas get its entry."""
    varies = isinstance(entry, Formula) and not entry.names <= scope.keys()
    return entry if varies else evaluate(entry, scope)


def _names(formula: Formula, scope: Values) -> frozenset[str]:
    order = scope.get("order") if "order" in formula.names else None
    return formula.names | order.names if isinstance(order, Formula) else formula.names


def as_function(entry: object, scope: Values, variables: Sequence[str]) -> UserFunction:
    return lambda *values: evaluate(entry, {**scope, **dict(zip(variables, values, strict=True))})


def bind(entry: object, scope: Values, variables: Sequence[str]) -> Any:
    """Return a function of the variables if the entry uses one, and otherwise its value."""
    if isinstance(entry, InlineTable):
        own = ["order"] if entry.kind is Distributed else ["t"]
        return entry.kind(**{key: bind(item, scope, own) for key, item in entry.arguments.items()})
    if isinstance(entry, Formula) and _names(entry, scope) & set(variables):
        return as_function(entry, scope, variables)
    return evaluate(entry, scope)


def can_be_named(name: str) -> bool:
    """Whether a formula could refer to something of this name."""
    is_taken = name.lower() in ("pi", "order") or keyword.iskeyword(name)
    return name.isidentifier() and not is_taken


def _longest(table: TomlTable) -> int:
    return max(len(value) if isinstance(value, list) else 1 for value in table.values())


class Entries:
    """Reads the entries of a file that has these parameters. `reserved` is as in `parse`.

    The paths in it start at `folder`, and a column with no file of its own is one of `data`.

    Attributes:
        used: the names that the formulas read so far refer to.
        size: that of all the entries read so far.
        records: the measured columns among them.
        paths: the other files that they were read from.
    """

    def __init__(
        self, parameters: object, reserved: Mapping[str, str], folder: Path, data: DataFile | None
    ) -> None:
        if not isinstance(parameters, dict):
            raise ValueError("[parameters] must be a table of names and numbers")
        self._reserved, self._folder, self._data = reserved, folder, data
        self.records: list[MeasuredColumn] = []
        self.paths: list[Path] = []
        self.used: set[str] = set()
        self.size, self._order_cost = Size(), 0
        self.parameters: dict[str, object] = {}
        for name, value in parameters.items():
            if name in reserved:
                raise ValueError(
                    f"a parameter cannot be named {name!r}, which in this problem is an axis or "
                    "an unknown; choose another name"
                )
            if name in VARIABLES or not can_be_named(name):
                raise ValueError(f"a parameter cannot be named {name[:40]!r}; choose another name")
            if isinstance(value, list):
                raise ValueError(f"parameter {name} must be one number; use --vary for several")
            self.parameters[name] = self.scalar(name, value)

    def scope(self, values: Values) -> dict[str, Real]:
        """Return the value of each parameter, some of which `values` overrides."""
        scope: dict[str, Real] = {}
        for name, entry in self.parameters.items():
            scope[name] = values[name] if name in values else evaluate(entry, scope)
        return scope

    def scalar(self, label: str, value: object, names: Sequence[str] = ()) -> float | Formula:
        """Read a number, or a formula in the parameters and `names`."""
        if isinstance(value, str):
            if clashes := self.parameters.keys() & set(names):
                name = min(clashes)
                raise ValueError(
                    f"{name} is a variable in {label} and also a parameter; rename the parameter"
                )
            formula = parse(value, [*self.parameters, *names], label, self._reserved)
            self.used |= formula.names
            # An order that varies is worked out again by each formula that names it.
            cost = formula.cost + self._order_cost * ("order" in formula.names)
            if label.rpartition(".")[2] == "exact":
                self.size.exact_operations += cost
            else:
                self.size.operations += cost
            return formula
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"{label} must be a number or a formula in quotes")
        return cast(float, checks.real_number(label, value))

    def numbers(self, label: str, value: object, names: Sequence[str]) -> Entry:
        """Read a scalar or a list of them."""
        if isinstance(value, list):
            return [self.scalar(label, item, names) for item in value]
        return self.scalar(label, value, names)

    def function(self, label: str, value: object, variables: Sequence[str]) -> Entry:
        """Read a field, which may use `variables` and the order, or be a list or a table."""
        if isinstance(value, dict):
            return self._table(label, value)
        if isinstance(value, list):
            return self.numbers(label, value, ["order"])
        return self.scalar(label, value, [*variables, "order"])

    def order(self, label: str, value: object, variables: Sequence[str]) -> Entry:
        """Read a number, a formula that may use `variables`, several terms or a density."""
        if isinstance(value, list):
            raise ValueError(
                f"{label} must be one number; use --vary for several, or add terms as {_TERMS}"
            )
        if not isinstance(value, dict):
            entry = self.scalar(label, value, variables)
            if isinstance(entry, Formula) and entry.names & set(variables):
                self._order_cost = max(self._order_cost, entry.cost)
            return entry
        given = known_keys(value, ("orders", "weights", "density", "low", "high"), label)
        if given.keys() == {"orders", "weights"}:
            self.size.terms += _longest(given)
            return InlineTable(MultiTerm, {k: self.numbers(label, v, ()) for k, v in given.items()})
        if "density" not in given or given.keys() & {"orders", "weights"}:
            raise ValueError(f"write {label} as {_TERMS} or as {_DENSITY}")
        arguments = {
            key: self.scalar(f"{label}.{key}", item, ["order"] if key == "density" else ())
            for key, item in given.items()
        }
        return InlineTable(Distributed, arguments)

    def exchange(self, label: str, value: object) -> InlineTable:
        given = known_keys(value, ("rates", "capacities"), label) if isinstance(value, dict) else {}
        if len(given) != 2:
            raise ValueError(f"write {label} as {_EXCHANGE}")
        self.size.zones += _longest(given)
        return InlineTable(
            Exchange, {k: self.numbers(label, v, ["order"]) for k, v in given.items()}
        )

    def _samples(self, label: str, given: TomlTable) -> InlineTable:
        if not isinstance(given["samples"], str):
            raise ValueError(f"write {label} as {_SAMPLES}")
        self.paths.append(self._folder / given["samples"])
        stored = read_array(self.paths[-1])
        values = checks.real_array(f"{given['samples']}, the samples of {label},", stored)
        return InlineTable(
            Samples, {"values": values, "between": canonical(str(given.get("between", "linear")))}
        )

    def _measured(self, label: str, given: TomlTable, hold: bool) -> TomlTable:
        """Return the times and the values of a column, times a `scale` that may be a formula."""
        if label.rpartition(".")[2].startswith("initial"):
            raise ValueError(
                f'a column is a function of t; write {label} = {{ readings = "first" }}'
            )
        scale = self.scalar(f"{label}.scale", given.pop("scale", 1.0), ["order"])
        smooth = given.pop("smooth", False)
        if not isinstance(smooth, bool) or (smooth and hold):
            raise ValueError(
                f"in the series of {label}, smooth is true or false, and excludes hold"
            )
        self.records.append(read_record(label, given, self._folder, self._data, hold))
        self.paths += [self._folder / given["file"]] if "file" in given else []
        t, values = averaged(self.records[-1].data.t, self.records[-1].data.value)
        values = with_areas_of_a_curve(t, values) if smooth else values
        if not isinstance(scale, Formula):
            return {"t": t, "values": scale * values}
        scaled = dataclasses.replace(scale, evaluate=lambda scope: scale.evaluate(scope) * values)
        return {"t": t, "values": scaled}

    def _table(self, label: str, table: TomlTable) -> InlineTable:
        if "samples" in map(canonical, table):
            return self._samples(label, known_keys(table, ("samples", "between"), label))
        if len(table) != 1:
            raise ValueError(
                f"{label} must be a number, a formula, {_SERIES}, {_SAMPLES} or {_POINT}"
            )
        ((kind, given),) = known_keys(table, ("series", "point"), label).items()
        if kind == "point":
            field = label.rpartition(".")[2]
            given = {"amount": 1.0} | known_keys(given, ("x", "amount"), f"{label}.point")
            if field not in ("initial", "source") or "x" not in given:
                raise ValueError(f"only initial and source can be a point, written {_POINT}")
            if field == "source":
                amount = self.function(label, given["amount"], ["t"])
            else:
                amount = self.scalar(label, given["amount"], ["order"])
            return InlineTable(
                Point, {"x": self.scalar(label, given["x"], ["order"]), "amount": amount}
            )
        is_measured = isinstance(given, dict) and {"column", "file"} & set(map(canonical, given))
        keys = (*KEYS, "scale", "smooth") if is_measured else ("t", "values")
        given = known_keys(given, (*keys, "hold"), f"{label}.series")
        hold = given.pop("hold", False)
        if not (is_measured or len(given) == 2) or not isinstance(hold, bool):
            raise ValueError(f"write {label} as {_SERIES}, with hold = true for steps")
        if is_measured:
            return InlineTable(Series, self._measured(label, given, hold) | {"hold": hold})
        samples = {key: self.numbers(label, value, ["order"]) for key, value in given.items()}
        return InlineTable(Series, samples | {"hold": hold})
