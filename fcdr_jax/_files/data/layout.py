"""Find the table among the titles, comments, settings and footers of a text file or a sheet."""

import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .cells import READINGS, Kind, kind_of, narrow, reading_columns
from .header import COMMENT, SEPARATOR, Header, find_header
from .labels import SHORTEST_CURVE
from .names import TIMES, Role, role_of, split_unit
from .table import Column, Table, check_size, listing, rivals

_SUMMARY = re.compile(
    rf"(?:^|{SEPARATOR})\s*(?:(?:grand |sub)?totals?|summe|sum|mean|average|avg|median|count"
    r"|(?:max|min)(?:imum)?|std|stdev|sd)\b",
    re.IGNORECASE,
)
_BLANK, _COMMENT, _TEXT, _RAGGED, _DATA = range(5)
_FEW_SETTINGS = 8  # lone numbers for each longer row, from which those are only settings
Kinds = tuple[Kind, ...]  # of the cells of one row


class NoTableError(ValueError):
    """Lets a workbook pass over its sheets of notes."""


@dataclass(frozen=True)
class Grid:
    records: list[str]  # one a line of the file, its cells joined by SEPARATOR
    source: str
    line_word: str = "line"
    delimiter: str = ""
    spaced_lines: Sequence[str] = ()  # as written, where spaces also occur inside a header's names


def kinds_in(record: str) -> Kinds:
    if COMMENT.match(record) and kind_of(record.partition(SEPARATOR)[0]) is not Kind.MISSING:
        return ()
    return tuple(map(kind_of, record.split(SEPARATOR)))


def _patterns(records: list[str]) -> tuple[list[Kinds], np.ndarray]:
    """Return the distinct rows of kinds, and which of them each record has.

    With each run of digits cut to one 0, a million records have only a few spellings to classify.
    """
    zeroed = "\n".join(records).encode().translate(bytes.maketrans(b"123456789", b"0" * 9))
    codes = np.frombuffer(zeroed, np.uint8)
    keep = codes != ord("0")
    keep[1:] |= codes[:-1] != ord("0")
    keep[:1] = True
    spellings = codes[keep].tobytes().decode().split("\n")
    patterns: dict[Kinds, int] = {}
    index = {s: patterns.setdefault(kinds_in(s), len(patterns)) for s in dict.fromkeys(spellings)}
    return list(patterns), np.array([index[spelling] for spelling in spellings])


def _filled(kinds: Sequence[Kind]) -> int:
    """The number of cells up to the last that is a reading or stands for one."""
    return max((i + 1 for i, k in enumerate(kinds) if k not in (Kind.WORD, Kind.BLANK)), default=0)


def _classify(kinds: Kinds, usual: Kinds, spaced: bool) -> int:
    if not kinds:
        return _COMMENT
    if all(kind is Kind.BLANK for kind in kinds):
        return _BLANK
    first = reading_columns(usual)[0]
    if not reading_columns(kinds):
        return _TEXT if Kind.WORD in kinds else _DATA
    if kinds[first : first + 1] == (Kind.WORD,):
        return _TEXT
    # Between spaces an empty cell leaves no trace, so the cells after it would shift.
    is_long = _filled(kinds) > _filled(usual) and len(kinds) != len(usual)
    return _RAGGED if spaced and (len(kinds) < _filled(usual) or is_long) else _DATA


def _names_axis(cell: str) -> bool:
    """Whether a word before numbers is the corner of a matrix."""
    return role_of(*split_unit(cell)) in (*TIMES, Role.POSITION)


def _are_labels(cells: list[str]) -> bool:
    """Whether cells repeat, as times and serial numbers do not."""
    return all(cells) and 2 * len(set(cells)) <= len(cells)


def _labelled_by_words(
    records: list[str], data: np.ndarray, worded: np.ndarray, column: int
) -> np.ndarray:
    """Return those of the `worded` rows whose word labels a curve, like ctl among 1 and 2."""
    if not len(worded):
        return worded
    numbers = _read_column([records[row] for row in data.tolist()], column)
    if not _are_labels(list(filter(None, numbers))):
        return worded[:0]
    texts = [records[row] for row in worded.tolist()]
    counts = Counter(_read_column(list(set(texts)), column))  # a repeated header counts once
    # A setting above the table is written once, and a total once for a curve.
    labels = {
        word
        for word, count in counts.items()
        if count >= (SHORTEST_CURVE if _SUMMARY.match(word) else 2) and not _names_axis(word)
    }
    return worded[[word in labels for word in _read_column(texts, column)]]


