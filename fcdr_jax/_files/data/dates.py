"""Dates that are written as numbers, and dates that the times would leave out."""

import dataclasses
import re

import numpy as np

from .cells import MONTHS, Kind, number_in
from .columns import selector_of, with_role
from .labels import NO_LABEL, restarts
from .names import Role, names_days, role_of, time_unit_of
from .table import Column, Table

_DAY_NUMBERS = (20_000, 80_000)  # 1954 to 2119, as spreadsheets count days
_DAY_ZERO = "1899-12-30"
_MOST_DAILY_SAMPLES = 30  # more rows that step evenly by one are being counted
_PART_OF_DATE = re.compile(
    rf"^\d\d?([-/]\d\d?|\.\d\d?\.)$|\b20\d\d$|\b({'|'.join(MONTHS)})\b", re.IGNORECASE
)
_PACKED = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def _as_dates(column: Column, year: int | None, beside_clock: bool) -> list[str] | None:
    """Spell 20240304 or 45355 as a date, if the whole column is such. `year` is the release's."""
    first = next((cell for cell in column.read() if cell[:1].isdigit()), "")
    is_packed = len(first) in _PACKED and re.fullmatch(r"(19|20)\d+", first)
    is_counted = _DAY_NUMBERS[0] < number_in(first) < _DAY_NUMBERS[1]
    if not (is_packed or is_counted):
        return None
    import pandas

    numbers = pandas.Series(column.rough_numbers)
    if is_packed:
        stamps = pandas.to_datetime(column.read(), format=_PACKED[len(first)], errors="coerce")
    else:
        days = numbers.where(numbers.between(*_DAY_NUMBERS))
        stamps = pandas.DatetimeIndex(pandas.to_datetime(days, unit="D", origin=_DAY_ZERO))
    if (stamps.isna() & numbers.notna()).any():
        return None
    # Serial numbers and counts of records or seconds look the same, so ask for a second sign.
    is_counter = len(numbers) > _MOST_DAILY_SAMPLES and numbers.diff().eq(1).iloc[1:].all()
    near_release = year is not None and abs(stamps.min().year - year) <= 1
    is_named = names_days(column.name) and (is_packed or beside_clock or year is not None)
    varies = numbers.nunique() > 1
    if not (is_named or (varies and (is_packed or (near_release and not is_counter)))):
        return None
    texts = stamps.round("ms").strftime("%Y-%m-%d %H:%M:%S.%f").fillna("")
    return [text.removesuffix(".000000").removesuffix(" 00:00:00") for text in texts]


def with_numeric_dates(table: Table, release: str | None, values: list[Column]) -> Table:
    """Turn the columns of dates that are written as numbers into columns of dates."""
    year = re.search(r"\b(?:19|20)\d\d\b(?=.*[-/.: ])|(?<=[-/. ])(?:19|20)\d\d$", release or "")
    clocks = [column.number for column in table.columns if column.kind is Kind.CLOCK_TIME]
    has_dates = any(column.kind is Kind.DATE for column in table.columns)
    columns = []
    for column in table.columns:
        role = role_of(column.name, column.unit)
        is_placed = column.number == 1 or any(abs(column.number - n) == 1 for n in clocks)
        may_be = role is Role.TIME or (role is Role.UNKNOWN and is_placed and not has_dates)
        has_unit = time_unit_of(column.name, column.unit) not in (None, "d")
        dates = None
        if column.kind is Kind.NUMBER and may_be and not has_unit and column not in values:
            dates = _as_dates(column, int(year[0]) if year else None, bool(clocks))
        if dates:
            example = next(filter(None, dates))
            table.notes.append(f"read the numbers in {column} as dates, like {example}")
        columns.append(column.holding(dates, Kind.DATE) if dates else column)
    return dataclasses.replace(table, columns=columns)


def _counts_other_days(table: Table, rows: np.ndarray, column: Column, days: np.ndarray) -> bool:
    if not with_role([column], Role.UNKNOWN, Role.TIME):
        return False
    cells = table.cells(column, rows)
    numbers = column.rough_numbers[rows]
    if np.isnan(numbers).all() or (numbers % 1 > 0).any():
        written = {cell for cell in cells if re.search(r"\w", cell)}
        is_dated = names_days(column.name) or all(map(_PART_OF_DATE.search, written))
        return is_dated and len(written) > len(np.unique(days[~np.isnan(days)]))
    known = ~np.isnan(numbers + days)
    numbers, steps = numbers[known], np.diff(numbers[known])
    if not steps.any() or (steps == np.diff(days[known])).all():
        return False
    is_counter = len(steps) > _MOST_DAILY_SAMPLES and (steps == steps[0]).all()
    is_large = numbers[0] > _DAY_NUMBERS[0] and (steps >= 0).all() and not is_counter
    return names_days(column.name) or (is_large and not with_role([column], Role.TIME))


def check_no_days_dropped(
    table: Table, rows: np.ndarray, days: np.ndarray, others: list[Column]
) -> None:
    """Refuse a clock that was put on `days`, while an unused column counts other days."""
    for column in others:
        if _counts_other_days(table, rows, column, days):
            raise ValueError(
                f"{column} seems to hold the days of the clock times, in a form that is not read; "
                "write them like 2024-05-31, or if they are no days give "
                f"--where '{selector_of(table.columns, column)}=*'"
            )


def check_dates_written(table: Table, rows: np.ndarray, dates: Column, t: np.ndarray) -> None:
    """Refuse to carry a date down to a clock time that may be past midnight."""
    cells = dates.read()
    for row in rows[1:][restarts(t)].tolist():
        if cells[row] in NO_LABEL:
            raise ValueError(
                f"{table.place(row)}: the clock goes back, and {dates} is empty; "
                "add its date, or give --clock same-day"
            )
