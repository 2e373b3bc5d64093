"""From a file to arrays of times, positions and values."""

import datetime
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._model.checks import choice
from ..text import decode, read_bytes
from .cells import Kind, kind_of
from .columns import Chosen, Selector, choose_columns
from .delimited import DELIMITERS, split_text
from .layout import find_table
from .matlab import read_matlab
from .names import SECONDS, time_unit_of
from .numbers import CENSORED, NumberReader
from .series import (
    check_one_run,
    check_one_station,
    closing_row,
    missing_codes,
    parse_span,
    rows_where,
)
from .table import MAX_FILE_BYTES, Column, Table, listing
from .times import CLOCK_RULES, DATE_ORDERS, TimeReader
from .workbook import read_workbook

DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True, eq=False)
class Measurements:
    """Readings sorted by time and then position, with `notes` on what was read and skipped."""

    t: np.ndarray
    value: np.ndarray
    x: np.ndarray | None = None
    sigma: np.ndarray | None = None
    time_label: str = "time"
    value_label: str = "value"
    notes: tuple[str, ...] = ()


def read_data(
    path: str | os.PathLike[str],
    time: Selector | None = None,
    value: Selector | None = None,
    *,
    position: Selector | tuple[Selector, ...] | bool | None = None,
    sigma: Selector | None = None,
    release: str | float | datetime.date | datetime.time | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    rows: str | tuple[int, int] | None = None,
    where: Mapping[Selector, object] | None = None,
    censored: str | None = None,
    missing: float | None = None,
) -> Measurements:
    """Read measurements from delimited text, an xlsx workbook or a MATLAB .mat file.

    An ambiguous file raises ValueError, which names the flag of `fcdr fit` that settles it. The
    keywords have the same names, except that `--sigma-column` is `sigma`.

    Args:
        time, value: Columns, by name or by number from 1. Found if there is one sensible choice.
        position: The column of positions; True finds it by its header, False ignores any. A
            tuple names one for each axis, and `x` is then [reading, axis].
        sigma: The column of standard deviations.
        release: The number, clock time or date and time from which `t` counts.
        time_unit: The unit of `t`: "s", "min", "h" or "d". Clock times become seconds by default.
        date_order: "dmy", "mdy" or "ymd".
        clock: Where a clock without dates goes back, "same-day" or "next-day".
        decimal: "point" or "comma".
        delimiter: "comma", "semicolon", "tab", "bar" or "space".
        encoding: Of a text file, such as "cp1251".
        sheet: Of a workbook, by name or by number from 1.
        rows: The first and last line to read, as the file numbers them.
        where: Keeps the rows with these cells, such as `{"station": "B"}`.
        censored: What a cell like "<0.01" becomes: "skip", "zero", "half" or "limit".
        missing: A value that stands for no reading.
    """
    delimiter = next((name for name, mark in DELIMITERS.items() if mark == delimiter), delimiter)
    for flag, given, known in (
        ("--time-unit", time_unit, SECONDS),
        ("--date-order", date_order, DATE_ORDERS),
        ("--clock", clock, CLOCK_RULES),
        ("--decimal", decimal, DECIMALS),
        ("--delimiter", delimiter, DELIMITERS),
        ("--censored", censored, CENSORED),
    ):
        if given is not None:
            choice(flag, given, known)
    span = parse_span(rows)
    start = None if release is None else str(release).strip()
    path = Path(path)
    content = read_bytes(path, MAX_FILE_BYTES)
    try:
        by_axis = position if isinstance(position, tuple) else (position,)
        names = [s for s in (time, value, *by_axis, sigma) if isinstance(s, str)]
        table = _read_table(content, path, names, encoding, delimiter, sheet, span)
        by_clock = kind_of(start or "") in (Kind.DATE, Kind.CLOCK_TIME)
        chosen = choose_columns(table, time, value, position, sigma, by_clock)
        kept = rows_where(table, where or {})
        if span:
            kept = kept[(span[0] <= table.lines[kept]) & (table.lines[kept] <= span[1])]
        numbers = NumberReader(table, kept, DECIMALS.get(decimal or ""))
        values = numbers.read(chosen.value, censored)
        axes = [numbers.read(column) for column in chosen.position]
        x = _stations(axes)
        sigmas = numbers.read(chosen.sigma) if chosen.sigma else None
        if chosen.time[0].kind in (Kind.DATE, Kind.CLOCK_TIME):
            t = TimeReader(table, kept, date_order, clock).read(_stamps(numbers, chosen), start, x)
            t, time_label = (
                t / SECONDS[time_unit or "s"],
                f"time since release ({time_unit or 's'})",
            )
            table.notes.append(f"t is the {time_label} at {start}")
        else:
            t, time_label = _elapsed(numbers, chosen.time[0], start, time_unit)

        usable = _usable(numbers, chosen, t, values, axes, sigmas, missing)
        if x is None and position is not False:
            others = [column for column in table.columns if column not in chosen.all]
            check_one_station(table, kept[usable], t[usable], others)
        if x is None and span is None:
            check_one_run(table, kept[usable], t[usable])
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None

    if x is None and (np.diff(t[usable]) < 0).any():
        table.notes.append("sorted the rows by time")
    order = usable[np.lexsort((t[usable],) if x is None else (x[usable], t[usable]))]
    if isinstance(position, tuple):
        x = np.stack(axes, axis=1)
    return Measurements(
        t[order],
        values[order],
        None if x is None else x[order],
        None if sigmas is None else sigmas[order],
        time_label,
        chosen.value.label or "value",
        (*_summary(path, table, chosen, len(order)), *dict.fromkeys(table.notes)),
    )


