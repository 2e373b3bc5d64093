"""The measured columns that a problem file uses as data, like { series = { column = "upper" } }."""

import dataclasses
import datetime
from pathlib import Path
from types import UnionType
from typing import NamedTuple

import numpy as np

from .data import Measurements, Options, read_measurements
from .toml import TomlTable

_OF_THE_TIMES = ("release", "time_unit", "date_order", "clock")  # shared by the files of a fit
_OF_A_FILE = ("time", "interval", "decimal", "delimiter", "encoding", "sheet", "rows", "censored")
KEYS = ("column", "file", "where", "missing", *_OF_THE_TIMES, *_OF_A_FILE)


class DataFile(NamedTuple):
    """The data that is being fitted, and how to read it."""

    path: Path
    options: Options


class MeasuredColumn(NamedTuple):
    """A column that was read for the entry `label`. It is `own` if it is one of the data's."""

    label: str
    data: Measurements
    own: str | int | None
    holds: bool


def averaged(at: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each time or place once, in order, with the mean of its readings."""
    distinct, index, repeats = np.unique(at, return_inverse=True, return_counts=True)
    return distinct, np.bincount(index, values) / repeats


def with_areas_of_a_curve(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Move the inner readings so that straight lines enclose the areas of a smooth curve.

    A chord of width h lies h² u″ / 12 from its arc on average, so chords flatten every wave.
    """
    h = np.diff(t)
    spans = h[:-1] + h[1:]
    curvature = 2 * np.diff(np.diff(values) / h) / spans
    moved = values.astype(float)
    moved[1:-1] -= curvature * (h[:-1] ** 3 + h[1:] ** 3) / (12 * spans)
    return moved


def _check_types(label: str, given: TomlTable) -> None:
    for key, value in given.items():
        kinds: type | UnionType = {"where": dict, "missing": int | float, "column": str | int}.get(
            key, str
        )
        if key in ("time", "sheet", "interval", "release"):
            kinds = str | int | float | datetime.date | datetime.time
        if isinstance(value, bool) or not isinstance(value, kinds):
            example = {"where": '{ site = "A" }', "missing": "a number"}.get(key, "text in quotes")
            raise ValueError(f"in the series of {label}, {key} must be {example}")


def read_record(
    label: str, given: TomlTable, folder: Path, data: DataFile | None, holds: bool
) -> MeasuredColumn:
    """`given` has some of the `KEYS`. Those that steer the reading override the flags of a fit."""
    _check_types(label, given)
    changes = {key: value for key, value in given.items() if key not in ("column", "file")}
    if "file" in given:
        path = folder / given["file"]
        options = Options(**{key: getattr(data.options, key) for key in _OF_THE_TIMES if data})
    elif data is None:
        raise ValueError(
            f"{label} is a column of the data, which only fcdr fit has; add a file of its own, "
            'as in { column = "upper", file = "inlet.csv" }'
        )
    elif "column" not in given:
        raise ValueError(f'the series of {label} needs a column, as in {{ column = "upper" }}')
    else:
        path = data.path
        where = {**(data.options.where or {}), **changes.get("where", {})}
        options = dataclasses.replace(data.options, position=None, sigma=None, at_time=None)
        changes["where"] = where
    try:
        found = read_measurements(
            path, dataclasses.replace(options, value=given.get("column"), **changes)
        )
    except ValueError as error:
        remark = "; a series takes such flags as keys" if " --" in str(error) else ""
        raise ValueError(f"the series of {label}: {error}{remark}") from None
    if found.x is not None:
        raise ValueError(f"the series of {label} is a matrix of profiles; name one column of it")
    is_own = given.keys().isdisjoint(("file", "where", "rows", "sheet"))
    return MeasuredColumn(label, found, given["column"] if is_own else None, holds)
