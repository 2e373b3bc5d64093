"""A problem file together with the flags that override it."""

import argparse
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._files.entries import Values
from .._files.layout import Layout
from .._files.problem_file import ProblemFile
from .._files.results import as_attribute
from .._files.solver_table import METHODS, OUTPUTS
from .._files.toml import canonical
from .._methods.method import Method
from .._model import checks
from .._model.domain import COORDINATES
from .._model.problem import Problem
from .._model.system import System
from .._solve.choices import Choices, default_rtol
from .._solve.request import DEFAULT_NX
from .._space.grids import DEFAULT_DEGREE, Elements
from . import limits
from .flags import parse_points, parse_values, single_values

_DEFAULT_NX = (0, DEFAULT_NX, 32, 12)  # by the number of axes
_TOLERANCE = ("rtol", "atol")
_FIXED_STEPS = ("nx", "nt", "overhang", "history", "linear_solver")  # each names a grid
_FLAGS = (*_TOLERANCE, "elements", "nx", "nt", "method")
_ALONG = {f"{axis}s": axis for axis in COORDINATES}


def _method_name(written: Any) -> str:
    name = canonical(str(written)).replace("_", "")
    name = {key.replace("-", ""): key for key in METHODS}.get(name, name)
    checks.choice("method", name, METHODS)
    return name


def _overridden(flags: Mapping[str, Any], settings: Mapping[str, Any]) -> set[str]:
    """Return the keys of the file that the flags would contradict."""
    keys: set[str] = set()
    flagged = _method_name(flags.get("method", "radau"))
    is_laplace = canonical(str(settings.get("method"))) == "laplace"
    if flags.keys() & _TOLERANCE or flagged == "laplace":
        keys |= {*_FIXED_STEPS, "grading", "mesh"} | (set() if is_laplace else {"method"})
    if flagged == "laplace":
        keys.add("breaks")
    if flags.keys() & {"nx", "nt"} or flagged == "two-level":
        keys |= {*_TOLERANCE} | ({"method"} if is_laplace else set())
    if "nx" in flags:
        keys.add("elements")
    if "elements" in flags:
        keys.add("nx")
    return keys


def _flagged_outputs(args: argparse.Namespace) -> dict[str, Any]:
    return {
        key: parse_points(text) if key == "points" else parse_values(f"--{key}", text)
        for key in OUTPUTS
        if (text := getattr(args, key, None)) is not None
    }


def _check_outputs(outputs: Mapping[str, Any], axes: tuple[str, ...]) -> None:
    for key in outputs:
        if key != "ts" and _ALONG.get(key, "x") not in axes:
            raise ValueError(f"the domain has no axis {_ALONG.get(key, 'x')}; leave out {key}")
        if key in _ALONG and "points" in outputs:
            raise ValueError(f"points and {key} each say where to keep u; give one or the other")
    for point in outputs.get("points", ()):
        if len(point) != len(axes):
            raise ValueError(
                f"each of the points needs {', '.join(axes)}, but one has {len(point)} "
                "coordinate(s); with --points, repeat the flag for each point"
            )


