"""A problem file together with the flags that override it."""

import argparse
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._files import results
from .._files.problem_file import METHODS, ProblemFile
from .._files.toml import canonical
from .._methods.method import Method
from .._model import checks
from .._model.problem import Problem
from .._solve.request import DEFAULT_NX, Choices, default_rtol
from .._space.grids import DEFAULT_DEGREE, Elements

MAX_NX = 100_000
MAX_ELEMENTS = 4_096
MAX_NT = 10_000_000
MAX_MEMBERS = 10_000_000
MAX_VALUES = 500_000_000  # in memory at once
MAX_NODE_STEPS = 10**11  # for one problem
# The dense solver and the exact history are not linear in their size.
_MAX_NX_FOR_LU = 4_096
_MAX_NT_FOR_EXACT = 100_000

_TOLERANCE = ("rtol", "atol")
_FIXED_STEPS = ("nx", "nt", "overhang", "history", "linear_solver")  # each names a grid
_FLAGS = (*_TOLERANCE, "elements", "nx", "nt", "method")


def parse_values(flag: str, text: str) -> np.ndarray:
    """Read 1,2,5 or START:STOP:COUNT or START:STOP:COUNT:log."""
    fault = ValueError(
        f"{flag} takes finite numbers like 1,2,5 or START:STOP:COUNT[:log], not {text!r}"
    )
    parts = text.split(":")
    geometric = len(parts) == 4 and parts.pop().strip().lower() == "log"
    try:
        if len(parts) == 1:
            values = np.array([float(item) for item in text.split(",")])
        elif text.count(":") == 2 + geometric:
            start, stop, count = float(parts[0]), float(parts[1]), int(parts[2])
            if count > MAX_MEMBERS:
                fault = ValueError(f"{flag} asks for {count} values; the limit is {MAX_MEMBERS}")
                raise fault
            values = (np.geomspace if geometric else np.linspace)(start, stop, count)
        else:
            raise fault
    except ValueError:
        raise fault from None
    if not len(values) or not np.isfinite(values).all():
        raise fault
    return values


def assignments(flag: str, texts: list[str], resolve: Callable[[str], str]) -> dict[str, str]:
    """Split repeated NAME=TEXT flags."""
    found: dict[str, str] = {}
    for text in texts:
        written, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{flag} takes NAME=..., not {text!r}")
        name = resolve(written.strip())
        if name in found:
            raise ValueError(f"{flag} gives {name} twice")
        found[name] = value
    return found


def single_values(flag: str, texts: list[str], resolve: Callable[[str], str]) -> dict[str, float]:
    values = {}
    for name, text in assignments(flag, texts, resolve).items():
        values[name], *more = parse_values(f"{flag} {name}", text).tolist()
        if more:
            raise ValueError(f"{flag} {name} takes one number, with a decimal point, not {text!r}")
    return values


def add_solver_options(
    parser: argparse.ArgumentParser, *, points: bool, tolerance: bool = True
) -> None:
    group = parser.add_argument_group("overrides of the problem file")
    if tolerance:
        group.add_argument(
            "--rtol", type=float, help="the error allowed, over the largest |u| (default: 1e-6)"
        )
        group.add_argument("--atol", type=float, help="and in the units of u (default: 0)")
        group.add_argument("--elements", type=int, metavar="N", help="how many the solver places")
    group.add_argument("--nx", type=int, help="equal intervals in x, in place of a tolerance")
    group.add_argument("--nt", type=int, help="steps in t, likewise")
    group.add_argument("--method", help=", ".join(METHODS))
    group.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter or field"
    )
    if points:
        group.add_argument("--ts", metavar="TIMES", help="keep only these: 0.5,1 or 0:1:11")
        group.add_argument("--xs", metavar="POINTS", help="likewise in x")


def add_estimate_option(parser: argparse.ArgumentParser) -> None:
    text = "on a named grid, do not solve again on a finer one to estimate the error"
    parser.add_argument("--no-estimate", action="store_true", help=text)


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


