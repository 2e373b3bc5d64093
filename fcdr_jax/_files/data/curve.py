"""From the chosen rows and columns of a table to arrays of times, positions and values."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .agreement import check_header, check_one_unit, check_times_move
from .blocks import rival_time
from .cells import Kind, number_in
from .clocks import check_other_clocks
from .columns import Chosen
from .dates import (
    check_dates_written,
    check_no_days_dropped,
)
from .labels import in_blocks, number_labels, restarts
from .names import SECONDS, names_days, time_unit_of
from .numbers import DECIMALS, NumberReader
from .options import Options
from .series import (
    check_one_clock,
    check_one_curve,
    check_one_run,
    check_untimed,
    closing_row,
    labels_of,
    missing_codes,
    pooled_columns,
)
from .table import Column, Table, listing
from .times import TimeReader, stamps_of
from .untimed import counted


@dataclass(frozen=True, eq=False)
class Measurements:
    r"""What `read_data` returns: readings sorted by time and then by position.

    Attributes:
        t: the times, as [reading].
        value: the readings, as [reading].
        x: the positions, as [reading] or [reading, axis], or None if none were read.
        sigma: the standard deviations, as [reading], or None.
        time_label: what a plot should call the times.
        value_label: and the values.
        notes: sentences on what was read and what was skipped.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("curve.csv").write_text("time (s),conc (mg/L)\n60,0.7\n0,0\n30,1.5\n")
        >>> data = fc.read_data("curve.csv")
        >>> print(data.t, data.time_label, data.x)
        [ 0. 30. 60.] time (s) None
    """

    t: np.ndarray
    value: np.ndarray
    x: np.ndarray | None = None
    sigma: np.ndarray | None = None
    time_label: str = "time"
    value_label: str = "value"
    notes: tuple[str, ...] = ()


def read_curve(
    file_name: str, table: Table, chosen: Chosen, rows: np.ndarray, options: Options
) -> Measurements:
    table = dataclasses.replace(table, notes=list(table.notes))  # other curves share the table
    check_header(table, chosen, options)
    numbers = NumberReader(table, rows, DECIMALS.get(options.decimal or ""))
    values = numbers.read(chosen.value, options.censored)
    axes = [numbers.read(_filled(table, chosen, column)) for column in chosen.position]
    x = _stations(axes)
    sigmas = numbers.read(chosen.sigma) if chosen.sigma else None
    pooled = pooled_columns(table, options.where or {})
    others = [column for column in table.columns if column not in (*chosen.all, *pooled)]
    time = chosen.time[-1] if x is None else _filled(table, chosen, chosen.time[-1])
    if chosen.time[0].kind in (Kind.DATE, Kind.CLOCK_TIME):
        unit = options.time_unit or "s"
        written = _since_release(table, rows, [*chosen.time[:-1], time], x, others, options)
        t, time_label = written / SECONDS[unit], f"time since release ({unit})"
        table.notes.append(f"t is the {time_label} at {options.start}")
    else:
        written = numbers.read(time)
        if options.interval is not None:
            written = written * counted(table, rows, x, [*others, *pooled])
        t, time_label = _elapsed(table, time, written, options.start, options.time_unit)

    usable = _usable(numbers, chosen, t, values, axes, sigmas, options.missing)
    kept, stations = rows[usable], None if x is None else x[usable]
    if not options.has_times:
        check_untimed(table, kept, others, by_rows=options.interval is not None)
    if options.position is not False:
        check_one_curve(table, kept, t[usable], stations, others)
    check_one_unit(table, kept, chosen, values[usable], others)
    is_curve = stations is None or not np.ptp(stations)
    is_pooled = bool(pooled) or options.position is False
    is_guessed = options.time is None or (is_curve and not np.ptp(t[usable]))
    if is_guessed and options.has_times and not (is_pooled and time.kind is Kind.NUMBER):
        check_other_clocks(table, kept, chosen.time, written[usable], stations, others)
    if is_guessed and is_curve and not is_pooled and time.kind is Kind.NUMBER:
        check_times_move(table, chosen, t[usable], values[usable])
    if not is_pooled:
        if is_curve and len(chosen.time) == 2 and options.clock != "same-day":
            check_dates_written(table, kept, chosen.time[0], t[usable])
        if is_curve and not options.names_last_row:
            check_one_run(table, kept, t[usable], "time")
        elif len(axes) == 1 and not (np.ptp(t[usable]) or options.names_last_row):
            check_one_run(table, kept, axes[0][usable], "position")
    if options.has_times and not table.of_variables:
        _warn_of_other_block(table, chosen.time[-1], chosen.value)

    if x is None and (np.diff(t[usable]) < 0).any():
        table.notes.append("sorted the rows by time")
    order = usable[np.lexsort((t[usable],) if stations is None else (stations, t[usable]))]
    if isinstance(options.position, tuple):
        x = np.stack(axes, axis=1)
    return Measurements(
        t[order],
        values[order],
        None if x is None else x[order],
        None if sigmas is None else sigmas[order],
        time_label,
        chosen.value.label or "value",
        (*_summary(file_name, table, chosen, len(order)), *dict.fromkeys(table.notes)),
    )


def _filled(table: Table, chosen: Chosen, column: Column) -> Column:
    """Fill down a position, or the time of a profile, unless its gaps are lost readings."""
    cells = column.filled
    if cells is column.read():
        return column
    rest = [c.read() for c in (*chosen.time, *chosen.position) if c is not column]
    points = list(zip(cells, *rest, strict=True))
    steps = zip(points, points[1:], column.read()[1:], strict=False)
    if any(not written and above == point for above, point, written in steps):
        return column
    return column.holding(labels_of(table, column))


def _warn_of_other_block(table: Table, time: Column, value: Column) -> None:
    if rival := rival_time(table.columns, time, value):
        table.warn(
            f"the times are from column {time.number}, but the values in column {value.number} "
            f"stand with the times in column {rival.number}; give --time {rival.number} for those"
        )


def _since_release(
    table: Table,
    rows: np.ndarray,
    columns: list[Column],
    x: np.ndarray | None,
    others: list[Column],
    options: Options,
) -> np.ndarray:
    """Return the seconds from the release to each date or clock time."""
    reader = TimeReader(table, rows, options.date_order, options.clock)
    t, needs_days = reader.read(stamps_of(table, rows, columns), options.start)
    if not needs_days:
        return t
    known = ~np.isnan(t)
    if x is None and options.position is not False:
        labels = [column for column in others if not names_days(column.name)]
        check_one_clock(table, rows[known], t[known], labels)
    # Each pooled curve starts on the day of release, as each station does.
    stations = [] if x is None else [x]
    for column in pooled_columns(table, options.where or {}):
        codes = number_labels(column.filled)[0][rows]
        if in_blocks(codes[known], restarts(t[known])):
            stations.append(codes)
    placed = t if options.clock == "same-day" else reader.on_their_days(t, _stations(stations))
    check_no_days_dropped(table, rows, np.round((placed - t) / SECONDS["d"]), others)
    return placed


def _stations(axes: list[np.ndarray]) -> np.ndarray | None:
    """Return one number that tells positions apart, and is 0 at the origin."""
    if len(axes) < 2:
        return axes[0] if axes else None
    points = np.vstack([np.zeros(len(axes)), np.stack(axes, axis=1)])
    _, index = np.unique(points, axis=0, return_inverse=True)
    return index.ravel()[1:] - index.ravel()[0]


def _elapsed(
    table: Table, column: Column, t: np.ndarray, release: str | None, unit: str | None
) -> tuple[np.ndarray, str]:
    label, notes = column.label or "time", table.notes
    if release is not None:
        start = np.nan if "," in release else number_in(release)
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
    if sigma is not None:  # a curve is often made to start at an exact 0 or 1
        exact = keep & (sigma == 0) & (t == 0)
        table.note_rows("skipped", rows[exact], f"at t = 0 with 0 in {chosen.sigma}")
        keep &= ~exact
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


def _summary(file_name: str, table: Table, chosen: Chosen, points: int) -> list[str]:
    roles = {
        "time": " and ".join(map(str, chosen.time)),
        "value": chosen.value,
        "position": " and ".join(map(str, chosen.position)),
        "sigma": chosen.sigma,
    }
    used = ", ".join(f"{role} from {column}" for role, column in roles.items() if column)
    unused = [c for c in table.columns if c not in chosen.all and c.kind is not Kind.BLANK]
    return [
        f"read {points} point{'' if points == 1 else 's'} from {file_name} ({table.source})",
        used + (f"; not used: {listing(unused, 5)}" if unused else ""),
    ]