def _read_table(
    content: bytes,
    path: Path,
    names: list[str],
    encoding: str | None,
    delimiter: str | None,
    sheet: str | int | None,
    span: tuple[int, int] | None,
) -> Table:
    """Tell the format from the content, since loggers name their text files .xls or .dat."""
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, sheet, span)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("an old .xls or encrypted workbook; save it as plain xlsx or CSV")
    if sheet is not None:
        raise ValueError("--sheet applies only to xlsx workbooks")
    if b"\0" in content[:128] and (content.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        return read_matlab(content, [name for name in names if not name.isdecimal()])
    return find_table(split_text(*decode(content, path, encoding), delimiter), span)


def _stations(axes: list[np.ndarray]) -> np.ndarray | None:
    """Return one number that tells positions apart, and is 0 at the origin."""
    if len(axes) < 2:
        return axes[0] if axes else None
    points = np.vstack([np.zeros(len(axes)), np.stack(axes, axis=1)])
    _, index = np.unique(points, axis=0, return_inverse=True)
    return index.ravel()[1:] - index.ravel()[0]


def _stamps(numbers: NumberReader, chosen: Chosen) -> list[str]:
    """The cells of the time column, joined to their dates where those have a column too."""
    *dates, times = (numbers.table.cells(column, numbers.rows) for column in chosen.time)
    if not any(":" in cell or kind_of(cell) is Kind.DATE for cell in times):
        raise ValueError(f"{chosen.time[-1]} holds no times in these rows; choose with --time")
    if not dates:
        return times
    stamps, date = [], ""
    for day, time in zip(dates[0], times, strict=True):
        date = day or date  # field sheets give the date only when it changes
        stamps.append(f"{date} {time}" if ":" in time else "")
    return stamps


def _elapsed(
    numbers: NumberReader, column: Column, release: str | None, unit: str | None
) -> tuple[np.ndarray, str]:
    t, label, notes = numbers.read(column), column.label or "time", numbers.table.notes
    if release is not None:
        try:
            start = float(release)
        except ValueError:
            start = np.nan
        if not np.isfinite(start):
            raise ValueError(f"{column} holds plain numbers, so --release must be one too")
        t = t - start
        notes.append(f"t counts from the release at {release}")
    elif np.nanmin(t) > 100 * (np.nanmax(t) - np.nanmin(t)) > 0:
        notes.append("the times start far from 0; give --release unless they count from it")
    if unit is None:
        return t, label
    written = time_unit_of(column.name, column.unit)
    if written is None:
        raise ValueError(f"{column} states no unit of time to convert from; leave out --time-unit")
    if written != unit:
        notes.append(f"converted the times from {written} to {unit}")
    return t * SECONDS[written] / SECONDS[unit], f"time ({unit})"


def _usable(
    numbers: NumberReader,
    chosen: Chosen,
    t: np.ndarray,
    value: np.ndarray,
    axes: list[np.ndarray],
    sigma: np.ndarray | None,
    missing: float | None,
) -> np.ndarray:
    """Return the indices of the complete readings, and note the others."""
    table, rows = numbers.table, numbers.rows
    keep = np.ones(len(t), bool)
    columns = (chosen.time[-1], chosen.value, *chosen.position, chosen.sigma)
    for column, array in zip(columns, (t, value, *axes, sigma), strict=True):
        if column and array is not None:
            gaps = keep & (
                np.isnan(array) | missing_codes(array, missing if array is value else None)
            )
            cells = column.read()
            spellings = dict.fromkeys(repr(cells[row][:20]) for row in rows[gaps][:100])
            reason = f"with {listing(list(spellings), 3)} in {column}".replace("''", "nothing")
            table.note_rows("skipped", rows[gaps], reason)
            keep &= ~gaps
    usable = np.flatnonzero(keep)
    if not len(usable):
        raise ValueError(f"no row is complete in {listing(chosen.all)}; check --time and --value")
    if closing := closing_row(t[usable], value[usable], _stations([x[usable] for x in axes])):
        table.note_rows("skipped", rows[usable[-1:]], closing)
        usable = usable[:-1]
    if sigma is not None and (sigma[usable] <= 0).any():
        place = table.place(rows[usable[np.argmax(sigma[usable] <= 0)]])
        raise ValueError(f"{place}: {chosen.sigma} must be positive to serve as --sigma-column")
    return usable


def _summary(path: Path, table: Table, chosen: Chosen, points: int) -> list[str]:
    roles = {
        "time": " and ".join(map(str, chosen.time)),
        "value": chosen.value,
        "position": " and ".join(map(str, chosen.position)),
        "sigma": chosen.sigma,
    }
    used = ", ".join(f"{role} from {column}" for role, column in roles.items() if column)
    unused = [c for c in table.columns if c not in chosen.all and c.kind is not Kind.BLANK]
    return [
        f"read {points} point{'s' * (points != 1)} from {path.name} ({table.source})",
        used + (f"; not used: {listing(unused, 5)}" if unused else ""),
    ]
