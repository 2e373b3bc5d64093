"""Pick the rows of names and units from the lines above a table."""

import re
from dataclasses import dataclass

from .cells import READINGS, Kind, as_typed, kind_of, reading_columns
from .names import TIMES, Role, is_unit, role_of, split_unit

SEPARATOR = "\x1f"
COMMENT = re.compile(r"\s*(?:[#%!]+|//)\s*")
_WIDEST_GAP = 4  # between a word of a header and the cell below it


@dataclass(frozen=True)
class Header:
    """Names with their units, and the rows that they came from.

    It is doubtful unless it names every column of readings, and is the last such line above them.
    """

    names: list[tuple[str, str]]
    rows: list[int]
    is_doubtful: bool = False


def _split_aligned(line: str, data_line: str) -> list[str]:
    """Give each word to the column of fixed width that it stands over."""
    spans = [match.span() for match in re.finditer(r"\S+", data_line.expandtabs())]
    names = [""] * len(spans)
    for word in re.finditer(r"\S+", line.expandtabs()):
        gaps = [max(start - word.end(), word.start() - end) for start, end in spans]
        if min(gaps) > _WIDEST_GAP:
            return []
        nearest = gaps.index(min(gaps))
        names[nearest] = f"{names[nearest]} {word[0]}".strip()
    return names if all(names) and "  " in line.strip() else []


def _split_spaced(whole: str, usual: tuple[Kind, ...], data_line: str) -> list[str]:
    """Split a line so that it has a name a column, although names may hold spaces too."""
    marker = COMMENT.match(whole)
    line = whole[marker.end() :] if marker else whole
    wide = re.split(r"\s{2,}|\t", line.strip())
    with_units = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)
    splits = [wide, with_units, line.split()]
    # A bare number is more often the end of a name, as in "Tracer 1", than a name.
    has_number = any(word.isdecimal() for word in with_units)
    splits.insert(1 if has_number else len(splits), _split_aligned(whole, data_line))
    if marker and marker[0].strip() == "#":  # which may head a column that counts the rows
        splits.append(["#", *wide])
    for cells in splits:
        if len(cells) == len(usual):
            return [cell.strip('"') for cell in cells]
    words = line.split()
    if len(words) == len(usual) - 1 > 1 and all(kind_of(word) is Kind.NUMBER for word in words):
        return ["", *words]  # the top of a matrix, whose corner is empty
    if len(wide) > len(usual):
        return wide
    for cells in (wide, with_units):
        if len(cells) == len(usual) - 1 and Kind.DATE in usual and Kind.CLOCK_TIME in usual:
            clock = usual.index(Kind.CLOCK_TIME)  # one name over a date and its time of day
            return [*cells[:clock], "", *cells[clock:]]
    return []


def _is_setting(cells: list[str]) -> bool:
    """Whether a line reads "label: text", and so describes no column."""
    labels = [cell.endswith((":", "=")) for cell in cells if cell]
    if not labels or not labels[0] or all(labels):
        return False
    return role_of(*split_unit(cells[0][:-1])) not in (*TIMES, Role.POSITION)


def find_header(
    lines: dict[int, str], usual: tuple[Kind, ...], spaced_row: str, last_gap: int
) -> Header:
    """Choose among `lines`, keyed by row, given the kinds of cell in a usual row of data.

    `spaced_row` is such a row as it was written, if spaces separate the cells. `last_gap` is the
    last empty row above the data.
    """
    split, width = {}, len(reading_columns(usual))
    for row, line in lines.items():
        if spaced_row:
            cells = _split_spaced(line, usual, spaced_row)
        else:
            cells = line.lstrip("#%! ").split(SEPARATOR)
        split[row] = [as_typed(cell.strip()) for cell in cells]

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
        has_names = words >= min(2, width) or (len(cells) > 2 and names_time(row))
        # Three cells that touch the data and match its width are a header, whatever their colons.
        fits = row == max(split) > last_gap and len(cells) > 1 and len(split[row]) == len(usual) > 2
        return has_names and (fits or not _is_setting(split[row]))

    def merit(row: int) -> tuple[bool, int, bool, bool, int]:
        return not holds_units(row), len(over_readings(row)), row > last_gap, names_time(row), row

    def is_doubtful(row: int) -> bool:
        full = [r for r in filter(could_name, split) if len(over_readings(r)) == width]
        later = [r for r in full if r > row and not any(map(is_unit, over_readings(r)))]
        # The corner is empty above a matrix, and above the index that pandas and R write.
        has_corner = not split[row][0] and usual[0] in READINGS and width > 2
        is_short = len(over_readings(row)) < width - (has_corner or tops_matrix(row))
        names = map(split_unit, over_readings(row))
        is_known = all(unit or role_of(name) is not Role.UNKNOWN for name, unit in names)
        is_apart = (row < last_gap or _is_setting(split[row])) and not is_known
        return is_short or is_apart or bool(later)

    def tops_matrix(row: int) -> bool:
        kinds = [kind_of(c) for c, kind in zip(split[row], usual, strict=False) if kind in READINGS]
        is_full = len(kinds) == sum(kind in READINGS for kind in usual) > 2
        return is_full and reading_columns(kinds) == tuple(range(1, len(kinds)))

    best = max(filter(could_name, split), key=merit, default=None)
    if best is None and split and tops_matrix(max(split)):
        best = max(split)
    if best is None:
        return Header([], [])
    names = [split_unit(cell) for cell in split[best]]
    below = min((row for row in split if row > best), default=None)
    if below is None or not any(map(is_unit, over_readings(below))):
        return Header(names, [best], is_doubtful(best))
    for i, ((name, unit), cell) in enumerate(zip(names, split[below], strict=False)):
        names[i] = name, unit or cell.strip("()[]")
    return Header(names, [best, below], is_doubtful(best))