def _blocks(grid: Grid, classes: np.ndarray, columns: tuple[int, ...]) -> list[np.ndarray]:
    """Split the data rows at each new header. A remark or a repeated header does not split them."""
    data = np.flatnonzero(classes == _DATA)
    starts, seen = [], set()
    for row in np.flatnonzero(classes == _TEXT).tolist():
        record = grid.records[row]
        kinds = kinds_in(record)
        words = sum(kinds[i] is Kind.WORD for i in columns if i < len(kinds))
        tops_matrix = len(reading_columns(kinds)) > 1 and _names_axis(record.split(SEPARATOR)[0])
        if record not in seen and (words > 1 or tops_matrix):
            seen.add(record)
            starts.append(row)
    return [block for block in np.split(data, np.searchsorted(data, starts)) if len(block)]


def _only_block(grid: Grid, blocks: list[np.ndarray], complete: np.ndarray) -> np.ndarray:
    found = [blocks[i] for i in rivals([int(complete[block].sum()) for block in blocks])]
    if not found:
        raise NoTableError("found no rows of readings")
    if len(found) > 1:
        spans = [f"{block[0] + 1}-{block[-1] + 1}" for block in found]
        raise ValueError(
            f"{len(found)} tables, at {grid.line_word}s {listing(spans)}; "
            f"choose one with --rows {spans[0]}"
        )
    return found[0]


def _without_summary(records: list[str], rows: np.ndarray) -> np.ndarray:
    """Drop the last rows if a text column labels them as totals or means."""
    end = len(rows)
    if _SUMMARY.search(records[rows[0]]):
        return rows
    checked = set()
    while word := _SUMMARY.search(records[rows[end - 1]]):
        column = word.string.count(SEPARATOR, 0, word.end())
        last = _read_column([records[row] for row in rows[:end][-SHORTEST_CURVE:]], column)
        if last == last[:1] * SHORTEST_CURVE and column not in checked:
            checked.add(column)
            if _are_labels(_read_column([records[row] for row in rows[:end]], column)):
                break  # at a curve that is called "max" or "mean"
        end -= 1
    return rows[:end]


def _read_column(records: list[str], index: int) -> list[str]:
    padding = SEPARATOR * index
    return [narrow((row + padding).split(SEPARATOR, index + 1)[index].strip()) for row in records]


def _column_kind(tally: Counter[Kind], named: bool) -> Kind:
    kind = max(READINGS, key=tally.__getitem__)
    if tally[kind] <= tally[Kind.WORD]:
        return Kind.WORD if tally[Kind.WORD] else Kind.BLANK
    # A few numbers without a header are notes in the margin.
    return kind if named or 4 * tally[kind] > tally.total() - tally[Kind.MISSING] else Kind.BLANK


def _classes(
    grid: Grid, patterns: list[Kinds], pattern_of: np.ndarray, usual: Kinds, readings: np.ndarray
) -> np.ndarray:
    """Say of each record whether it is data, text, a comment, ragged or blank."""
    spaced, (lead, *rest) = bool(grid.spaced_lines), reading_columns(usual)
    classes = np.array([_classify(kinds, usual, spaced) for kinds in patterns])[pattern_of]
    if len(rest) > 1:
        as_numbered = [(*kinds[:lead], usual[lead], *kinds[lead + 1 :]) for kinds in patterns]
        fits = np.array([_classify(kinds, usual, spaced) == _DATA for kinds in as_numbered])
        worded = np.flatnonzero((classes == _TEXT) & (readings > 0) & fits[pattern_of])
        data = np.flatnonzero(classes == _DATA)
        classes[_labelled_by_words(grid.records, data, worded, lead)] = _DATA
    # A rule under the title looks like a row of gaps, but the table starts with a reading.
    first = ((readings > 0) & (classes == _DATA)).argmax()
    # In a lone column an NA is a reading that was lost, and its row counts.
    while first and not rest and classes[first - 1] == _DATA:
        if not any(map(str.isalpha, grid.records[first - 1])):
            break
        first -= 1
    classes[:first][classes[:first] == _DATA] = _COMMENT
    return classes


def _no_table(grid: Grid, span: tuple[int, int] | None, has_lone_readings: bool) -> NoTableError:
    found = "found no rows with both a time and a value" + (" within --rows" if span else "")
    if has_lone_readings:
        found += "; if the record has no times, give their step with --interval, and otherwise"
    return NoTableError(
        f"{found}{'' if has_lone_readings else ';'} cells must be plain numbers, with units in the "
        "header" + (", and --delimiter names what separates them" if grid.delimiter else "")
    )


