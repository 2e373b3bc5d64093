"""What every subcommand hands back, and how it reaches the screen and the disk."""

import argparse
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._files import results

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
STORE_SUFFIX = ".zarr"


class Report(NamedTuple):
    """The text for people, the summary for --json, and makers of the files' contents."""

    text: str
    summary: dict[str, Any]
    result: Callable[[], results.Result]
    figure: Callable[[], Any]


def add_output_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print the summary as JSON")
    group.add_argument(
        "--out",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="write the result as .nc, .npz or .csv, or a sweep as resumable .zarr; repeatable",
    )
    group.add_argument("--plot", type=Path, metavar="FILE", help="draw it as .png, .pdf or .svg")


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse a path that cannot be written before any work is done."""
    formats = (*results.WRITERS, *[STORE_SUFFIX] * (args.command == "sweep"))
    targets = [("--out", path, formats) for path in args.out]
    targets += [("--plot", args.plot, _PLOT_SUFFIXES)] * (args.plot is not None)
    for flag, path, suffixes in targets:
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag} {path} must end in {', '.join(suffixes)}")
        if not path.parent.is_dir():
            raise ValueError(f"{flag} {path}: the folder {path.parent} does not exist; create it")
        if not os.access(path.parent, os.W_OK):
            raise ValueError(f"{flag} {path}: the folder {path.parent} is not writable")
        if path.is_dir() and path.suffix.lower() != STORE_SUFFIX:
            raise ValueError(f"{flag} {path} is a folder; give the name of a file")
        if path.exists() and args.file.exists() and path.samefile(args.file):
            raise ValueError(f"{flag} {path} would overwrite the input; choose another name")


def jsonable(value: Any) -> Any:
    """Convert arrays to lists, and what JSON cannot hold to null."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write(report: Report, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in _PLOT_SUFFIXES:
        with results.atomically(path) as partial:
            report.figure().savefig(partial, format=suffix[1:], dpi=200, bbox_inches="tight")
    elif suffix != STORE_SUFFIX:
        results.write(report.result(), path)


def deliver(report: Report, args: argparse.Namespace, warnings: list[str]) -> None:
    """An output that fails is an error, but only once the others and the summary are out."""
    files, faults = [], []
    for path in filter(None, (*args.out, args.plot)):
        try:
            _write(report, path)
            files.append(str(path))
        except (ValueError, OSError) as error:
            faults.append(str(error) if str(path) in str(error) else f"{path}: {error}")
    if args.json:
        version = results.format_version(report.summary)
        extras = {"warnings": warnings, "files": files, "format_version": version}
        print(json.dumps(jsonable(report.summary | extras), indent=2))
    else:
        print(report.text + (f"\n\nWrote {', '.join(files)}" if files else ""))
    if faults:
        raise OSError("; ".join(faults))
