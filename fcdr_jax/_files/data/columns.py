"""Choose the columns of time, value, position and uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.checks import suggestion
from .cells import READINGS, Kind, as_typed, kind_of
from .labels import SHORTEST_CURVE, interleaved, number_labels, restarts
from .names import TIMES, Role, is_length, key, role_of, time_unit_of
from .options import Options, Selector
from .table import Column, Table, listing

_MOST_SHOWN, _CELLS_SHOWN, _WIDEST_SHOWN = 12, 3, 24


@dataclass(frozen=True)
class Chosen:
    time: list[Column]  # one column, or a date and its time of day
    value: Column
    position: list[Column]  # one for each axis
    sigma: Column | None

    @property
    def all(self) -> list[Column]:
        return [c for c in (*self.time, self.value, *self.position, self.sigma) if c]


def _short_names(column: Column) -> tuple[str, ...]:
    stem, _, suffix = column.name.replace("_", " ").rpartition(" ")
    without_unit = stem if time_unit_of(suffix) or "/" in suffix else ""
    return without_unit, column.name.rpartition(".")[2], column.name.partition(",")[0]


def matching(columns: list[Column], name: str) -> list[Column]:
    """The columns that `name` spells most exactly."""
    wanted = key(name)
    named = [column for column in columns if column.name and wanted]
    return (
        [c for c in named if name == c.label]
        or [c for c in named if wanted == key(c.label)]
        or [c for c in named if wanted == key(c.name)]
        or [c for c in named if wanted in map(key, _short_names(c))]
    )


def shown(columns: list[Column]) -> str:
    """List them with their numbers and their first cells."""

    def show(column: Column) -> str:
        cells = [as_typed(cell)[:_WIDEST_SHOWN] for cell in column.read()[:_CELLS_SHOWN]]
        return f"{f'{column.number} ' if column.name else ''}{column} [{' | '.join(cells)}]"

    filled = [column for column in columns if column.name or column.kind is not Kind.BLANK]
    return listing([*map(show, filled[:_MOST_SHOWN]), *filled[_MOST_SHOWN:]], _MOST_SHOWN)


def select(columns: list[Column], selector: Selector, flag: str) -> Column:
    text = str(selector).strip()
    found = matching(columns, text) if isinstance(selector, str) else []
    if text.isdecimal():
        found += [c for c in columns if c.number == int(text) and c not in found]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"{flag} {text} could be {shown(found)}; give its full name or number")
    names = [column.label for column in columns if column.name]
    if names and not text.isdecimal():
        raise ValueError(f"{flag}: no column {text!r}; {suggestion(text, names[:30])}")
    raise ValueError(f"{flag}: no column {text!r}; give a number from 1 to {len(columns)}")


def is_named(columns: list[Column], selector: object, column: Column) -> bool:
    """Whether a keyword of `read_data` names this column."""
    if isinstance(selector, str) and not selector.isdecimal():
        return [c.number for c in matching(columns, selector)] == [column.number]
    return str(selector) == str(column.number)


def selector_of(columns: list[Column], column: Column) -> str:
    """What a message should tell the user to type for this column."""
    is_plain = not (column.name.isdecimal() or set(column.name) & set(",='"))
    named = is_plain and matching(columns, column.name) == [column]
    return column.name if named else str(column.number)


def with_role(columns: list[Column], *roles: Role) -> list[Column]:
    return [column for column in columns if role_of(column.name, column.unit) in roles]


def _only(found: list[Column], among: list[Column], what: str) -> Column:
    if len(found) == 1:
        return found[0]
    if found:
        several = ", or list several with --each" if what == "value" else ""
        raise ValueError(f"the {what} could be {shown(found)}; choose with --{what}{several}")
    choices = f" among {shown(among)}" if among else ""
    raise ValueError(f"found no column for the {what}{choices}; name it with --{what}")


def _is_counter(column: Column) -> bool:
    if column.name:
        return bool(with_role([column], Role.COUNTER))
    return counts_rows(column)


def counts_rows(column: Column, start: int | None = None) -> bool:
    """Whether it counts up from `start`, or else from 0 or 1."""
    first = int(column.read()[0] == "1") if start is None else start
    return all(cell == str(i) for i, cell in enumerate(column.read(), first))


def _without_counters(columns: list[Column]) -> list[Column]:
    # With no header at all, 0, 1, 2, … may well be the times.
    has_header = any(column.name for column in columns)
    return [column for column in columns if not (has_header and _is_counter(column))]


def stands_still(column: Column) -> bool:
    return len(column.read()) > 1 and len(set(column.read())) == 1


def _find_time(free: list[Column], by_clock: bool, has_value: bool, ordered: bool) -> Column:
    stamps = [c for c in free if c.kind is Kind.CLOCK_TIME]
    dates = [c for c in free if c.kind is Kind.DATE]
    stamps += [c for c in dates if not stamps or has_clock(c)]
    numbers = _without_counters([c for c in free if c.kind is Kind.NUMBER])
    named = with_role(numbers, Role.TIME) or with_role(numbers, Role.TIME_SYMBOL)
    if stamps and (by_clock or not named):
        return _only(stamps, free, "time")
    if named:
        return _only(named, free, "time")
    if unreadable := with_role(free, Role.TIME):
        raise ValueError(
            f"{unreadable[0]} holds cells like {unreadable[0].read()[0]!r}; "
            "write times as 12.5, 14:30:00 or 2024-05-31 14:30, or choose with --time"
        )
    if [key(c.name) for c in numbers] == ["x", "y"]:
        return numbers[0]
    if numbers and len(numbers) <= 2 and _places(numbers[:1]):
        raise ValueError(
            f"found no column for the time, and {numbers[0]} looks like a position; give the time "
            "of a profile with --at-time, or name a column that does hold times with --time"
        )
    unknown = with_role(numbers, Role.UNKNOWN)
    if len(numbers) == (1 if has_value else 2) and unknown:
        rising = [column for column in unknown if rises(column)]
        moving = [column for column in rising if _ticks(column)] or rising
        if len(unknown) == 1 or (ordered and moving != unknown[1:]):
            return unknown[0]
        if len(rising) == 1 and not ordered:
            return rising[0]
        return _only(unknown, free, "time")
    raise ValueError(
        f"found no column for the time among {shown(numbers or free)}; if one does hold times, "
        "name it with --time; otherwise give the step between the rows with --interval, or a "
        "profile's time with --at-time, and head a matrix of profiles like x, t=10, t=20"
    )


def _places(numbers: list[Column]) -> list[Column]:
    lengths = [column for column in with_role(numbers, Role.UNKNOWN) if is_length(column.unit)]
    return with_role(numbers, Role.POSITION) or lengths


def _find_position(free: list[Column], in_profile: bool) -> Column:
    numbers = [column for column in free if column.kind is Kind.NUMBER]
    found = with_role(numbers, Role.POSITION)
    if in_profile and not found:
        first = with_role(numbers[:1], Role.UNKNOWN) if len(numbers) == 2 else []
        found = _places(numbers) or [column for column in first if rises(column)]
    return _only(found, numbers, "position")


def rises(column: Column) -> bool:
    numbers = column.rough_numbers
    return bool((np.diff(numbers[~np.isnan(numbers)]) >= 0).all())


def _ticks(column: Column) -> bool:
    """Whether it steps evenly, as a logger's times do and a rising curve does not."""
    steps = np.diff(column.rough_numbers)
    return len(steps) > SHORTEST_CURVE and steps[0] > 0 and bool(np.allclose(steps, steps[0]))


