"""Turn cells into numbers, whatever their decimal mark and grouping."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .cells import UNCOMPUTED, Kind, kind_of, number_in
from .table import Column, Table

CENSORED = {"skip": math.nan, "zero": 0.0, "half": 0.5, "limit": 1.0}  # multiples of the limit
DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_OTHER_MARK = {".": ",", ",": "."}
_EITHER_WAY = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[-)]?")
_SIGNS_AND_EXPONENTS = str.maketrans("−–dD", "--ee")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
_SAMPLE_CELLS = 2000


def _proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and not _EITHER_WAY.fullmatch(cell) and kind_of(cell) is Kind.NUMBER:
            return cell[last] if cell.count(cell[last]) == 1 else _OTHER_MARK[cell[last]]
    return None


def _number(cell: str, mark: str) -> float | None:
    cell = cell.translate(_SIGNS_AND_EXPONENTS)
    if cell.endswith((")", "-")):  # negative, in a spreadsheet's accounting formats
        cell = "-" + cell[:-1].removeprefix("(")
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[{_OTHER_MARK[mark]}'’\s]", "", cell)
    try:
        return None if _OTHER_MARK[mark] in cell else float(cell.replace(mark, "."))
    except ValueError:
        return None


@dataclass(frozen=True)
class NumberReader:
    table: Table
    rows: np.ndarray
    decimal: str | None

    def _mark(self, column: Column, cells: list[str]) -> str:
        if mark := "." if self.table.of_variables else self.decimal or _proven_mark(cells):
            return mark
        doubtful = next((i for i, cell in enumerate(cells) if _EITHER_WAY.fullmatch(cell)), None)
        if doubtful is None:
            return "."
        cell = cells[doubtful]
        if mark := _proven_mark(column.read()):  # by the rows of another curve
            return mark
        if "." in cell and self.table.delimiter == ",":
            return "."
        others = [c for c in self.table.columns if c.kind is Kind.NUMBER and c is not column]
        marks = {_proven_mark(c.read()[:_SAMPLE_CELLS]) for c in others} - {None}
        if len(marks) == 1 and (mark := marks.pop()):
            if mark not in cell:
                self.table.notes.append(f"read {cell} in {column} as {_number(cell, mark):g}")
            return mark
        if "." in cell and not marks and self.table.delimiter != ";":
            return "."
        raise ValueError(
            f"{self.table.place(self.rows[doubtful])}: {cell} in {column} could have a decimal "
            "mark or a thousands separator; give --decimal point or --decimal comma"
        )

    def read(self, column: Column, censored: str | None = "skip") -> np.ndarray:
        """Return the column's numbers, with NaN where a cell holds none."""
        cells = self.table.cells(column, self.rows)
        mark = self._mark(column, cells)
        # Read the plain cells quickly, and leave NaN for a closer look.
        other = _OTHER_MARK[mark]
        numbers = np.array([math.nan if other in cell else number_in(cell) for cell in cells])
        limits = []
        for i in np.flatnonzero(np.isnan(numbers)).tolist():
            cell = cells[i]
            if kind_of(cell) is not Kind.NUMBER:
                continue
            bare = cell.lstrip("<>≤≥= ")
            number = _number(bare, mark)
            if number is None or (bare != cell and not _settles(censored, cell)):
                place = self.table.place(self.rows[i])
                raise ValueError(f"{place}: {_complaint(cell, column, mark, number)}")
            if bare != cell and censored:
                number *= CENSORED[censored]
                limits.append(i)
            numbers[i] = number
        if censored != "skip":
            reason = f"at a detection limit as --censored {censored}"
            self.table.note_rows("read", self.rows[limits], reason)
        numbers[np.isinf(numbers)] = math.nan
        if np.isnan(numbers).all():
            example = next(filter(None, cells), "")
            if not example:
                raise ValueError(f"{column} is empty; choose other columns with --time and --value")
            raise ValueError(
                f"{column} holds no plain numbers, only cells like {example!r}; "
                "put units in the header, or choose other columns with --time and --value"
            )
        return numbers


def _settles(censored: str | None, cell: str) -> bool:
    return censored is not None if cell[0] in "<≤" else censored in ("skip", "limit")


def _complaint(cell: str, column: Column, mark: str, number: float | None) -> str:
    if cell == UNCOMPUTED:
        return f"a formula in {column} has no saved result; open the workbook and save it again"
    if number is None:
        return (
            f"{cell!r} in {column} is not a number with the decimal mark '{mark}'; "
            "correct it, or give --decimal"
        )
    choices = "skip, zero, half or limit" if cell[0] in "<≤" else "skip or limit"
    return f"{cell!r} in {column} is a limit and not a reading; give --censored {choices}"
