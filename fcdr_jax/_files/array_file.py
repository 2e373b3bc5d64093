"""The array of a problem file's `samples`: a .npy file, or a table of nothing but numbers."""

import csv
import re
from pathlib import Path

import numpy as np

from .text import decode, read_bytes

_MOST_BYTES = 2**28
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_array(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        raise ValueError(f"samples must come from a .npy or a .csv file, not {path.name}")
    lines = decode(read_bytes(path, _MOST_BYTES), path)[0].replace("−", "-").split("\n")
    numbered = {
        n: line for n, line in enumerate(lines, 1) if line.strip(" \t,;") and line[:2] != "# "
    }
    if not numbered:
        raise ValueError(f"{path} is empty")
    text = "\n".join(numbered.values())
    delimiter = next((mark for mark in ";\t," if mark in text), " ")
    rows = {n: _cells(line, delimiter) for n, line in numbered.items()}
    cells = [cell for row in rows.values() for cell in row if "," in cell]
    if cells and ("." in text or all(map(_GROUPED.fullmatch, cells))):
        raise ValueError(
            f"in {path}, {cells[0]} could have a decimal mark or a thousands separator; save it "
            "with decimal points and no separators"
        )
    if len(widths := set(map(len, rows.values()))) != 1:
        raise ValueError(f"{path} needs rows of one length, but has lengths {sorted(widths)}")
    for n in set(range(min(rows), max(rows))) - set(rows):
        if (lines[n - 1].strip() or widths == {1}) and lines[n - 1][:2] != "# ":
            raise ValueError(f"line {n} of {path} is empty; fill in the samples, or remove it")
    table = np.array([[_number(path, n, cell) for cell in row] for n, row in rows.items()])
    return table.ravel() if 1 in table.shape else table


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip(" ").rstrip(f"{delimiter} ")
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _number(path: Path, line: int, cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise ValueError(
            f"line {line} of {path} has {cell[:40]!r}, which is no number; keep only the samples, "
            "with no headings or coordinates"
        ) from None


def _read_npy(path: Path) -> np.ndarray:
    try:
        mapped = np.lib.format.open_memmap(path, "r")  # which checks the size before it reads
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, EOFError):
        raise ValueError(f"{path} is cut short, or is not a .npy file of numbers") from None
    if mapped.nbytes > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {_MOST_BYTES // 2**20} MiB")
    return np.array(mapped)