def has_clock(column: Column) -> bool:
    return any(":" in cell for cell in column.read())


def with_partner(time: Column, free: list[Column]) -> list[Column]:
    """Join a time of day to its date, whichever of the two was chosen."""
    if time.kind is Kind.CLOCK_TIME:
        dates = [c for c in free if c.kind is Kind.DATE and not has_clock(c)]
        if len(dates) > 1:
            raise ValueError(f"the date could be {shown(dates)}; choose with --time")
        return [*dates, time]
    clocks = [c for c in free if c.kind is Kind.CLOCK_TIME]
    if time.kind is Kind.DATE and clocks and not has_clock(time):
        return [time, min(clocks, key=lambda c: abs(c.number - time.number - 0.5))]
    return [time]


def _is_setting(column: Column, time: Column) -> bool:
    """Whether a column is constant along each curve, and differs between them."""
    codes, _ = number_labels(column.filled)
    t = time.rough_numbers if time.kind is Kind.NUMBER else number_labels(time.read())[0]
    known = (codes >= 0) & ~np.isnan(t)
    changes = np.diff(codes[known]) != 0
    if not changes.any():
        return False
    at_restarts = 2 * changes.sum() < known.sum() and restarts(t[known])[changes].all()
    return bool(at_restarts or interleaved(codes[known], t[known]))


