"""From a file to its curves."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..text import decode, read_bytes
from .columns import choose_columns, is_named, matching, select
from .curve import Measurements, read_curve
from .dates import with_numeric_dates
from .delimited import split_text
from .diver import is_mon, read_mon
from .hydrus import is_hydrus, read_hydrus
from .labels import number_labels
from .layout import find_table
from .matlab import read_matlab
from .numbers import DECIMALS, NumberReader
from .options import Moment, Options, Selector
from .profiles import unfold_matrix
from .series import labels_of, missing_codes, rows_where
from .solinst import is_xml, read_xle
from .table import MAX_FILE_BYTES, Table
from .untimed import add_time
from .workbook import OLE, ZIP, read_workbook


def read_data(
    path: str | os.PathLike[str],
    time: Selector | None = None,
    value: Selector | None = None,
    *,
    position: Selector | tuple[Selector, ...] | bool | None = None,
    sigma: Selector | None = None,
    at_time: Moment | None = None,
    release: Moment | None = None,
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
    interval: float | str | None = None,
) -> Measurements:
    r"""Read measurements from text, a workbook, a .mat file, or a file of a logger or of HYDRUS.

    An ambiguous file raises ValueError, which names the flag of `fcdr fit` that settles it. The
    keywords have the same names, except that `--sigma-column` is `sigma`.

    Args:
        path: The file. Its format is told from its content.
        time: A column, by name or by number from 1. It is found if there is one sensible choice.
        value: Likewise, the column of readings.
        position: The column of positions; True finds it by its header, False ignores any. A
            tuple names one for each axis, and `x` is then [reading, axis].
        sigma: The column of standard deviations.
        at_time: The time of a file that holds one profile, such as 28 or "28 d".
        release: The number, clock time or date and time from which `t` counts.
        time_unit: The unit of `t`: "s", "min", "h" or "d". Clock times become seconds by default.
        date_order: "dmy", "mdy" or "ymd".
        clock: Where a clock without dates goes back, "same-day" or "next-day".
        decimal: "point" or "comma".
        delimiter: "comma", "semicolon", "tab", "bar" or "space".
        encoding: Of a text file, such as "cp1251".
        sheet: Of a workbook, by name or by number from 1.
        rows: The first and last line to read, as the file numbers them.
        where: Keeps the rows with these cells, such as `{"station": "B"}`. "*" pools them all.
        censored: What a cell like "<0.01" becomes: "skip", "zero", "half" or "limit".
        missing: A value that stands for no reading.
        interval: The step between the rows of a file that has no times, such as 0.5 or "10 s".
            The first row is at t = 0.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("curve.csv").write_text("time (s);conc (mg/L)\n0;0,0\n30;1,5\n60;0,7\n")
        >>> data = fc.read_data("curve.csv")
        >>> print(data.t, data.value)
        [ 0. 30. 60.] [0.  1.5 0.7]
    """
    options = Options(**{name: given for name, given in locals().items() if name != "path"})
    return read_measurements(Path(path), options)


def read_measurements(
    file: Path, options: Options, likely: str | None = None, aside: Sequence[Selector] = ()
) -> Measurements:
    """Unless it is named, the value is the column called `likely`, and is none of those `aside`."""
    with _errors_naming(str(file)):
        table, kept, options = _prepare(file, options)
        if options.value is None and likely and matching(table.columns, likely):
            options = dataclasses.replace(options, value=likely)
        taken = [c for c in table.columns if any(is_named(table.columns, n, c) for n in aside)]
        return read_curve(file.name, table, choose_columns(table, options, taken), kept, options)


def read_values(file: Path, options: Options, likely: str) -> Measurements:
    """Read a column of readings that have no time, such as times of arrival. `t` is NaN."""
    with _errors_naming(str(file)):
        table = _read_table(file, dataclasses.replace(options, interval=1), ())
        rows = _kept_rows(table, options)
        numbers = NumberReader(table, rows, DECIMALS.get(options.decimal or ""))
        column = select(table.columns, options.value or likely, "--observe")
        values, sigma = numbers.read(column, options.censored), None
        kept = ~(np.isnan(values) | missing_codes(values, options.missing))
        if options.sigma is not None:
            sigma = numbers.read(select(table.columns, options.sigma, "--sigma-column"))[kept]
    note = f"read {kept.sum()} values of {column} as they are written, with no change of unit"
    t, label = np.full(kept.sum(), np.nan), column.label or likely
    return Measurements(t, values[kept], None, sigma, value_label=label, notes=(note,))


def read_curves(
    path: str | os.PathLike[str], each: Selector | Sequence[Selector], **keywords: Any
) -> dict[str, Measurements]:
    r"""Read the curves of one file, by their labels or headers and in the file's order.

    Args:
        path: The file.
        each: The column whose cells label the curves, or a list of the columns of values that
            share one column of times. Columns are given by name or by number from 1.
        **keywords: Those of `read_data`, which apply to every curve.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("wide.csv").write_text("t,up,down\n0,0,0\n30,1.5,0.1\n60,0.7,0.9\n")
        >>> print(fc.read_curves("wide.csv", ["up", "down"])["down"].value)
        [0.  0.1 0.9]
    """
    options, file = Options(**keywords), Path(path)
    with _errors_naming(str(file)):
        if isinstance(each, Selector):
            return _labelled_curves(file, each, options)
        return _curves_in_columns(file, list(each), options)


def _labelled_curves(file: Path, each: Selector, options: Options) -> dict[str, Measurements]:
    table, rows, options = _prepare(file, options, [each])
    column = select(table.columns, each, "--each")
    cells = labels_of(table, column)
    codes, labels = number_labels([cells[row] for row in rows.tolist()])
    if not labels or 2 * len(labels) > len(rows):
        raise ValueError(
            f"--each: the cells of {column} label no curves; name a column whose labels repeat, "
            "or several columns of values, or give one with --value"
        )
    chosen = choose_columns(table, options, aside=[column])
    table.note_rows("skipped", rows[codes < 0], f"with no label in {column}")
    curves = {}
    for code, label in enumerate(labels):
        with _errors_naming(f"curve '{label}'"):
            curves[label] = read_curve(file.name, table, chosen, rows[codes == code], options)
    return curves


def _curves_in_columns(
    file: Path, each: list[Selector], options: Options
) -> dict[str, Measurements]:
    if not each or options.value is not None:
        raise ValueError("--each must list the columns of values, in place of --value")
    table, rows, options = _prepare(file, dataclasses.replace(options, value=each[0]), each)
    named = {select(table.columns, selector, "--each") for selector in each}
    columns = [column for column in table.columns if column in named]
    headers = [column.label for column in columns]
    curves = {}
    for column in columns:
        one = dataclasses.replace(options, value=column.number)
        chosen = choose_columns(table, one, aside=columns)
        is_unique = column.label and headers.count(column.label) == 1
        label = column.label if is_unique else f"{column.label} column {column.number}".strip()
        with _errors_naming(f"curve '{label}'"):
            curves[label] = read_curve(file.name, table, chosen, rows, one)
    return curves


@contextlib.contextmanager
def _errors_naming(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error) if source in str(error) else f"{source}: {error}") from None


def _prepare(
    file: Path, options: Options, each: Sequence[Selector] = ()
) -> tuple[Table, np.ndarray, Options]:
    """Return a table of one reading a row, the rows to keep, and the options that now apply."""
    table = _read_table(file, options, each)
    if not options.has_times:
        table, options = add_time(table, options)
    table, options = unfold_matrix(table, options)
    if table.of_profiles and options.position is None:
        options = dataclasses.replace(options, position=True)
    values = [] if options.value is None else [select(table.columns, options.value, "--value")]
    table = with_numeric_dates(table, options.start, values)
    return table, _kept_rows(table, options), options


def _kept_rows(table: Table, options: Options) -> np.ndarray:
    rows, span = rows_where(table, options.where or {}), options.span
    return rows[(span[0] <= table.lines[rows]) & (table.lines[rows] <= span[1])] if span else rows


def _read_table(file: Path, options: Options, each: Sequence[Selector]) -> Table:
    """Tell the format from the content, since loggers name their text files .xls or .dat."""
    content, least = read_bytes(file, MAX_FILE_BYTES), 2 if options.interval is None else 1
    if content.startswith((ZIP, OLE)):
        return read_workbook(content, options.sheet, options.span, least)
    if options.sheet is not None:
        raise ValueError("--sheet applies only to workbooks")
    if b"\0" in content[:128] and (content.startswith(b"MATLAB") or file.suffix.lower() == ".mat"):
        selectors = (options.time, options.value, *options.axes, options.sigma, *each)
        names = [name for name in selectors if isinstance(name, str) and not name.isdecimal()]
        return read_matlab(content, file, names)
    text, encoding = decode(content, file, options.encoding)
    if options.delimiter is None:
        if is_xml(text):
            return read_xle(text)
        if is_mon(text):
            return read_mon(text)
        if is_hydrus(text) and options.at_time is None:
            return read_hydrus(text)
    grid = split_text(text, encoding, options.delimiter, options.decimal, least)
    return find_table(grid, options.span, least)