class Setup:
    """Its methods take the values of one member of a sweep, or of the free parameters of a fit.

    With `on_uniform_grid` it takes the file's nx and nt, or the default ones, and no tolerance.

    Attributes:
        fixed: the values that --set gives.
        layout: the form of its solution.
        nx: the intervals of a uniform grid on each axis, if it is on one.
        nt: the steps, likewise.
    """

    def __init__(
        self, path: Path, args: argparse.Namespace, *, on_uniform_grid: bool = False
    ) -> None:
        self.file = file = ProblemFile(path)
        self.fixed = single_values("--set", args.set, file.adjustable)
        self.estimates = not getattr(args, "no_estimate", False)
        flags = {key: value for key in _FLAGS if (value := getattr(args, key, None)) is not None}
        self._ignored = _overridden(flags, file.settings)
        if on_uniform_grid:
            self._ignored |= _overridden({"nx": DEFAULT_NX}, file.settings)
        self._given = {k: v for k, v in file.settings.items() if k not in self._ignored} | flags
        self._choose_method(on_uniform_grid or file.needs_nodes)
        self._choose_grid()
        self._flagged = _flagged_outputs(args)
        outputs = self.outputs({})
        _check_outputs(outputs, file.axes)
        self.layout = Layout(file.axes, file.names, "points" in outputs and len(file.axes) > 1)

    def _choose_method(self, needs_grid: bool) -> None:
        given, file = self._given, self.file
        named = needs_grid or given.keys() & {*_FIXED_STEPS, "method"}
        is_laplace = _method_name(given.get("method", "radau")) == "laplace"
        self.to_tolerance = bool(given.keys() & _TOLERANCE or is_laplace or not named)
        self.names_nothing = self.to_tolerance and not given
        default = "radau" if self.to_tolerance or file.names else "two-level"
        self.method_name = _method_name(given.get("method", default))
        self.chooses_method = self.to_tolerance and "method" not in given and not file.has_breaks
        self.method_that_ran: str | None = None

    def _choose_grid(self) -> None:
        given, dimensions = self._given, len(self.file.axes)
        for key in sorted(given.keys() & {"nx", "elements"}):
            if not dimensions:
                raise ValueError(f"the domain has no axis, so there is no grid; leave out {key}")
        counts = {k: checks.count(k, given[k], 1) for k in ("nx", "nt") if k in given}
        self.nx = counts.get("nx", _DEFAULT_NX[dimensions])
        self.nt = self.method({})._steps(counts.get("nt"))
        self._intervals = (self.nx,) * dimensions
        self._grid = None
        if (elements := given.get("elements")) is not None:
            by_axis = elements if isinstance(elements, tuple) else (elements,) * dimensions
            if len(by_axis) != dimensions:
                raise ValueError(f"give one count of elements, or one an axis, not {len(by_axis)}")
            for count in by_axis:
                limits.check("elements", checks.count("elements", count, 1), limits.MAX_ELEMENTS)
            self._grid = Elements(elements if dimensions > 1 else by_axis[0])
            if not self.to_tolerance:
                self._intervals = tuple(DEFAULT_DEGREE * count for count in by_axis)
        self.check_grid(self._intervals, self.nt)

    def check_grid(self, intervals: tuple[int, ...], nt: int) -> None:
        options = {canonical(str(value)) for value in self._given.values()}
        limits.check_grid(intervals, nt, options)

    def intervals(self, refinement: int = 1) -> tuple[int, ...]:
        """Return those between the nodes of each axis, or to a tolerance of a default grid."""
        return tuple(refinement * count for count in self._intervals)

    def nodes(self, refinement: int = 1) -> int:
        """Return the unknowns of all the parts on those intervals."""
        return len(self.layout.unknowns) * math.prod(n + 1 for n in self.intervals(refinement))

    def problem(self, values: Values) -> Problem | System:
        return self.file.problem({**self.fixed, **values})

    def exact(self, values: Values) -> Any:
        return self.file.exact({**self.fixed, **values})

    def method(self, values: Values) -> Method:
        return self.file.method(self.method_name, {**self.fixed, **values}, self._ignored)

    def outputs(self, values: Values) -> dict[str, Any]:
        """Return where to keep u. Flags for a grid replace a file's points, and conversely."""
        replaced = {*_ALONG} if "points" in self._flagged else set()
        replaced |= {"points"} if self._flagged.keys() & _ALONG else set()
        own = self.file.outputs({**self.fixed, **values})
        return {key: value for key, value in own.items() if key not in replaced} | self._flagged

    def choices(self, values: Values) -> Choices:
        settings = self._given | self.settings()
        numbers = {key: settings.get(key) for key in ("nx", "nt", *_TOLERANCE)}
        method = None if self.chooses_method else self.method(values)
        return Choices(method=method, grid=self._grid, **numbers, **self.outputs(values))

    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"method": self.method_that_ran or self.method_name}
        if self._grid is not None:
            settings["elements"] = self._grid.count
        elif self.file.axes and not self.to_tolerance:
            settings["nx"] = self.nx
        if not self.to_tolerance:
            return settings | {"nt": self.nt}
        return settings | {
            "rtol": self._given.get("rtol", default_rtol()),
            "atol": self._given.get("atol", 0.0),
        }

    def describe(self) -> str:
        numbers = [
            f"{key} = " + " × ".join(f"{number:.9g}" for number in np.ravel(value))
            for key, value in self.settings().items()
            if key != "method" and value
        ]
        return ", ".join([self.settings()["method"], *numbers])

    def attributes(self) -> dict[str, Any]:
        """What a result file needs to make the result again."""
        settings = {key: as_attribute(value) for key, value in self.settings().items()}
        return {"problem": self.file.text, "set": json.dumps(self.fixed), **settings}