class Setup:
    """Its methods take the values of one member of a sweep, or of the free parameters of a fit.

    With `on_differences` it takes the file's uniform grid, or the default one, and no tolerance.
    """

    def __init__(
        self, path: Path, args: argparse.Namespace, *, on_differences: bool = False
    ) -> None:
        self.file = file = ProblemFile(path)
        self.fixed = single_values("--set", args.set, file.adjustable)
        self.estimates = not getattr(args, "no_estimate", False)
        flags = {key: value for key in _FLAGS if (value := getattr(args, key, None)) is not None}
        self._ignored = _overridden(flags, file.settings)
        if on_differences:
            self._ignored |= _overridden({"nx": DEFAULT_NX}, file.settings)
        given = {key: v for key, v in file.settings.items() if key not in self._ignored} | flags
        named = on_differences or file.needs_nodes or given.keys() & {*_FIXED_STEPS, "method"}
        is_laplace = _method_name(given.get("method", "radau")) == "laplace"
        self.to_tolerance = bool(given.keys() & _TOLERANCE or is_laplace or not named)
        self.names_nothing = self.to_tolerance and not given
        self.method_name = _method_name(
            given.get("method", "radau" if self.to_tolerance else "two-level")
        )
        self.chooses_method = self.to_tolerance and "method" not in given and not file.has_breaks
        self.method_that_ran: str | None = None
        self._given = given
        self._points = {
            key: parse_values(f"--{key}", text)
            for key in ("ts", "xs")
            if (text := getattr(args, key, None)) is not None
        }
        counts = {k: checks.count(k, given[k], 1) for k in ("elements", "nx", "nt") if k in given}
        if counts.get("elements", 0) > MAX_ELEMENTS:
            raise ValueError(
                f"elements = {counts['elements']:,} is past the limit of {MAX_ELEMENTS:,}; lower it"
            )
        self._grid = Elements(counts["elements"]) if "elements" in counts else None
        # To a tolerance, these are the numbers of intervals in what is returned by default.
        on_elements = self._grid is not None and not self.to_tolerance
        self.nx = (
            counts["elements"] * DEFAULT_DEGREE if on_elements else counts.get("nx", DEFAULT_NX)
        )
        self.nt = self.method({})._steps(counts.get("nt"))
        self.check_grid(self.nx, self.nt)

    def check_grid(self, nx: int, nt: int) -> None:
        choices = {canonical(str(value)) for value in self._given.values()}
        limits = [
            ("nx", nx, _MAX_NX_FOR_LU if "lu" in choices else MAX_NX),
            ("nt", nt, _MAX_NT_FOR_EXACT if "exact" in choices else MAX_NT),
            ("nx × nt", nx * nt, MAX_NODE_STEPS),
        ]
        for name, size, limit in limits:
            if size > limit:
                raise ValueError(f"{name} = {size:,} is past the limit of {limit:,}; lower it")

    def check_output(self, members: int, paths: list[Path]) -> None:
        """Refuse a result that is too large to hold in memory or in its files."""
        ts, xs = self.points("ts", {}), self.points("xs", {})
        times = self.nt + 1 if ts is None else np.size(ts)
        points = self.nx + 1 if xs is None else np.size(xs)
        check_size(max(members * points, self.nx + 1) * times)
        for path in paths:
            results.check_fits(path, math.prod((members, times, points)))

    def problem(self, values: Mapping[str, Any]) -> Problem:
        return self.file.problem({**self.fixed, **values})

    def exact(self, values: Mapping[str, Any]) -> Callable[..., Any] | None:
        return self.file.exact({**self.fixed, **values})

    def method(self, values: Mapping[str, Any]) -> Method:
        return self.file.method(self.method_name, {**self.fixed, **values}, self._ignored)

    def points(self, name: str, values: Mapping[str, Any]) -> Any:
        return self._points.get(name, self.file.points(name, {**self.fixed, **values}))

    def choices(self, values: Mapping[str, Any]) -> Choices:
        settings = self._given | self.settings()
        numbers = {key: settings.get(key) for key in ("nx", "nt", *_TOLERANCE)}
        points = {name: self.points(name, values) for name in ("ts", "xs")}
        method = None if self.chooses_method else self.method(values)
        return Choices(method=method, grid=self._grid, **numbers, **points)

    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"method": self.method_that_ran or self.method_name}
        if self._grid is not None:
            settings["elements"] = self._grid.count
        elif not self.to_tolerance:
            settings["nx"] = self.nx
        if not self.to_tolerance:
            return settings | {"nt": self.nt}
        return settings | {
            "rtol": self._given.get("rtol", default_rtol()),
            "atol": self._given.get("atol", 0.0),
        }

    def describe(self) -> str:
        numbers = [
            f"{key} = {value:.9g}"
            for key, value in self.settings().items()
            if key != "method" and value
        ]
        return ", ".join([self.settings()["method"], *numbers])

    def attributes(self) -> dict[str, Any]:
        """What a result file needs to make the result again."""
        return {"problem": self.file.text, "set": json.dumps(self.fixed), **self.settings()}


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise ValueError(
            f"the result would hold {values:,} values, past the limit of {MAX_VALUES:,}; keep "
            "fewer with --ts and --xs, or sweep with --reduce or to a .zarr store"
        )
