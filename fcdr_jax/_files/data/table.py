"""The form that every format is brought to: named columns of cells, still as text."""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .cells import Kind, narrow, number_in
from .labels import filled_down, number_labels

MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_ROWS = 10_000_000
MAX_COLUMNS = 16_384


class TooLargeError(ValueError):
    """Tells the limit on unpacking from the errors of a library."""


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    name: str
    unit: str
    kind: Kind
    read: Callable[[], list[str]]  # on demand: most columns of a logger's file are never used

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.name and self.unit else self.name

    @functools.cached_property
    def filled(self) -> list[str]:
        """The cells as labels. This is the list of `read` itself unless some were filled down."""
        return filled_down(self.read())

    @functools.cached_property
    def rough_numbers(self) -> np.ndarray:
        return np.array([number_in(cell) for cell in self.read()])

    def labels(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return number_labels([self.filled[row] for row in rows.tolist()])

    def holding(self, cells: list[str], kind: Kind | None = None) -> "Column":
        return Column(self.number, self.name, self.unit, kind or self.kind, lambda: cells)

    def __str__(self) -> str:
        return f"'{self.label}'" if self.name else f"column {self.number}"


@dataclass
class Table:
    columns: list[Column]
    lines: np.ndarray  # where each row is in the file, from 1
    line_word: str  # what the format calls a line
    source: str
    notes: list[str] = field(default_factory=list)
    delimiter: str = ""
    of_variables: bool = False  # whose order means nothing, and whose numbers were never text
    of_profiles: bool = False  # whose positions are read without being asked for
    lacks_a_name: bool = False  # whose header is one cell shorter than its rows
    header_is_doubtful: bool = False  # as in `Header`

    def cells(self, column: Column, rows: np.ndarray) -> list[str]:
        cells = column.read()
        return cells if len(rows) == len(cells) else [cells[row] for row in rows.tolist()]

    def place(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def warn(self, doubt: str) -> None:
        self.notes.append(doubt)
        warnings.warn(doubt, stacklevel=2)

    def note_rows(self, action: str, rows: np.ndarray, reason: str) -> None:
        self.note_lines(action, self.lines[rows], reason)

    def note_lines(self, action: str, lines: np.ndarray, reason: str) -> None:
        if len(lines):
            plural = "s" if len(lines) > 1 else ""
            where = f"{self.line_word}{plural} {listing(lines[:4].tolist(), 3)}"
            self.notes.append(f"{action} {len(lines)} row{plural} {reason} ({where})")


def table_of_rows(
    heads: Sequence[tuple[str, str, Kind]], rows: list[list[str]], lines: list[int], source: str
) -> Table:
    """Return the table of a format that states the name, the unit and the kind of each column."""

    def cells(index: int) -> list[str]:
        return [narrow(row[index]) for row in rows]

    columns = [
        Column(index + 1, *head, functools.cache(functools.partial(cells, index)))
        for index, head in enumerate(heads)
    ]
    return Table(columns, np.array(lines), "line", source)


def listing(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, items[:most])) + (", …" if len(items) > most else "")


def rivals(sizes: Sequence[int]) -> list[int]:
    """Which of several tables could be the data, and not just a few rows of settings."""
    largest = max(sizes, default=0)
    return [i for i, size in enumerate(sizes) if size and (size > 4 or 2 * size > largest)]


def check_size(rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"more rows than the limit of {MAX_ROWS:,}; thin or split the file")
    if columns > MAX_COLUMNS:
        raise ValueError(f"more columns than the limit of {MAX_COLUMNS:,}; put one reading a row")


def check_unpacked(size: int, remedy: str = "save only the columns that you need") -> None:
    if size > MAX_UNPACKED_BYTES:
        limit = MAX_UNPACKED_BYTES // 2**20
        raise TooLargeError(f"unpacks to more than the limit of {limit} MiB; {remedy}")
