"""The flags that steer the reading of measured data."""

import argparse
from pathlib import Path
from typing import Any

from .._files.data import Measurements, Options, read_curves, read_measurements
from .._jax.shapes import Keywords

# Each flag's metavar and help. `read_data` checks the values, for Python callers too.
_FLAGS = {
    "time": ("COLUMN", "the times, by name or by number from 1 (default: found)"),
    "value": ("COLUMN", "the readings (default: found)"),
    "position": ("COLUMN", "of each reading, in a box like x,y; 'none' ignores such a column"),
    "sigma-column": ("COLUMN", "the standard deviation of each reading"),
    "at-time": ("TIME", "when the file's one profile was taken: 28 or '28 d'"),
    "interval": ("STEP", "between the rows of a file that has no times: 0.5 or '10 s'"),
    "release": ("TIME", "when the tracer was released: 120, 09:30 or '2024-05-31 09:30'"),
    "time-unit": ("UNIT", "convert times to s, min, h or d (default for clock times: s)"),
    "date-order": ("ORDER", "dmy, mdy or ymd, for dates like 01/02/2024"),
    "clock": ("RULE", "same-day or next-day, where a clock without dates goes back"),
    "decimal": ("MARK", "point or comma, for numbers like 1,234"),
    "delimiter": ("NAME", "comma, semicolon, tab, bar or space (default: found)"),
    "encoding": ("NAME", "of a text file, such as cp1251 (default: found)"),
    "sheet": ("SHEET", "of a workbook, by name or by number from 1"),
    "rows": ("FIRST-LAST", "read only these lines of the file, such as 5-40 or 5-"),
    "censored": ("RULE", "what a cell like <0.01 becomes: skip, zero, half or limit"),
}


def _condition(text: str) -> tuple[str, str]:
    column, equals, cell = text.partition("=")
    if not (column and equals):
        raise argparse.ArgumentTypeError(f"write COLUMN=VALUE, like station=B, not {text!r}")
    return column, cell


def add_data_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    for flag, (metavar, description) in _FLAGS.items():
        group.add_argument(f"--{flag}", metavar=metavar, help=description)
    group.add_argument(
        "--missing", metavar="NUMBER", type=float, help="a value that stands for no reading"
    )
    group.add_argument(
        "--where",
        metavar="COLUMN=VALUE",
        type=_condition,
        action="append",
        help="keep only the rows with this cell, or pool all with *; may be repeated",
    )
    group.add_argument(
        "--each",
        metavar="COLUMN[,COLUMN...]",
        help="take several curves: those that one column labels, or several columns of values",
    )


def _keywords(args: argparse.Namespace) -> Keywords:
    """Return the keywords of `read_data` that the flags give."""
    keywords = [flag.replace("-", "_") for flag in _FLAGS]
    options = {keyword: getattr(args, keyword) for keyword in keywords}
    options["sigma"] = options.pop("sigma_column")
    if args.position is not None and args.position.lower() == "none":
        options["position"] = False
    return options | {"where": dict(args.where or ()), "missing": args.missing}


def options_from(args: argparse.Namespace, *, with_position: bool, **changes: Any) -> Options:
    """Return what the flags say, with some `changes`. The positions must be there if asked for.

    Otherwise `x` is set only by `--position`, `--at-time` or a matrix of profiles.
    """
    options = _keywords(args)
    if with_position and options["position"] is False:
        raise ValueError("this fit needs the position of each reading; name it with --position")
    if with_position and options["position"] is None:
        options["position"] = True
    return Options(**options | changes)


def read_data_from(args: argparse.Namespace, path: Path, **keywords: Any) -> Measurements:
    """The keywords are those of `options_from`."""
    return read_measurements(path, options_from(args, **keywords))


def read_curves_from(args: argparse.Namespace, path: Path) -> dict[str, Measurements]:
    """Read the curves of `path` that `--each` names, as the other flags say."""
    columns = [column.strip() for column in args.each.split(",")]
    if not all(columns):
        raise ValueError(f"--each takes COLUMN or COLUMN,COLUMN,..., not {args.each!r}")
    return read_curves(path, columns if len(columns) > 1 else columns[0], **_keywords(args))