def find_table(grid: Grid, span: tuple[int, int] | None, least: int) -> Table:
    """Its rows have at `least` so many readings: 2, or 1 if they need no times."""
    patterns, pattern_of = _patterns(grid.records)
    check_size(len(grid.records), max(map(len, patterns)))
    inside = np.zeros(len(pattern_of), bool)
    inside[slice(span[0] - 1, span[1]) if span else slice(None)] = True
    readings = np.array([len(reading_columns(kinds)) for kinds in patterns])[pattern_of]
    complete = (readings >= least) & inside
    alone = np.array([kinds == (Kind.NUMBER,) for kinds in patterns])[pattern_of] & inside
    if not complete.any() or alone.sum() > _FEW_SETTINGS * complete.sum():
        raise _no_table(grid, span, ((readings == 1) & inside).sum() > 1)
    usual = patterns[np.bincount(pattern_of[complete]).argmax()]
    classes = _classes(grid, patterns, pattern_of, usual, readings)
    if span:
        rows = np.flatnonzero((classes == _DATA) & inside)
    else:
        rows = _only_block(grid, _blocks(grid, classes, reading_columns(usual)), complete)
    rows = _without_summary(grid.records, rows)

    # --rows may start below the top of a table, whose header still applies.
    texts = np.flatnonzero(classes[: rows[0]] == _TEXT)
    start = texts[-1] if len(texts) else 0
    top = start + np.argmax(classes[start:] == _DATA) if span else rows[0]
    above = np.flatnonzero(np.isin(classes[: rows[0]], (_TEXT, _COMMENT)))
    nearby = {*above[above < top][-6:].tolist(), *above[-6:].tolist()}
    if top and classes[top - 1] == _RAGGED:  # the top of a matrix is a cell short
        nearby.add(top - 1)
    lines = grid.spaced_lines or grid.records
    spaced_row = lines[rows[0]] if grid.spaced_lines else ""
    is_double_spaced = len(rows) > 1 and (np.diff(rows) > 1).all()
    gaps = np.flatnonzero((classes[:top] == _BLANK) & (not is_double_spaced))
    near = {row: lines[row] for row in sorted(nearby)}
    header = find_header(near, usual, spaced_row, gaps.max(initial=-1))

    counts = np.bincount(pattern_of[rows], minlength=len(patterns))
    used = {patterns[i]: int(counts[i]) for i in np.flatnonzero(counts)}
    if grid.delimiter == ",":
        width = len(header.names) or len(usual)
        overlong = np.array([_filled(kinds) > width for kinds in patterns])[pattern_of[rows]]
        # Directly above the data it is their header, unless points show that no number is split.
        is_apart = not header.rows or header.rows[-1] + 1 < top or "." in grid.records[rows[0]]
        if overlong.all() and is_apart and not any(role_of(*n) in TIMES for n in header.names):
            header = Header([], [])  # that line describes something else
        elif overlong.any():
            raise ValueError(
                f"line {rows[overlong][0] + 1} has more than {width} cells, as if commas were also "
                "inside numbers; quote such numbers or save the file with semicolons"
                + "".join(f", or if line {r + 1} is no header, remove it" for r in header.rows[:1])
            )

    records = [grid.records[row] for row in rows.tolist()]
    columns = []
    for i in range(max(map(len, used))):
        tally: Counter[Kind] = Counter()
        for kinds, count in used.items():
            tally[kinds[i] if i < len(kinds) else Kind.BLANK] += count
        name, unit = header.names[i] if i < len(header.names) else ("", "")
        read = functools.cache(functools.partial(_read_column, records, i))
        columns.append(Column(i + 1, name, unit, _column_kind(tally, bool(name)), read))

    table = Table(columns, rows + 1, grid.line_word, grid.source, delimiter=grid.delimiter)
    table.lacks_a_name = bool(grid.delimiter) and 0 < len(header.names) == _filled(usual) - 1
    table.header_is_doubtful = header.is_doubtful
    unused = inside & (classes != _BLANK)
    unused[[*header.rows]] = unused[rows] = False
    skipped = np.flatnonzero(unused)
    ragged = (classes[skipped] == _RAGGED) & (skipped > rows[0])
    within = (rows[0] < skipped) & (skipped < rows[-1])
    table.note_lines("skipped", skipped[~ragged & ~within] + 1, "above or below the table")
    table.note_lines("skipped", skipped[~ragged & within] + 1, "of text within the table")
    table.note_lines("skipped", skipped[ragged] + 1, "with too few or too many cells")
    return table
