"""Keep one series of readings apart from other series, closing rows and missing-value codes."""

import math
from collections.abc import Mapping

import numpy as np

from .cells import Kind
from .columns import select, selector_of, with_role
from .labels import SHORTEST_CURVE, identity, in_blocks, number_labels, restarts, tells_apart
from .names import TIMES, Role, key
from .options import Selector
from .table import Column, Table, listing

EVERY_LABEL = "*"
_ORDERLY_RUN = 4  # rows between restarts of the time, on average
_TOTAL_ROUNDING = 1e-6
_LOGGER_CODES = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)


def labels_of(table: Table, column: Column) -> list[str]:
    """The cells of a column that says which curve, place or profile a row belongs to."""
    cells = column.filled
    if cells is not column.read():
        table.notes.append(f"filled {column} down from the first row of each block")
    return cells


def rows_where(table: Table, where: Mapping[Selector, object]) -> np.ndarray:
    keep = np.ones(len(table.lines), bool)
    for selector, wanted in where.items():
        column, text = select(table.columns, selector, "--where"), str(wanted)
        if text == EVERY_LABEL:
            continue
        cells = labels_of(table, column)
        codes, labels = number_labels(cells)
        found = (
            [i for i, label in enumerate(labels) if label == text]
            or [i for i, label in enumerate(labels) if identity(label) == identity(text)]
            or [i for i, label in enumerate(labels) if key(label) == key(text)]
        )
        keep &= np.isin(codes, found) if found else [key(cell) == key(text) for cell in cells]
        if not keep.any():
            raise ValueError(f"--where: no row has {wanted} in {column}, only {listing(labels)}")
        table.notes.append(f"kept the rows with {wanted} in {column}")
    return np.flatnonzero(keep)


def pooled_columns(table: Table, where: Mapping[Selector, object]) -> list[Column]:
    """The columns that `--where NAME=*` sets aside, and those that only rename their labels."""
    named = [select(table.columns, name, "--where") for name in where if where[name] == EVERY_LABEL]
    return [column for column in table.columns if any(_same_groups(column, n) for n in named)]


def _same_groups(column: Column, label: Column) -> bool:
    count, pairs = len(set(label.filled)), set(zip(column.filled, label.filled, strict=True))
    repeats = 2 * count <= len(label.filled)
    return column is label or (repeats and len(pairs) == len(set(column.filled)) == count)


def _several_curves(table: Table, column: Column, labels: list[str], has_x: bool) -> ValueError:
    name = selector_of(table.columns, column)
    message = (
        f"{column} tells {len(labels)} series apart ({listing(labels, 4)}); keep one with "
        f"--where '{name}={labels[0]}', take each in turn with --each '{name}', "
        f"or pool replicates with --where '{name}={EVERY_LABEL}'"
    )
    if column.kind is Kind.NUMBER and not has_x:
        message += f"; if they are positions, give --position '{name}' (--position none pools them)"
    return ValueError(message)


def check_one_curve(
    table: Table, rows: np.ndarray, t: np.ndarray, x: np.ndarray | None, others: list[Column]
) -> None:
    """Refuse to merge the curves, or the profiles, that an unused column tells apart."""
    station = np.zeros(len(t)) if x is None else x
    if x is not None and not np.ptp(t):  # along one profile, the position is what advances
        t, station = station, t
    order = np.argsort(station, kind="stable")
    stalls = ((np.diff(t[order]) <= 0) & (np.diff(station[order]) == 0)).any()
    numbers = [column for column in others if column.kind is Kind.NUMBER]
    positions = with_role(numbers, Role.POSITION) if x is None else []
    named = with_role(others, Role.SERIES)
    # Text comes before numbers, since a setting often changes along with the label.
    for column in dict.fromkeys(
        [*positions, *named, *sorted(others, key=numbers.__contains__)] if stalls else positions
    ):
        codes, labels = column.labels(rows)
        is_text = column in named or (column.kind is Kind.WORD and "" not in column.read())
        if (
            labels
            and column.kind is Kind.WORD
            and in_blocks(codes < 0, restarts(t) & (np.diff(station) == 0))
        ):
            codes, labels = codes + 1, [*labels, "no label"]  # as a control run often has
        if len(labels) > 1 and (column in positions or tells_apart(codes, t, station, is_text)):
            raise _several_curves(table, column, labels, x is not None)
    for column in others if x is None else ():
        if column in named or column.kind is Kind.WORD:
            codes, labels = column.labels(rows)
            if 1 < len(labels) <= (codes >= 0).sum() / 3:
                table.notes.append(
                    f"took {listing(labels, 3)} in {column} as one curve; "
                    "if they are several, give --where or --each"
                )


