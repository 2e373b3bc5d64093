"""Bring profiles to one reading a row: unfold a matrix of x by t."""

import dataclasses
import re

import numpy as np

from .cells import READINGS, Kind, kind_of, number_in
from .columns import is_named, with_role
from .headings import Heading, axis_named, heading
from .names import Role, time_unit_of
from .options import Options
from .table import Column, Table, check_size, listing


def _first_row_heads(body: list[Column], corner: str, asked: bool) -> bool:
    """Whether a first row of numbers holds coordinates, and not the first readings."""
    top = np.array([number_in(column.read()[0]) for column in body])
    top = top[~np.isnan(top)]
    steps = np.diff(top)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return False
    if kind_of(corner) not in READINGS or (asked and len(body) > 2):
        return True
    readings = np.abs([column.rough_numbers[1:] for column in body])
    return bool(np.abs(top).max() > 3 * np.nanmax(readings, initial=0))


def _spreads_down(readings: np.ndarray) -> bool:
    """Whether the columns are profiles that fall from a source, which empties into their tails.

    Read as curves in time they would fall at the far station before any tracer had reached it.
    """
    falls_down = (np.diff(readings, axis=0) <= 0).all()
    near, far = np.diff(readings[0]), np.diff(readings[-1])
    return bool(len(readings) > 2 and falls_down and (near < 0).all() and (far > 0).all())


def _axis_down(
    table: Table, down: Column, body: list[Column], top: list[str], across: Role | None
) -> Role:
    """Say what runs down a matrix, from its headings or else from its readings."""
    corner = re.split(r"\s*[\\/|]\s*", down.label)
    axis = Role.TIME if down.kind is not Kind.NUMBER else axis_named(down.name, down.unit)
    if len(corner) == 2 and all(map(axis_named, corner)):
        axis = axis_named(corner[0]) if "\\" in down.label else None  # x/t is written both ways
    if axis is None and across is not None:
        axis = Role.POSITION if across is Role.TIME else Role.TIME
    if axis is None:
        readings = np.array([column.rough_numbers for column in body]).T
        rising = np.argsort(down.rough_numbers), np.argsort([number_in(cell) for cell in top])
        readings = readings[np.ix_(*rising)]
        if _spreads_down(readings) != _spreads_down(readings.T):
            axis = Role.POSITION if _spreads_down(readings) else Role.TIME
            table.notes.append(
                "no heading shows which way the time runs, so it was told from how the readings "
                f"spread; --position {down.number} or --time {down.number} says what runs down"
            )
    if axis is None:
        raise ValueError(
            f"this looks like a matrix with {listing(top, 3)} across its top, but does not show "
            f"which way the time runs; give --position {down.number} if positions run down, "
            f"or --time {down.number} if times do"
        )
    return axis


def _runs_down(
    table: Table, rest: list[Column], headings: list[Heading], options: Options
) -> list[Column]:
    """Return those of the columns without a coordinate that may be the matrix's other axis."""
    rest = [c for c in rest if not with_role([c], Role.COUNTER, Role.SERIES)]
    if [column.kind for column in rest] == [Kind.DATE, Kind.CLOCK_TIME]:
        return rest[1:]
    # Beside headings that are plainly depths, other columns describe each profile, as its mix
    # does. Beside "Temp 10 cm" or a bare 254 they may be the readings.
    is_asked = options.position is True or not options.has_times
    are_depths = all(
        (is_asked or one.axis is Role.POSITION)
        and (not one.words or axis_named(one.words) is Role.POSITION)
        for one in headings
    )
    if not are_depths or with_role(rest, Role.VALUE, Role.POSITION):
        return rest
    named = [column for column in rest if is_named(table.columns, options.time, column)]
    times = [
        c for c in rest if c.kind is not Kind.NUMBER or axis_named(c.name, c.unit) is Role.TIME
    ]
    return named or times or rest


