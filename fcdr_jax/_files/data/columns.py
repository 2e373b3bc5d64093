"""Choose the columns of time, value, position and uncertainty."""

from dataclasses import dataclass

from ..._model.checks import suggestion
from .cells import READINGS, Kind
from .names import Role, key, role_of, time_unit_of
from .table import Column, Table, listing

Selector = str | int


@dataclass(frozen=True)
class Chosen:
    time: list[Column]  # one column, or a date and its time of day
    value: Column
    position: list[Column]  # one for each axis
    sigma: Column | None

    @property
    def all(self) -> list[Column]:
        return [c for c in (*self.time, self.value, *self.position, self.sigma) if c]


def _short_names(column: Column) -> tuple[str, str]:
    stem, _, suffix = column.name.replace("_", " ").rpartition(" ")
    without_unit = stem if time_unit_of(suffix) or "/" in suffix else ""
    return without_unit, column.name.rpartition(".")[2]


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


def _numbered(columns: list[Column]) -> str:
    return listing([f"{c.number} {c}" if c.name else c for c in columns])


def select(columns: list[Column], selector: Selector, flag: str) -> Column:
    text = str(selector).strip()
    found = matching(columns, text) if isinstance(selector, str) else []
    if text.isdecimal():
        found += [c for c in columns if c.number == int(text) and c not in found]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"{flag} {text} could be {_numbered(found)}; give its full name or number")
    names = [column.label for column in columns if column.name]
    if names and not text.isdecimal():
        raise ValueError(f"{flag}: no column {text!r}; {suggestion(text, names[:30])}")
    raise ValueError(f"{flag}: no column {text!r}; give a number from 1 to {len(columns)}")


def with_role(columns: list[Column], *roles: Role) -> list[Column]:
    return [column for column in columns if role_of(column.name, column.unit) in roles]


def _only(found: list[Column], among: list[Column], what: str) -> Column:
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"the {what} could be {_numbered(found)}; choose with --{what}")
    choices = f" among {_numbered(among)}" if among else ""
    raise ValueError(f"found no column for the {what}{choices}; name it with --{what}")


def _is_counter(column: Column) -> bool:
    if column.name:
        return bool(with_role([column], Role.COUNTER))
    cells = column.read()
    return any(all(c == str(i) for i, c in enumerate(cells, start)) for start in (0, 1))


def _without_counters(columns: list[Column]) -> list[Column]:
    # With no header at all, 0, 1, 2, … may well be the times.
    has_header = any(column.name for column in columns)
    return [column for column in columns if not (has_header and _is_counter(column))]


def _find_time(free: list[Column], by_clock: bool, has_value: bool, ordered: bool) -> Column:
    stamps = [c for c in free if c.kind is Kind.CLOCK_TIME]
    dates = [c for c in free if c.kind is Kind.DATE]
    stamps += [c for c in dates if not stamps or _has_clock(c)]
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
    unknown = with_role(numbers, Role.UNKNOWN)
    if len(numbers) == (1 if has_value else 2) and unknown:
        rising = [column for column in unknown if _rises(column)]
        if len(unknown) == 1 or (ordered and rising != unknown[1:]):
            return unknown[0]
        if len(rising) == 1 and not ordered:
            return rising[0]
        return _only(unknown, free, "time")
    return _only([], numbers, "time")


def _rises(column: Column) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in column.read() if cell[-1:].isdigit()]
    except ValueError:
        return False
    return numbers == sorted(numbers)


def _has_clock(column: Column) -> bool:
    return any(":" in cell for cell in column.read())


def _with_partner(time: Column, free: list[Column]) -> list[Column]:
    """Join a time of day to its date, whichever of the two was chosen."""
    if time.kind is Kind.CLOCK_TIME:
        dates = [c for c in free if c.kind is Kind.DATE and not _has_clock(c)]
        if len(dates) > 1:
            raise ValueError(f"the date could be {_numbered(dates)}; choose with --time")
        return [*dates, time]
    clocks = [c for c in free if c.kind is Kind.CLOCK_TIME]
    if time.kind is Kind.DATE and clocks and not _has_clock(time):
        return [time, min(clocks, key=lambda c: abs(c.number - time.number - 0.5))]
    return [time]


def _find_value(free: list[Column]) -> Column:
    numbers = _without_counters([c for c in free if c.kind is Kind.NUMBER])
    unreadable = [c for c in free if c.name and c.kind not in READINGS]
    found = (
        with_role(numbers, Role.VALUE)
        or with_role(unreadable, Role.VALUE)
        or with_role(numbers, Role.UNKNOWN)
    )
    # Heat is a tracer too, but an unreadable column must not leave it as the only choice.
    if not found and not with_role(unreadable, Role.UNKNOWN):
        found = with_role(numbers, Role.ANCILLARY)
    return _only(found, numbers, "value")


def choose_columns(
    table: Table,
    time: Selector | None,
    value: Selector | None,
    position: Selector | tuple[Selector, ...] | bool | None,
    sigma: Selector | None,
    by_clock: bool,
) -> Chosen:
    position, *further = position if isinstance(position, tuple) else (position,)
    selectors = {"--time": time, "--value": value, "--position": position, "--sigma-column": sigma}
    taken = {
        flag: select(table.columns, selector, flag)
        for flag, selector in selectors.items()
        if selector is not None and not isinstance(selector, bool)
    }
    others = [select(table.columns, selector, "--position") for selector in further]
    if len({*taken.values(), *others}) < len(taken) + len(others):
        raise ValueError(f"{' and '.join(taken)} must name different columns")

    def free() -> list[Column]:
        return [column for column in table.columns if column not in (*taken.values(), *others)]

    if position is True:
        numbers = [column for column in free() if column.kind is Kind.NUMBER]
        taken["--position"] = _only(with_role(numbers, Role.POSITION), numbers, "position")
    if "--time" not in taken:
        taken["--time"] = _find_time(free(), by_clock, "--value" in taken, not table.of_variables)
    if "--value" not in taken:
        taken["--value"] = _find_value(free())
    times = _with_partner(taken["--time"], free())
    positions = [taken["--position"], *others] if "--position" in taken else []
    return Chosen(times, taken["--value"], positions, taken.get("--sigma-column"))
