"""A problem file: parameters, a problem made of formulas, and the solver's settings."""

import dataclasses
import keyword
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import jax

from .._methods.laplace import Laplace
from .._methods.method import Method
from .._methods.radau import Radau
from .._methods.two_level import TwoLevel
from .._model import checks
from .._model.data import Point, Series
from .._model.problem import (
    COEFFICIENTS,
    SCALARS,
    Dirichlet,
    Flux,
    Neumann,
    Prescribed,
    Problem,
    Robin,
)
from .._verify.manufactured import manufacture
from .formula import VARIABLES, Formula, parse, resolve
from .toml import canonical, known_keys, read_toml

FORMAT_VERSION = 1
METHODS: dict[str, Any] = {"two-level": TwoLevel, "radau": Radau, "laplace": Laplace}

# The variables that each entry's formula may use, in the order its function takes them.
_ARGUMENTS = {
    **dict.fromkeys((*SCALARS, "domain"), ""),
    **dict.fromkeys((*COEFFICIENTS, "exact"), "xt"),
    "initial": "xt",
    "nonlinear": "uxt",
}
_BOUNDARIES: dict[str, Any] = {
    "dirichlet": Dirichlet,
    "neumann": Neumann,
    "robin": Robin,
    "flux": Flux,
    "prescribed": Prescribed,
}
_SERIES = "{ series = { t = [0, 1], values = [0, 2] } }"
_POINT = "{ point = { x = 0.5, amount = 1 } }"
_CHOICES = ("overhang", "history", "linear_solver")
_SOLVER_NUMBERS = ("grading", "breaks", "mesh", "ts", "xs")
_KEYS = {
    "problem": (*_ARGUMENTS, "left", "right", "manufactured"),
    "solver": ("rtol", "atol", "elements", "nx", "nt", "method", *_CHOICES, *_SOLVER_NUMBERS),
}

Values = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class _Table:
    """A Series or a Point, whose parts are entries themselves."""

    kind: Callable[..., Any]
    parts: dict[str, Any]


