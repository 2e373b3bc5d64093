"""Give a column of times to a table that has none: the time of one profile, or a step a row."""

import dataclasses

import numpy as np

from .cells import Kind, kind_of, number_in, spell
from .headings import heading
from .names import Role
from .options import Options
from .table import Column, Table


def _cell_and_unit(given: object, flag: str, stamps: bool) -> tuple[str, str]:
    text = str(given).strip()
    _, cell, unit, axis = heading(text) or ("", "", "", None)
    if axis is not Role.POSITION and "," not in cell and not np.isnan(number_in(cell)):
        return spell(number_in(cell)), unit
    if stamps and kind_of(cell) in (Kind.DATE, Kind.CLOCK_TIME):
        return cell, unit
    forms = "28, '28 d' or 2024-05-31" if stamps else "0.5 or '10 s'"
    raise ValueError(f"{flag} takes a time like {forms}, not {text!r}")


def _check_unbroken(table: Table) -> None:
    """A line without readings may be a lost reading or a remark, and the times depend on which."""
    gaps = np.diff(table.lines)
    if len(gaps) and (gaps > gaps.min()).any():
        row = int(np.argmax(gaps > gaps.min()))
        raise ValueError(
            f"--interval counts the rows, but they break off after {table.place(row)}; write NA "
            "for each lost reading, and remove the other lines between them"
        )


def add_time(table: Table, options: Options) -> tuple[Table, Options]:
    """With an interval each cell holds that step, and `counted` makes times of them."""
    if options.at_time is None:
        cell, unit = _cell_and_unit(options.interval, "--interval", stamps=False)
        if options.time is not None or not number_in(cell) > 0:
            raise ValueError("--interval must be positive, and stands in place of --time")
        _check_unbroken(table)
        position = options.position
    else:
        if options.time is not None or options.interval is not None or options.position is False:
            raise ValueError(
                "--at-time is for one profile; leave out --time, --interval and --position none"
            )
        cell, unit = _cell_and_unit(options.at_time, "--at-time", stamps=True)
        position = True if options.position is None else options.position
    cells, number = [cell] * len(table.lines), table.columns[-1].number + 1
    time = Column(number, "time", unit or options.time_unit or "", kind_of(cell), lambda: cells)
    return (
        dataclasses.replace(table, columns=[*table.columns, time]),
        dataclasses.replace(options, time=number, position=position),
    )


def counted(steps: np.ndarray, stations: np.ndarray | None) -> np.ndarray:
    """Return the times of rows that follow each other by these steps, from 0 at each station."""
    if stations is None:
        return steps * np.arange(len(steps))
    if np.isnan(stations).any():
        raise ValueError("--interval counts the rows of each position, so every row needs one")
    order = np.argsort(stations, kind="stable")
    counts = np.empty(len(steps))
    counts[order] = np.arange(len(steps)) - np.searchsorted(stations[order], stations[order])
    return steps * counts
