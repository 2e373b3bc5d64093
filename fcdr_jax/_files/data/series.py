"""Keep one series of readings apart from other series, closing rows and missing-value codes."""

import math
import re
from collections.abc import Mapping

import numpy as np

from .cells import Kind, kind_of
from .columns import Selector, select, with_role
from .names import Role, key
from .table import Column, Table, listing

_LOGGER_CODES = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)


def parse_span(rows: str | tuple[int, int] | None) -> tuple[int, int] | None:
    if rows is None:
        return None
    text = rows if isinstance(rows, str) else "-".join(map(str, rows))
    if match := re.fullmatch(r"\s*(\d*)\s*[-:]\s*(\d*)\s*", text):
        first, last = int(match[1] or 1), int(match[2] or 2**31)
        if 1 <= first <= last:
            return first, last
    raise ValueError(f"--rows takes a first and a last line, like 5-40 or 5-, not {rows!r}")


def _identity(cell: str) -> str | float:
    """Makes 30, 30.0 and 30,0 the same station."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return key(cell)


def rows_where(table: Table, where: Mapping[Selector, object]) -> np.ndarray:
    keep = np.ones(len(table.lines), bool)
    for selector, wanted in where.items():
        column = select(table.columns, selector, "--where")
        distinct = list(dict.fromkeys(column.read()))
        accepted = {cell for cell in distinct if _identity(cell) == _identity(str(wanted))}
        keep &= [cell in accepted for cell in column.read()]
        if not keep.any():
            raise ValueError(f"--where: no row has {wanted} in {column}, only {listing(distinct)}")
        table.notes.append(f"kept the rows with {wanted} in {column}")
    return np.flatnonzero(keep)


def check_one_station(table: Table, rows: np.ndarray, t: np.ndarray, others: list[Column]) -> None:
    """Refuse to merge the curves that a column of positions or stations tells apart."""
    positions = with_role([c for c in others if c.kind is Kind.NUMBER], Role.POSITION)
    for column in positions + with_role(others, Role.SERIES):
        cells = table.cells(column, rows)
        distinct = {
            _identity(cell): cell
            for cell in dict.fromkeys(cells)
            if kind_of(cell) not in (Kind.BLANK, Kind.MISSING)
        }
        # Names that seldom repeat, along times that only rise, label samples and not curves.
        curves = column in positions or (2 * len(distinct) < len(t) and (np.diff(t) <= 0).any())
        if len(distinct) > 1 and curves:
            found = [f"{k:g}" if isinstance(k, float) else cell for k, cell in distinct.items()]
            raise ValueError(
                f"{column} tells {len(found)} series apart ({listing(found, 4)}); keep one with "
                f"--where '{column.name}={found[0]}', read positions with --position, "
                "or merge them with --position none"
            )


def check_one_run(table: Table, rows: np.ndarray, t: np.ndarray) -> None:
    """Refuse to merge curves that follow one another with only a break between them."""
    restarts = np.flatnonzero(np.diff(t) < 0) + 1
    lines = table.lines[rows]
    after_break = lines[restarts] - lines[restarts - 1] > rows[restarts] - rows[restarts - 1]
    runs = np.split(lines, restarts)
    if len(restarts) and after_break.all() and min(map(len, runs)) > 2:
        spans = [f"{run[0]}-{run[-1]}" for run in runs]
        raise ValueError(
            f"the time starts again after a break, as if {table.line_word}s {listing(spans)} were "
            f"separate curves; give --rows {spans[0]}, or --rows {lines[0]}-{lines[-1]} for all"
        )


def closing_row(t: np.ndarray, value: np.ndarray, x: np.ndarray | None) -> str | None:
    """Say why the last row is not a reading, if it is not."""
    if len(t) < 4:
        return None
    # Zeros that break the order close a CXTFIT deck. In unsorted rows they may be a reading.
    out_of_place = (np.diff(t[:-1]) >= 0).all() if x is None else x[-1] == 0 and x[:-1].all()
    if t[-1] == value[-1] == 0 and t[-2] > 0 and out_of_place:
        return "of zeros that ends the table"
    if all(c[-1] and math.isclose(c[-1], c[:-1].sum(), rel_tol=1e-6) for c in (t, value)):
        return "of totals"
    return None


def missing_codes(value: np.ndarray, missing: float | None) -> np.ndarray:
    """Find the readings that stand for a gap: the stated code, or a logger's far below the rest."""
    coded = np.isin(value, _LOGGER_CODES)
    if (value[~coded] < max(_LOGGER_CODES) / 2).any():
        coded[:] = False
    return coded if missing is None else coded | (value == missing)