def _whole(value: Any) -> Any:
    """Read 1e4 and "64" as the counts that they mean."""
    if isinstance(value, str) and value.strip().isdecimal():
        value = float(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _evaluate(entry: Any, scope: Values) -> Any:
    if isinstance(entry, list):
        return [_evaluate(item, scope) for item in entry]
    return entry.evaluate(scope) if isinstance(entry, Formula) else entry


def _as_function(entry: Any, scope: Values, arguments: str) -> Any:
    return lambda *values: _evaluate(entry, {**scope, **dict(zip(arguments, values, strict=True))})


def _bind(entry: Any, scope: Values, arguments: str) -> Any:
    """Return a function of the arguments if the entry uses one, and otherwise its value."""
    if isinstance(entry, _Table):
        return entry.kind(**{key: _bind(part, scope, "t") for key, part in entry.parts.items()})
    if isinstance(entry, Formula) and entry.names & set(arguments):
        return _as_function(entry, scope, arguments)
    return _evaluate(entry, scope)


class ProblemFile:
    """A parsed file. Its methods take values, which may be traced, that override the file's.

    Attributes:
        text: the file as it was read.
        settings: the tolerance, the grid and the method's name and choices, as far as the file
            gives them.
    """

    def __init__(self, path: Path) -> None:
        tables, self.text = read_toml(path)
        for key in map(canonical, tables):
            for section, keys in _KEYS.items():
                if key in keys:
                    raise ValueError(f"{key} belongs under [{section}]")
        tables = known_keys(tables, ("format_version", "parameters", *_KEYS), str(path))
        if tables.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise ValueError(f"{path} is not of format_version {FORMAT_VERSION}; upgrade fcdr-jax")
        problem, solver = (known_keys(tables.get(s, {}), _KEYS[s], f"[{s}]") for s in _KEYS)
        if "order" not in problem:
            raise ValueError(f"{path} needs a [problem] table that gives the order")

        self._used: set[str] = set()
        self._parameters: dict[str, Any] = {}
        self._read_parameters(tables.get("parameters", {}))
        self._manufactured = problem.pop("manufactured", False)
        if not isinstance(self._manufactured, bool):
            raise ValueError("manufactured must be true or false")
        if self._manufactured and ("exact" not in problem or {"source", "initial"} & set(problem)):
            raise ValueError(
                "manufactured = true derives source and initial from exact; give only exact"
            )
        self._ends = {
            s: self._boundary(s, problem.pop(s)) for s in ("left", "right") if s in problem
        }
        self._fields = {
            key: self._entry(key, value, _ARGUMENTS[key], with_order=key != "order")
            for key, value in problem.items()
        }
        self._solver = {
            k: self._entry(k, solver.pop(k), "") for k in _SOLVER_NUMBERS if k in solver
        }
        self.settings = {key: _whole(value) for key, value in solver.items()}
        for key in self.settings.keys() & {"rtol", "atol"}:
            self.settings[key] = self._tolerance(key, solver[key])

    def _tolerance(self, key: str, value: Any) -> float:
        if isinstance(value, list | dict):
            raise ValueError(f"{key} must be one number, such as 1e-6")
        return float(_evaluate(self._entry(key, value, "", with_order=False), self._scope({})))

    @property
    def needs_nodes(self) -> bool:
        """Whether it has node values or Prescribed ends, which only a uniform grid can take."""
        listed = any(isinstance(self._fields.get(name), list) for name in COEFFICIENTS)
        return listed or any(kind is Prescribed for kind, _ in self._ends.values())

    def _table(self, label: str, table: dict[str, Any]) -> _Table:
        if len(table) != 1:
            raise ValueError(f"{label} must be a number, a formula, {_SERIES} or {_POINT}")
        ((kind, parts),) = known_keys(table, ("series", "point"), label).items()
        if kind == "point":
            parts = {"amount": 1.0} | known_keys(parts, ("x", "amount"), f"{label}.point")
            if label not in ("initial", "source") or "x" not in parts:
                raise ValueError(f"only initial and source can be a point, written {_POINT}")
            amount = self._entry(label, parts["amount"], "t" if label == "source" else "")
            return _Table(Point, {"x": self._entry(label, parts["x"], ""), "amount": amount})
        parts = known_keys(parts, ("t", "values", "hold"), f"{label}.series")
        hold = parts.pop("hold", False)
        if len(parts) != 2 or not isinstance(hold, bool):
            raise ValueError(f"write {label} as {_SERIES}, with hold = true for steps")
        return _Table(
            Series, {k: self._entry(label, v, "") for k, v in parts.items()} | {"hold": hold}
        )

    def _entry(self, label: str, value: Any, variables: str, *, with_order: bool = True) -> Any:
        if isinstance(value, list) and not any(isinstance(item, list) for item in value):
            return [self._entry(label, item, "", with_order=with_order) for item in value]
        if isinstance(value, dict) and "t" in variables and label not in ("exact", "nonlinear"):
            return self._table(label, value)
        if isinstance(value, str):
            formula = parse(value, [*self._parameters, *variables, *["order"] * with_order], label)
            self._used |= formula.names
            return formula
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"{label} must be a number or a formula in quotes")
        return checks.real_number(label, value)

    def _read_parameters(self, table: Any) -> None:
        if not isinstance(table, dict):
            raise ValueError("[parameters] must be a table of names and numbers")
        for name, value in table.items():
            taken = name in VARIABLES or name.lower() in ("pi", "order") or keyword.iskeyword(name)
            if taken or not name.isidentifier():
                raise ValueError(f"a parameter cannot be named {name[:40]!r}; choose another name")
            if isinstance(value, list):
                raise ValueError(f"parameter {name} must be one number; use --vary for several")
            self._parameters[name] = self._entry(name, value, "", with_order=False)

    def _boundary(self, side: str, table: Any) -> tuple[Any, list[Any]]:
        if not isinstance(table, dict) or len(table) != 1:
            raise ValueError(f"{side} must name one condition, as in {side} = {{ dirichlet = 0 }}")
        ((kind, data),) = known_keys(table, _BOUNDARIES, side).items()
        if kind != "robin":
            data = [data]
        elif isinstance(data, dict):
            data = known_keys(data, ("a", "b", "value"), f"{side}.robin")
            data = [data.get("a"), data.get("b"), data.get("value", 0)]
        if kind == "robin" and (not isinstance(data, list) or len(data) != 3 or None in data):
            raise ValueError(f"write {side} = {{ robin = {{ a = 1, b = 1, value = 0 }} }}")
        return _BOUNDARIES[kind], [self._entry(side, item, "xt") for item in data]

    def adjustable(self, written: str) -> str:
        """Return the parameter or field that a name given to --vary, --set or --free means."""
        fields = [*SCALARS, *COEFFICIENTS]
        if self._manufactured:
            fields = [field for field in fields if field not in ("source", "initial")]
        name = resolve(written, self._parameters) or resolve(canonical(written), fields)
        if name is None:
            known = [*self._parameters, *fields]
            raise ValueError(f"unknown parameter {written!r}; {checks.suggestion(written, known)}")
        if name in self._parameters and name not in self._used:
            raise ValueError(f"no formula uses the parameter {name}, so changing it does nothing")
        return name

    def is_parameter(self, name: str) -> bool:
        return name in self._parameters

    def value_of(self, name: str, values: Values) -> float:
        """Return the one number that an adjustable name stands for."""
        scope = self._scope(values)
        value = scope[name] if name in scope else getattr(self.problem(values), name)
        return float(checks.real_number(f"{name}, to be fitted,", value))

    def _scope(self, values: Values) -> dict[str, Any]:
        scope: dict[str, Any] = {}
        for name, entry in (*self._parameters.items(), ("order", self._fields["order"])):
            scope[name] = values[name] if name in values else _evaluate(entry, scope)
        return scope

    def exact(self, values: Values) -> Callable[..., Any] | None:
        """Return the exact solution, unless a field that it was derived for has been replaced."""
        entry = self._fields.get("exact")
        replaced = values.keys() - {"order", "t_final", *self._parameters}
        if entry is None or (replaced and not self._manufactured):
            return None
        return _as_function(entry, self._scope(values), "xt")

    def problem(self, values: Values) -> Problem:
        scope = self._scope(values)
        fields = {key: _bind(entry, scope, _ARGUMENTS[key]) for key, entry in self._fields.items()}
        fields.pop("exact", None)
        if callable(initial := fields.get("initial")) and not isinstance(initial, Series):
            fields["initial"] = lambda x: initial(x, 0.0)
        if "nonlinear" in fields:
            fields["nonlinear"] = _as_function(self._fields["nonlinear"], scope, "uxt")
        fields |= {name: value for name, value in values.items() if name not in self._parameters}
        problem = Problem(**fields)
        for side, (kind, data) in self._ends.items():
            at_end = {**scope, "x": problem.domain[side == "right"]}
            arguments = "xt" if kind is Prescribed else "t"
            problem = problem.replace(**{side: kind(*(_bind(d, at_end, arguments) for d in data))})
        exact = self.exact(values)
        return manufacture(problem, exact) if self._manufactured and exact else problem

    @property
    def has_breaks(self) -> bool:
        return "breaks" in self._solver

    def points(self, name: str, values: Values) -> Any:
        """Return the file's `ts` or `xs`."""
        return _evaluate(self._solver.get(name), self._scope(values))

    def method(self, name: str, values: Values, ignored: Collection[str] = ()) -> Method:
        numbers = {
            key: self._solver[key] for key in ("grading", "breaks", "mesh") if key in self._solver
        }
        options = jax.tree.map(lambda entry: _evaluate(entry, self._scope(values)), numbers)
        options |= {
            key: canonical(str(self.settings[key])) for key in _CHOICES if key in self.settings
        }
        options = {key: value for key, value in options.items() if key not in ignored}
        accepted = {field.name for field in dataclasses.fields(METHODS[name])}
        for key in options.keys() - accepted:
            raise ValueError(f"the {name} method has no {key}; remove it, or change the method")
        return METHODS[name](**options)
