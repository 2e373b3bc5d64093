"""Pick the rows of names and units from the lines above a table."""

import re
from dataclasses import dataclass

from .cells import READINGS, Kind, kind_of
from .names import Role, is_unit, role_of, split_unit

SEPARATOR = "\x1f"
COMMENT = re.compile(r"\s*(?:[#%!]+|//)\s*")


@dataclass(frozen=True)
class Header:
    names: list[tuple[str, str]]  # each with its unit
    rows: list[int]


def _split_spaced(line: str, usual: tuple[Kind, ...]) -> list[str]:
    """Split a line so that it has a name a column, although names may hold spaces too."""
    wide = re.split(r"\s{2,}|\t", line.strip())
    with_units = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)
    for cells in (wide, with_units, line.split()):
        if len(cells) == len(usual):
            return [cell.strip('"') for cell in cells]
    if len(wide) > len(usual):
        return wide
    for cells in (wide, with_units):
        if len(cells) == len(usual) - 1 and Kind.DATE in usual and Kind.CLOCK_TIME in usual:
            clock = usual.index(Kind.CLOCK_TIME)  # one name over a date and its time of day
            return [*cells[:clock], "", *cells[clock:]]
    return []


def find_header(lines: dict[int, str], usual: tuple[Kind, ...], spaced: bool) -> Header:
    """Choose among `lines`, keyed by row, given the kinds of cell in a usual row of data."""
    split = {}
    for row, line in lines.items():
        marker = COMMENT.match(line)
        text = line[marker.end() :] if marker and spaced else line.lstrip("#%! ")
        cells = _split_spaced(text, usual) if spaced else text.split(SEPARATOR)
        split[row] = [cell.strip() for cell in cells]

    def over_readings(row: int) -> list[str]:
        return [c for c, kind in zip(split[row], usual, strict=False) if c and kind in READINGS]

    def names_time(row: int) -> bool:
        roles = {role_of(*split_unit(cell)) for cell in over_readings(row)}
        return bool(roles & {Role.TIME, Role.TIME_SYMBOL})

    def holds_units(row: int) -> bool:
        return all(map(is_unit, over_readings(row)))

    def could_name(row: int) -> bool:
        cells = over_readings(row)
        words = sum(kind_of(cell) not in READINGS for cell in cells)
        return words > 1 or (len(cells) > 2 and names_time(row))

    def merit(row: int) -> tuple[bool, int, bool, int]:
        return not holds_units(row), len(over_readings(row)), names_time(row), row

    best = max(filter(could_name, split), key=merit, default=None)
    if best is None:
        return Header([], [])
    names = [split_unit(cell) for cell in split[best]]
    below = min((row for row in split if row > best), default=None)
    if below is None or not any(map(is_unit, over_readings(below))):
        return Header(names, [best])
    for i, ((name, unit), cell) in enumerate(zip(names, split[below], strict=False)):
        names[i] = name, unit or cell.strip("()[]")
    return Header(names, [best, below])
