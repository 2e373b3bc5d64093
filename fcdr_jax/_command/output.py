"""What every subcommand hands back, and how it reaches the screen and the disk."""

import argparse
import json
import math
import tempfile
import uuid
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._results import writing
from .._results.atomic import atomically
from .._results.result import Result, format_version

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
STORE_SUFFIX = ".zarr"
_INPUTS = ("file", "problem", "upstream_file")

Summary = dict[str, object]  # what --json prints


class Report(NamedTuple):
    """The text for people, the summary for --json, and makers of the files' contents."""

    text: str
    summary: Summary
    result: Callable[[], Result]
    figure: Callable[[], "Figure"]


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


def check_inputs_kept(args: argparse.Namespace, inputs: list[Path]) -> None:
    for flag, path in [*(("--out", path) for path in args.out), ("--plot", args.plot)]:
        # Names alone would not tell, with links and with file systems that ignore case.
        if path and path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise ValueError(f"{flag} {path} would overwrite the input; choose another name")


def _check_path(flag: str, path: Path) -> None:
    folder = path.resolve().parent  # a link is written through
    if not folder.is_dir():
        raise ValueError(f"{flag} {path}: the folder {folder} does not exist; create it")
    if path.is_dir() and path.suffix.lower() != STORE_SUFFIX:
        raise ValueError(f"{flag} {path} is a folder; give the name of a file")
    with tempfile.TemporaryDirectory(prefix=".fcdr-", dir=folder) as trial:
        Path(trial, path.name).touch()


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse a path that cannot be written before any work is done."""
    formats = (*writing.WRITERS, STORE_SUFFIX) if args.command == "sweep" else (*writing.WRITERS,)
    targets = [("--out", path, formats) for path in args.out]
    if args.plot is not None:
        targets.append(("--plot", args.plot, _PLOT_SUFFIXES))
    for flag, path, suffixes in targets:
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag} {path} must end in {', '.join(suffixes)}")
        try:
            _check_path(flag, path)
        except OSError as error:
            raise ValueError(
                f"{flag} {path} is not writable: {error.strerror}; choose another name or folder"
            ) from None
    check_inputs_kept(args, [path for name in _INPUTS if (path := getattr(args, name, None))])


def check_array_names(args: argparse.Namespace, names: Collection[str]) -> None:
    """Likewise for the names that a user gave to parameters and parts."""
    for path in args.out:
        if path.suffix.lower() in writing.WRITERS:
            writing.check_names(path, names)


def jsonable(value: object) -> object:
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
        with atomically(path) as partial:
            report.figure().savefig(partial, format=suffix[1:], dpi=200, bbox_inches="tight")
    elif suffix != STORE_SUFFIX:
        writing.write(report.result(), path)


def _rescue(report: Report) -> str:
    """Keep a result that none of its files could take, and say where."""
    for folder in (Path(), Path(tempfile.gettempdir())):
        path = folder / f"fcdr-rescued-{uuid.uuid4().hex[:8]}.npz"
        try:
            _write(report, path)
        except (ValueError, OSError):
            continue
        return f"the result is in {path} instead"
    return "nor could it be kept elsewhere"


def deliver(report: Report, args: argparse.Namespace, warnings: list[str]) -> None:
    """An output that fails is an error, but only once the others and the summary are out."""
    files, faults = [], []
    for path in filter(None, (*args.out, args.plot)):
        try:
            _write(report, path)
            files.append(str(path))
        except Exception as error:  # whatever a writer's library raises must not cost the rest
            faults.append(str(error) if str(path) in str(error) else f"{path}: {error}")
    if args.out and not set(map(str, args.out)) & set(files):
        faults.append(_rescue(report))
    if args.json:
        version = format_version(report.summary)
        extras = {"warnings": warnings, "files": files, "format_version": version}
        print(json.dumps(jsonable(report.summary | extras), indent=2))
    else:
        print(report.text + (f"\n\nWrote {', '.join(files)}" if files else ""))
    if faults:
        raise OSError("; ".join(faults))
