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
from .._solve.request import DEFAULT_NX

MAX_NX = 100_000
MAX_NT = 10_000_000
MAX_MEMBERS = 10_000_000
MAX_VALUES = 500_000_000  # in memory at once
MAX_NODE_STEPS = 10**11  # for one problem
# The dense solver and the exact history are not linear in their size.
_MAX_NX_FOR_LU = 4_096
_MAX_NT_FOR_EXACT = 100_000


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


def add_solver_options(parser: argparse.ArgumentParser, *, points: bool) -> None:
    group = parser.add_argument_group("overrides of the problem file")
    group.add_argument("--nx", type=int, help="intervals in x")
    group.add_argument("--nt", type=int, help="steps in t")
    group.add_argument("--method", help=" or ".join(METHODS))
    group.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter or field"
    )
    if points:
        group.add_argument("--ts", metavar="TIMES", help="keep only these: 0.5,1 or 0:1:11")
        group.add_argument("--xs", metavar="POINTS", help="likewise in x")


class Setup:
    """Its methods take the values of one member of a sweep, or of the free parameters of a fit."""

    def __init__(self, path: Path, args: argparse.Namespace) -> None:
        self.file = file = ProblemFile(path)
        self.fixed = single_values("--set", args.set, file.adjustable)
        settings = file.settings | {
            key: getattr(args, key)
            for key in ("nx", "nt", "method")
            if getattr(args, key) is not None
        }
        name = canonical(str(settings.get("method", "two-level"))).replace("_", "")
        self.method_name = {key.replace("-", ""): key for key in METHODS}.get(name, name)
        checks.choice("method", self.method_name, METHODS)
        self._points = {
            key: parse_values(f"--{key}", text)
            for key in ("ts", "xs")
            if (text := getattr(args, key, None)) is not None
        }
        self.nx = checks.count("nx", settings.get("nx", DEFAULT_NX), 1)
        nt = checks.count("nt", settings["nt"], 1) if "nt" in settings else None
        self.nt = self.method({})._steps(nt)
        self.check_grid(self.nx, self.nt)

    def check_grid(self, nx: int, nt: int) -> None:
        choices = {canonical(str(value)) for value in self.file.settings.values()}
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
        return self.file.method(self.method_name, {**self.fixed, **values})

    def points(self, name: str, values: Mapping[str, Any]) -> Any:
        return self._points.get(name, self.file.points(name, {**self.fixed, **values}))

    def settings(self) -> dict[str, Any]:
        return {"method": self.method_name, "nx": self.nx, "nt": self.nt}

    def describe(self) -> str:
        return f"{self.method_name}, nx = {self.nx}, nt = {self.nt}"

    def attributes(self) -> dict[str, Any]:
        """What a result file needs to make the result again."""
        return {"problem": self.file.text, "set": json.dumps(self.fixed), **self.settings()}


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise ValueError(
            f"the result would hold {values:,} values, past the limit of {MAX_VALUES:,}; keep "
            "fewer with --ts and --xs, or sweep with --reduce or to a .zarr store"
        )
