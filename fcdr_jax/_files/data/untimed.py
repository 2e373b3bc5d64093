"""Give a column of times to a table that has none: the time of one profile, or a step a row."""

import dataclasses

import numpy as np

from .cells import Kind, kind_of, number_in, spell
from .columns import with_role
from .headings import heading
from .labels import SHORTEST_CURVE
from .names import TIMES, Role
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


def add_time(table: Table, options: Options) -> tuple[Table, Options]:
    """With an interval each cell holds that step, and `counted` makes times of them."""
    if options.at_time is None:
        cell, unit = _cell_and_unit(options.interval, "--interval", stamps=False)
        if options.time is not None or not number_in(cell) > 0:
            raise ValueError("--interval must be positive, and stands in place of --time")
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


def _curves(keys: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Return the indices of the rows that agree in every key."""
    curve = np.unique(np.c_[np.zeros(count), *keys], axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(curve, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(curve[order])) + 1)


def _first_gap(numbers: np.ndarray) -> int | None:
    steps = abs(np.diff(numbers))
    return int(np.argmax(steps > steps.min())) if len(steps) and np.ptp(steps) > 0 else None


def _labels_curves(column: Column, rows: np.ndarray, keys: list[np.ndarray]) -> bool:
    """Whether its name says so, or its labels come in blocks or take turns, as flags do not."""
    if with_role([column], Role.SERIES, Role.POSITION, Role.ANCILLARY, *TIMES):
        return bool(with_role([column], Role.SERIES, Role.POSITION))
    codes, labels = column.labels(rows)
    if column.kind in (Kind.DATE, Kind.CLOCK_TIME) or SHORTEST_CURVE * len(labels) > len(rows):
        return False
    curves = _curves([*keys, codes], len(rows))
    is_even = all(len(curve) >= SHORTEST_CURVE and _first_gap(curve) is None for curve in curves)
    return is_even and bool((codes >= 0).all())


def counted(
    table: Table, rows: np.ndarray, stations: np.ndarray | None, others: list[Column]
) -> np.ndarray:
    """Return the number of each row in its curve, which its station and `others` tell.

    A gap in a curve may be a lost reading or a remark, and the times depend on which.
    """
    if stations is not None and np.isnan(stations).any():
        raise ValueError("--interval counts the rows of each position, so every row needs one")
    keys = [] if stations is None else [stations]
    keys += [column.labels(rows)[0] for column in others if _labels_curves(column, rows, keys)]
    counters = with_role([c for c in others if c.kind is Kind.NUMBER], Role.COUNTER)
    counts = np.empty(len(rows))
    for curve in _curves(keys, len(rows)):
        counts[curve] = np.arange(len(curve))
        for numbers in (table.lines, *(column.rough_numbers for column in counters)):
            if (gap := _first_gap(numbers[rows[curve]])) is not None:
                raise ValueError(
                    "--interval counts the rows, but they break off after "
                    f"{table.place(rows[curve[gap]])}; keep a row with NA for each lost or bad "
                    "reading, and remove the other lines between them"
                )
    return counts