def check_untimed(table: Table, rows: np.ndarray, others: list[Column], by_rows: bool) -> None:
    """Refuse times from a flag, counted `by_rows` or not, beside the file's own."""
    clocks = [column for column in others if by_rows and column.kind is Kind.CLOCK_TIME]
    for column in (*with_role(others, *TIMES), *clocks):
        if len(set(table.cells(column, rows)) - {""}) > 1:
            name = selector_of(table.columns, column)
            flag = (
                "--interval is for a file with no times"
                if by_rows
                else "--at-time is for one profile"
            )
            raise ValueError(
                f"{flag}, but {column} holds several times; leave it out, "
                f"or give --where '{name}={EVERY_LABEL}' if they do not matter"
            )


def check_one_clock(table: Table, rows: np.ndarray, t: np.ndarray, others: list[Column]) -> None:
    """Refuse to take the start of another curve for midnight. `t` is the time of day."""
    restart = restarts(t)
    for column in others if restart.any() else ():
        codes, labels = column.labels(rows)
        if in_blocks(codes, restart):
            raise _several_curves(table, column, labels, has_x=False)


def _share_span(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of times overlap by more than a stray row or two would make them."""
    low, high = max(first[0], second[0]), min(first[-1], second[-1])
    inside = [(low <= times) & (times <= high) for times in (first, second)]
    return bool(min(map(np.sum, inside)) > 1 and max(map(np.mean, inside)) > 0.5)


def check_one_run(table: Table, rows: np.ndarray, t: np.ndarray, what: str) -> None:
    """Refuse to merge curves that follow one another with no label to tell them apart.

    `t` is `what` advances along a curve: the time, or the position in a profile.
    """
    starts = np.flatnonzero(restarts(t)) + 1
    if not len(starts) or len(t) < SHORTEST_CURVE * (len(starts) + 1):
        return
    lines = table.lines[rows]
    runs = [np.unique(run) for run in np.split(t, starts)]
    curves = [run for run in runs if len(run) >= SHORTEST_CURVE]
    # Shuffled rows also rise for a while, but for only two rows on average.
    is_orderly = len(curves) == len(runs) or len(t) >= _ORDERLY_RUN * len(runs)
    after_break = lines[starts] - lines[starts - 1] > rows[starts] - rows[starts - 1]
    is_parted = after_break.all() and len(curves) == len(runs)
    if is_parted or (is_orderly and any(map(_share_span, curves, curves[1:]))):
        spans = [f"{run[0]}-{run[-1]}" for run in np.split(lines, starts)]
        raise ValueError(
            f"the {what} starts again, as if {table.line_word}s {listing(spans)} were separate "
            f"curves; keep one with --rows {spans[0]}, or pool them with "
            f"--rows {table.lines[0]}-{table.lines[-1]}"
        )


def closing_row(t: np.ndarray, value: np.ndarray, x: np.ndarray | None) -> str | None:
    """Say why the last row is not a reading, if it is not."""
    if len(t) < 4:
        return None
    # Zeros that break the order close a CXTFIT deck. In unsorted rows they may be a reading.
    out_of_place = (np.diff(t[:-1]) >= 0).all() if x is None else x[-1] == 0 and x[:-1].all()
    if t[-1] == value[-1] == 0 and t[-2] > 0 and out_of_place:
        return "of zeros that ends the table"
    is_next = math.isclose(t[-1] - t[-2], t[-2] - t[-3])  # 0, 1, 2, 3 ends in its sum by chance
    if not is_next and all(
        c[-1] and math.isclose(c[-1], c[:-1].sum(), rel_tol=_TOTAL_ROUNDING) for c in (t, value)
    ):
        return "of totals"
    return None


def missing_codes(value: np.ndarray, missing: float | None) -> np.ndarray:
    """Find the readings that stand for a gap: the stated code, or a logger's far below the rest."""
    coded = np.isin(value, _LOGGER_CODES)
    if (value[~coded] < max(_LOGGER_CODES) / 2).any():
        coded[:] = False
    return coded if missing is None else coded | (value == missing)