def _find_matrix(table: Table, options: Options) -> tuple[Table, Column, dict[Column, str]] | None:
    """Return a matrix without its top row, the column that runs down, and the others' headings."""
    readings = [column for column in table.columns if column.kind in READINGS]
    if not options.has_times:  # the column that was added for them runs down
        readings = [readings[-1], *readings[:-1]]
    headed = {c: c.label for c in readings if c.kind is Kind.NUMBER and heading(c.label)}
    # The first column runs down whatever its heading, unless a later one plainly does.
    others = [c for c in readings if c not in headed]
    if readings and not any(
        c.kind is not Kind.NUMBER or axis_named(c.name, c.unit) for c in others
    ):
        headed.pop(readings[0], None)
    headings = [one for one in map(heading, headed.values()) if one]
    rest = _runs_down(table, [c for c in readings if c not in headed], headings, options)
    quantities = {one.words for one in headings}
    if len(headed) > 1 and len(rest) == len(quantities) == 1:
        # A line of settings above a long table has the same look, but its first column repeats.
        is_shown = axis_named(rest[0].name, rest[0].unit) or any(quantities)
        if is_shown or len(set(rest[0].read())) == len(table.lines):
            return table, rest[0], headed
    if len(readings) < 3 or any(column.name for column in readings[2:]):
        return None
    down, *body = readings
    if options.has_times:
        asked = options.position is True and options.time is not None
        asked |= options.time is None and is_named(table.columns, options.position, down)
        is_axis = len(set(down.read()[1:])) == len(table.lines) - 1 > 1
        if not (is_axis and _first_row_heads(body, down.read()[0], asked)):
            return None
    else:  # only --position or --at-time tells that the first row holds depths
        is_rising = (np.diff([number_in(column.read()[0]) for column in body]) > 0).all()
        if not (options.position is True and is_rising and len(body) > 2 and len(table.lines) > 1):
            return None
    below = {column: column.holding(column.read()[1:]) for column in table.columns}
    table = dataclasses.replace(table, columns=list(below.values()), lines=table.lines[1:])
    return table, below[down], {below[column]: column.read()[0] for column in body}


def unfold_matrix(table: Table, options: Options) -> tuple[Table, Options]:
    """If the table is a matrix of x by t, give each reading a row, and name the new columns."""
    found = None if table.of_variables else _find_matrix(table, options)
    if found is None:
        return table, options
    if options.value is not None or options.position is False:
        if found[0] is not table and not options.rows and found[1].number == 1:
            table.warn(
                f"{table.place(0)} looks like the top of a matrix of x by t, but was read as "
                "readings; leave out --value to read the matrix"
            )
        return table, options
    matrix, down, headed = found
    headings = [one for one in map(heading, headed.values()) if one]
    if len(headings) < len(headed):
        raise ValueError(f"{table.place(0)} looks like the top of a matrix, but lacks a number")
    _, top, units, axes = zip(*headings, strict=True)
    body = list(headed)
    if len({time_unit_of("", unit) or unit for unit in units}) > 1:
        raise ValueError(f"the headings {listing(body, 4)} mix units; write them in one")
    over = body[0] if body[0].label != headed[body[0]] else Column(0, "", "", Kind.BLANK, list)
    across = axes[0] or axis_named(over.name, over.unit)
    if is_named(table.columns, options.time, down):
        axis = Role.TIME
    elif is_named(table.columns, options.position, down):
        axis = Role.POSITION
    elif options.time is None and options.position in (None, True):
        axis = _axis_down(table, down, body, list(top), across)
    else:
        return table, options
    if axis is across or len(set(top)) < len(top):
        return table, options
    is_counted = list(map(number_in, top)) == list(range(1, len(top) + 1))
    is_setting = table.header_is_doubtful and not axis_named(down.name, down.unit)
    if (is_counted or is_setting) and across is None and options.position is None:
        raise ValueError(
            f"the headings {listing(top, 3)} may be no coordinates; choose a column with --value "
            "or --each, or if they are, write them like x=1 or t=1"
        )

    check_size(len(matrix.lines) * len(body))
    name, last = "x" if axis is Role.TIME else "t", table.columns[-1].number
    coordinates = [cell for cell in top for _ in matrix.lines]
    cells = [cell for column in body for cell in column.read()]
    columns = [c.holding(c.read() * len(body)) for c in matrix.columns if c not in headed]
    columns += [
        Column(last + 1, name, units[0] or over.unit, kind_of(top[0]), lambda: coordinates),
        Column(last + 2, "value", "", Kind.NUMBER, lambda: cells),
    ]
    time, position = (down.number, last + 1) if axis is Role.TIME else (last + 1, down.number)
    ways = "t down and x" if axis is Role.TIME else "x down and t"
    table.notes.append(f"read a matrix with {ways} across ({listing(top, 3)})")
    return (
        dataclasses.replace(matrix, columns=columns, lines=np.tile(matrix.lines, len(body))),
        dataclasses.replace(options, time=time, position=position, value=last + 2),
    )
