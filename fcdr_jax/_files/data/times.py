"""Turn dates and clock times into seconds since the release."""

import datetime
import functools
import math
import re
from dataclasses import dataclass

import numpy as np

from .cells import CLOCK, MONTHS, Kind, kind_of
from .labels import carried_down
from .options import DATE_ORDERS
from .table import Column, Table

_DAY = 86400.0
_MOST_OF_A_DAY = 0.75 * _DAY  # a lag this long is rather a short one across midnight
_STOPWATCH_DATE = re.compile(r"1899-12-3[01]|1900-\d\d-\d\d|1904-\d\d-\d\d")


def _split(cell: str) -> tuple[str, str]:
    """Return the date and the time of day, either of which may be empty."""
    colon = cell.find(":")
    if colon < 0:
        return cell, ""
    date = cell[:colon].rstrip("0123456789")
    return date.rstrip("-_Tt, \xa0"), cell[len(date) :]


@functools.lru_cache(maxsize=2**17)  # holds every second of a day
def _clock(text: str) -> tuple[float, float]:
    """Return the seconds since midnight and the offset from UTC, each NaN if there is none."""
    match = CLOCK.fullmatch(text or "0:00")
    if not match:
        return math.nan, math.nan
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (match[4] and hour > 12):
        return math.nan, math.nan
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    offset = 0.0 if match[5] else math.nan
    if zone := re.fullmatch(r"([-+])(\d\d?):?(\d\d)?", match[5] or ""):
        offset = float(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))
    return 3600 * hour + 60 * minute + second, offset


