"""Whether the other clocks of a file tell the same story as the times that were chosen."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .cells import Kind, kind_of
from .columns import has_clock, selector_of, shown, with_partner, with_role
from .names import SECONDS, TIMES, Role, is_qualified
from .options import DATE_ORDERS
from .table import Column, Table
from .times import TimeReader, stamps_of

_DAY, _HOUR = SECONDS["d"], SECONDS["h"]
_UNPUNCTUAL = 0.25  # the share of a step by which a sample may miss its nominal time
_SAMPLE_CELLS = 200


class _Clock(NamedTuple):
    """The steps from row to row, and the last digit that is written. Stamps count in seconds."""

    columns: list[Column]
    steps: np.ndarray
    resolution: float

    @property
    def is_stamp(self) -> bool:
        return self.columns[0].kind is not Kind.NUMBER

    @property
    def has_no_dates(self) -> bool:
        return self.columns[0].kind is Kind.CLOCK_TIME

    @property
    def has_only_dates(self) -> bool:
        return self.is_stamp and not has_clock(self.columns[-1])

    def __str__(self) -> str:
        return " and ".join(map(str, self.columns))


def _clock(columns: list[Column], values: np.ndarray) -> _Clock:
    steps = np.diff(values)
    if columns[0].kind is Kind.CLOCK_TIME:
        steps = np.where(steps < -_DAY / 2, steps + _DAY, steps)
    known = steps[~np.isnan(steps)][:_SAMPLE_CELLS]
    is_stamp = columns[0].kind is not Kind.NUMBER
    digits = (60.0, 1.0) if is_stamp else tuple(10.0 ** -np.arange(9))
    written = (d for d in digits if np.allclose(known / d, np.round(known / d), rtol=0, atol=1e-3))
    return _Clock(columns, steps, next(written, 0.0))


def _readings_of(table: Table, rows: np.ndarray, columns: list[Column]) -> Iterator[_Clock]:
    """Yield one for each order of day and month in which the columns can be read."""
    if columns[0].kind is Kind.NUMBER:
        yield _clock(columns, columns[0].rough_numbers[rows])
        return
    quiet = dataclasses.replace(table, notes=[])
    for order in DATE_ORDERS if columns[0].kind is Kind.DATE else (None,):
        try:
            cells = stamps_of(table, rows, columns)
            first = next((c for c in cells if kind_of(c) in (Kind.DATE, Kind.CLOCK_TIME)), None)
            yield _clock(columns, TimeReader(quiet, rows, order, None).read(cells, first)[0])
        except ValueError:  # what cannot be read is no evidence
            continue


def _rivals(own: _Clock, others: list[Column]) -> list[list[Column]]:
    if own.is_stamp:
        numbers = [column for column in others if column.kind is Kind.NUMBER]
        roles = (*TIMES, Role.UNKNOWN) if own.has_only_dates else TIMES
        return [[column] for column in with_role(numbers, *roles)]
    dates = [column for column in others if column.kind is Kind.DATE]
    clocks = [column for column in others if column.kind is Kind.CLOCK_TIME]
    return [with_partner(column, clocks) for column in dates] or [[column] for column in clocks]


def _misfits(stamp: _Clock, number: _Clock, compared: np.ndarray, is_sure: bool) -> np.ndarray:
    """Return the seconds by which each step of the stamps is off, or 0 within their rounding.

    Against times that are `is_sure`, only the same clock is evidence: one that mostly keeps step
    with them, in a unit of time. The stamps of an analysis, or pore volumes, are another story.
    """
    moving = compared & (stamp.steps * number.steps > 0)
    if not moving.any():
        return np.zeros(len(compared))
    unit = np.median(stamp.steps[moving] / number.steps[moving])
    gaps = stamp.steps - unit * number.steps
    if stamp.has_no_dates:  # and perhaps no PM
        gaps = (gaps + _DAY / 4) % (_DAY / 2) - _DAY / 4
    rounding = 2 * stamp.resolution + min(unit * number.resolution, unit * _typical(number) / 2)
    is_off = compared & (abs(gaps) > rounding + _UNPUNCTUAL * unit * abs(number.steps))
    is_unit = np.isclose(unit, [1e-3, *SECONDS.values()], rtol=_UNPUNCTUAL / 2, atol=0).any()
    is_same_clock = is_unit and 2 * is_off.sum() <= compared.sum()
    return np.where(is_off & (is_same_clock or not is_sure), gaps, 0.0)


def _typical(clock: _Clock) -> float:
    """Whole numbers that step by one are exact, and not rounded."""
    steps = abs(clock.steps[~np.isnan(clock.steps)])
    return float(np.median(steps)) if steps.all() else math.inf


def _first_disagreement(own: _Clock, rival: _Clock, compared: np.ndarray) -> int | None:
    compared = compared & ~np.isnan(own.steps + rival.steps)
    moves, stands = compared & (rival.steps != 0), compared & (own.steps == 0)
    is_named = bool(with_role(rival.columns, *TIMES)) or rival.is_stamp
    if own.has_only_dates and stands.any():  # it may be their time of day, which starts again daily
        is_finer = (rival.steps[stands] > 0).all() and 3 * stands.sum() > 2 * compared.sum()
        if is_finer or (is_named and (moves & stands).any()):
            return int(np.argmax(moves & stands))
    direction = np.sign(rival.steps[moves])
    if not (is_named and moves.any() and (np.ptp(direction) == 0 or rival.has_no_dates)):
        return None  # it does not move as a clock does
    if own.is_stamp:
        is_cut_off = 3 * (moves & stands).sum() > compared.sum()  # as a spreadsheet cuts seconds
        wrong = moves & stands if is_cut_off else _misfits(own, rival, compared, True) != 0
    else:
        # A clock without dates goes on by a little also where the rows go back by almost a day.
        reach = rival.resolution if rival.has_no_dates else math.inf
        wrong = moves & (own.steps < 0) & (rival.steps > 0) & (rival.steps <= reach)
        if not rival.has_only_dates:  # which may be those of an analysis
            time = own.columns[0]
            is_sure = bool(with_role([time], *TIMES)) and not is_qualified(time.name)
            misfits = abs(_misfits(rival, own, compared, is_sure))
            is_summer_time = np.isclose(misfits, _HOUR, rtol=0.02, atol=2 * rival.resolution)
            wrong |= (misfits > 0) & ~is_summer_time  # which elapsed times are right to ignore
    return int(wrong.argmax()) if wrong.any() else None


def check_other_clocks(
    table: Table,
    rows: np.ndarray,
    time: list[Column],
    t: np.ndarray,
    stations: np.ndarray | None,
    others: list[Column],
) -> None:
    """Refuse guessed times, which for stamps are in seconds, if an unused clock steps otherwise."""
    own = _clock(time, t)
    compared = np.ones(len(t) - 1, bool) if stations is None else np.diff(stations) == 0
    for columns in _rivals(own, others):
        found = []
        for rival in _readings_of(table, rows, columns):
            found.append(_first_disagreement(own, rival, compared))
            if found[-1] is None:
                break
        if not found or found[-1] is None:
            continue
        number, stamp = (columns[0], time[-1]) if own.is_stamp else (time[0], columns[-1])
        by_number, by_stamp = (selector_of(table.columns, c) for c in (number, stamp))
        raise ValueError(
            f"{table.place(rows[found[-1] + 1])}: {own} does not step as {rival} does; give "
            f"--time '{by_number}' with a number or nothing for --release, or --time '{by_stamp}' "
            "with --release; if the numbers are times of day, write them like 09:30. The columns "
            f"are {shown(table.columns)}"
        )