def _is_steady(column: Column) -> bool:
    """Whether a column counts the rows, or holds still after each change, as no reading does."""
    if with_role([column], Role.UNKNOWN) and _ticks(column):
        return True
    cells = np.array([cell for cell in column.filled if cell], object)
    edges = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1], True])
    return bool(np.diff(edges).min() >= SHORTEST_CURVE)


def _find_value(free: list[Column], time: Column) -> Column:
    numbers = _without_counters([c for c in free if c.kind is Kind.NUMBER])
    unreadable = [c for c in free if c.name and c.kind not in READINGS]
    possible = with_role(numbers, Role.VALUE, Role.UNKNOWN)
    if len(possible) > 1:
        possible = [column for column in possible if not _is_setting(column, time)] or possible
    found = with_role(possible, Role.VALUE) or with_role(unreadable, Role.VALUE) or possible
    # Heat is a tracer too, but an unreadable column must not leave it as the only choice.
    if not found and not with_role(unreadable, Role.UNKNOWN):
        found = with_role(numbers, Role.ANCILLARY)
    value = _only(found, numbers, "value")
    # With no second curve to compare, a setting looks like a sensor that saw no tracer.
    rest = [c for c in with_role(numbers, Role.VALUE, Role.UNKNOWN, Role.ANCILLARY) if c != value]
    rest = rest if with_role([value], Role.UNKNOWN) else [c for c in rest if c in possible]
    if rest and _is_steady(value) and (varying := [c for c in rest if not _is_steady(c)]):
        raise ValueError(
            f"{value} holds still or counts the rows, while {listing(varying, 3)} varies; "
            f"name the readings with --value, among {shown(numbers)}"
        )
    return value


def _are_replicates(time: Column, others: list[Column]) -> bool:
    """Whether readings may all be from one time: it is named, and nothing else could be one."""
    numbers = [column for column in others if column.kind is Kind.NUMBER]
    could_be = [c for c in with_role(numbers, Role.UNKNOWN) if rises(c) and not stands_still(c)]
    return bool(with_role([time], *TIMES)) and not (could_be and len(numbers) > 1)


def choose_columns(table: Table, options: Options, aside: Sequence[Column] = ()) -> Chosen:
    """Choose the columns that were not named among the rest, less those set `aside`."""
    selectors = {"--time": options.time, "--value": options.value, "--sigma-column": options.sigma}
    taken = {
        flag: select(table.columns, selector, flag)
        for flag, selector in selectors.items()
        if selector is not None
    }
    positions = [select(table.columns, axis, "--position") for axis in options.axes]
    if len({*taken.values(), *positions}) < len(taken) + len(positions):
        flags = [*taken, "--position"] if positions else taken
        raise ValueError(f"{' and '.join(flags)} must name different columns")

    def free(aside: Sequence[Column] = aside) -> list[Column]:
        return [c for c in table.columns if c not in (*taken.values(), *positions, *aside)]

    if options.position is True:
        positions.append(_find_position(free(aside=()), options.at_time is not None))
    if "--time" not in taken:
        by_clock = kind_of(options.start or "") in (Kind.DATE, Kind.CLOCK_TIME)
        # Profiles may be labelled by their time, which is then still the time.
        among = free([c for c in aside if not (positions and with_role([c], *TIMES))])
        # Along a curve the time moves, so a column that does not is a setting, whatever its name.
        still = [] if positions else [c for c in among if c.kind is Kind.NUMBER and stands_still(c)]
        moving = [column for column in among if column not in with_role(still, *TIMES)]
        if any(c.kind in (Kind.DATE, Kind.CLOCK_TIME) or with_role([c], *TIMES) for c in moving):
            among = moving
        taken["--time"] = _find_time(among, by_clock, "--value" in taken, not table.of_variables)
        if taken["--time"] in still and not _are_replicates(taken["--time"], moving):
            raise ValueError(
                f"{taken['--time']} never changes, as times do; name them with --time, or if there "
                f"are none give --interval. The columns are {shown(table.columns)}"
            )
    if "--value" not in taken:
        taken["--value"] = _find_value(free(), taken["--time"])
    times = with_partner(taken["--time"], free(aside=()) if options.has_times else [])
    return Chosen(times, taken["--value"], positions, taken.get("--sigma-column"))