def day_number(cell: str, order: str) -> int | None:
    if kind_of(cell) is not Kind.DATE:
        return None
    parts = re.findall(r"\d+|[a-z]+", cell.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        number = MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        form = "%y %m %d" if len(year) == 2 else "%Y %m %d"
        return datetime.datetime.strptime(f"{year} {number} {day}", form).toordinal()
    except ValueError:
        return None


def _stopwatch_days(dates: list[str]) -> np.ndarray:
    """Count the days of a stopwatch, which a spreadsheet writes as dates after its day zero."""
    written = set(dates) - {""}
    if any("1900-02-28" <= date < "1904" for date in written):  # its calendar has a 29 February
        raise ValueError("a stopwatch past 58 days is misdated; format its cells as [h]:mm")
    zero = "1904-01-01" if min(written) > "1904" else "1899-12-31"
    if "1899-12-30" in written or ("1899-12-31" in written and "" in dates):
        zero = "1899-12-30"
    return (np.array([date or zero for date in dates], "M8[D]") - np.datetime64(zero)).astype(float)


def stamps_of(table: Table, rows: np.ndarray, columns: list[Column]) -> list[str]:
    """The cells of the time column, joined to their dates where those have a column too."""
    times = table.cells(columns[-1], rows)
    if not any(":" in cell or kind_of(cell) is Kind.DATE for cell in times):
        raise ValueError(f"{columns[-1]} holds no times in these rows; choose with --time")
    if len(columns) == 1:
        return times
    # Field sheets give the date only when it changes, perhaps on a row that is not kept.
    dates = carried_down(columns[0].read())
    pairs = zip(rows.tolist(), times, strict=True)
    return [f"{dates[row]} {time}" if ":" in time else "" for row, time in pairs]


@dataclass(frozen=True)
class TimeReader:
    table: Table
    rows: np.ndarray
    date_order: str | None
    clock_rule: str | None

    def _place(self, index: int) -> str:
        return self.table.place(self.rows[index])

    def _days_after(self, dates: list[str], release: str) -> np.ndarray:
        """Count days in the one order of day and month that suits every date."""
        distinct = [text for text in dict.fromkeys(dates) if kind_of(text) is Kind.DATE]
        if not release and len(distinct) > 1:
            raise ValueError(
                f"the readings span several days; give --release with its date, like "
                f"'{distinct[0]} 09:30'"
            )
        distinct.append(release or distinct[0])
        dotted = all(re.fullmatch(r"\d\d?\.\d\d?\.\d{4}|\d{4}\D.*", text) for text in distinct)
        orders = [self.date_order] if self.date_order else ["dmy"] if dotted else DATE_ORDERS
        readings = {order: [day_number(text, order) for text in distinct] for order in orders}
        valid = {
            order: tuple(day - (days[-1] or 0) for day in days if day)
            for order, days in readings.items()
            if None not in days
        }
        if not valid:
            best = min(readings.values(), key=lambda days: days.count(None))
            text = distinct[best.index(None)]
            place = self._place(dates.index(text)) if text in dates else "--release"
            raise ValueError(f"{place}: {text} is not a date like the others; check --date-order")
        if len(set(valid.values())) > 1:
            raise ValueError(
                f"dates like {distinct[0]} can be read in more than one order; "
                f"give --date-order {' or '.join(valid)}"
            )
        after = dict(zip(distinct, valid.popitem()[1], strict=True))
        return np.array([after.get(text, math.nan) for text in dates])

    def _across_midnight(self, t: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Place one station's clock times, less that of the release, on their days."""
        steps = np.diff(t, prepend=t[0])
        doubtful = (steps < 0) & (steps > -_DAY / 2)
        if (steps < 0).any():
            doubtful |= steps > _DAY / 2
        if self.clock_rule is None and doubtful.any():
            raise ValueError(
                f"{self._place(indices[np.argmax(steps < 0)])}: the clock goes back, with no date; "
                "give --clock same-day (unsorted rows) or --clock next-day, or add any missing PM"
            )
        t = t + _DAY * np.cumsum(steps < 0)
        shift = 0.0
        if t[-1] < 0 or t[0] < -_MOST_OF_A_DAY:  # released the evening before
            shift = _DAY
        elif t[0] > _MOST_OF_A_DAY and t[-1] > _DAY:  # logging began the evening before
            shift = -_DAY
        if shift or (steps < 0).any():
            note = "took the clock times to pass midnight; --clock same-day turns that off"
            self.table.notes.append(note)
        return t + shift

    def on_their_days(self, t: np.ndarray, x: np.ndarray | None) -> np.ndarray:
        """Add the days that clock times leave out, for each station on its own."""
        t, known = t.copy(), np.flatnonzero(~np.isnan(t))
        stations = np.zeros(len(known)) if x is None else x[known]
        order = np.argsort(stations, kind="stable")
        for indices in np.split(known[order], np.flatnonzero(np.diff(stations[order])) + 1):
            t[indices] = self._across_midnight(t[indices], indices)
        return t

    def read(self, cells: list[str], release: str | None) -> tuple[np.ndarray, bool]:
        """Return the seconds since the release or NaN, and whether they lack their days."""
        example = next(cell for cell in cells if any(map(str.isdigit, cell)))
        if release is None or kind_of(release) not in (Kind.DATE, Kind.CLOCK_TIME):
            raise ValueError(
                f"times like {example} need the moment of release in the same form; "
                f"give it like --release '{example}', or 0:00 for elapsed times"
            )
        release_date, release_clock = _split(release)
        start, start_offset = _clock(release_clock)
        if math.isnan(start):
            raise ValueError(f"--release {release} is not a time of day")
        dates, clocks = [], []
        for cell in cells:
            date, clock = _split(cell)
            dates.append(date)
            clocks.append(_clock(clock))
        seconds, offsets = np.array(clocks).T
        t = seconds - start - self._zone_shift(offsets, start_offset)
        written = {date for date in set(dates) if kind_of(date) is Kind.DATE}
        is_bare = np.array([bool(c) and not d for d, c in zip(dates, cells, strict=True)])
        is_bare &= ~np.isnan(t)
        is_timer = written and not release_date and all(map(_STOPWATCH_DATE.fullmatch, written))
        # Programs also put bare times of day on such a date, but then on only one.
        if is_timer and len(written) == 1 and not is_bare.any() and start < _DAY:
            is_timer = not start and written != {"1900-01-01"}
            if not (is_timer or start or self.table.delimiter):
                raise ValueError(
                    "the times are dated 1900-01-01; give --release 1899-12-31 if they are a "
                    "stopwatch past 24 hours, or --release 1900-01-01 if they are within a day"
                )
        if is_timer:
            self.table.notes.append(f"read dates like {min(written)} as the days of a stopwatch")
            timed = np.flatnonzero(is_bare | [date in written for date in dates])
            days = np.full(len(t), math.nan)
            days[timed] = _stopwatch_days([dates[i] for i in timed])
            # A sum of hours a hair short of 24 is rounded to 0:00, and loses its day.
            lost = (seconds[1:-1] == 0) & (days[1:-1] == 0) & (days[:-2] == 0) & (days[2:] == 1)
            days[1:-1] += lost & (seconds[:-2] > 0)
            return t + _DAY * days, False
        if written and is_bare.any():
            raise ValueError(
                f"{self._place(int(is_bare.argmax()))}: a time without a date among times that "
                "have one; add its date, or leave it out with --rows"
            )
        if written:
            return t + _DAY * self._days_after(dates, release_date), False

        t[~is_bare] = math.nan
        if release_date:
            self.table.notes.append("found no dates, so the clock starts on the day of release")
        if example.count(":") == 1:
            self.table.notes.append(f"read times like {example} as hours and minutes")
        return t, bool(is_bare.any() and seconds[is_bare].max() <= _DAY)

    @staticmethod
    def _zone_shift(offsets: np.ndarray, start: float) -> np.ndarray | float:
        zones = np.unique(offsets[~np.isnan(offsets)])
        if not math.isnan(start):
            if not len(zones):
                raise ValueError("the file's times have no time zone; give --release without one")
            return offsets - start
        if len(zones) > 1:
            raise ValueError("the file's times change zone; end --release with one, like +02:00")
        return 0.0
