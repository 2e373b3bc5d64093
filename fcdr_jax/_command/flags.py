"""The flags that override a problem file, and the lists of numbers and names that flags take."""

import argparse
from collections.abc import Callable

import numpy as np

from .._files.solver_table import METHODS
from .limits import MAX_MEMBERS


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


def listed(texts: list[str]) -> list[str]:
    """Join repeated and comma-separated names."""
    return list(dict.fromkeys(n.strip() for text in texts for n in text.split(",") if n.strip()))


def parse_points(texts: list[str]) -> list[list[float]]:
    """Read points like 0.2,0.5 from repeated flags, or between semicolons."""
    points = [point.strip(" ()[]") for text in texts for point in text.split(";")]
    try:
        return [[float(coordinate) for coordinate in point.split(",")] for point in points]
    except ValueError:
        raise ValueError(
            f"--points takes a point like 0.2,0.5, or several like '0.2,0.5;0.8,0.5', not "
            f"{';'.join(texts)!r}"
        ) from None


def _counts(text: str) -> int | tuple[int, ...]:
    try:
        counts = tuple(map(int, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write 16, or by axis 16,4; not {text!r}") from None
    return counts if len(counts) > 1 else counts[0]


def add_solver_options(
    parser: argparse.ArgumentParser, *, outputs: bool, tolerance: bool = True
) -> None:
    group = parser.add_argument_group("overrides of the problem file")
    if tolerance:
        group.add_argument(
            "--rtol", type=float, help="the error allowed, over the largest |u| (default: 1e-6)"
        )
        group.add_argument("--atol", type=float, help="and in the units of u (default: 0)")
        text = "how many the solver places; by axis like 16,4"
        group.add_argument("--elements", type=_counts, metavar="N", help=text)
    group.add_argument("--nx", type=int, help="equal intervals an axis, in place of a tolerance")
    group.add_argument("--nt", type=int, help="steps in t, likewise")
    group.add_argument("--method", help=", ".join(METHODS))
    text = "a parameter, a field, or a part's field like a.order"
    group.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=text)
    if outputs:
        group.add_argument("--ts", metavar="TIMES", help="keep only these: 0.5,1 or 0:1:11")
        for axis in "xyz":
            group.add_argument(f"--{axis}s", metavar="VALUES", help=f"likewise in {axis}")
        text = "keep this point, in place of a grid; repeatable"
        group.add_argument("--points", action="append", metavar="X,Y", help=text)


def add_estimate_option(parser: argparse.ArgumentParser) -> None:
    text = "on a named grid, do not solve again on a finer one to estimate the error"
    parser.add_argument("--no-estimate", action="store_true", help=text)
