"""Read the profiles that HYDRUS-1D writes to NOD_INF.OUT: a block of nodes under each time."""

import re

from .cells import Kind
from .table import Table, check_size, table_of_rows

_TIME = re.compile(r"\s*Time:\s*(\S+)\s*")
_BLOCK = re.compile(r"^ *Time: *\S+\s+Node +Depth ", re.MULTILINE)
_UNITS = re.compile(r"Units: *L *= *(\S+) *, *T *= *(\w+)")
_FOR_EACH_SOLUTE = re.compile(r"\(1\.+NS\)")
_NO_EXPONENT_LETTER = re.compile(r"(?<=\d)(?=[-+]\d{3}$)")  # Fortran writes 0.1E-100 as 0.1-100
_LEADING_BYTES = 2**12


def is_hydrus(text: str) -> bool:
    return bool(_BLOCK.search(text, 0, _LEADING_BYTES))


def _names(words: list[str], width: int) -> list[str]:
    """Give a name like Conc(1..NS) to a column for each solute."""
    repeated = sum(bool(_FOR_EACH_SOLUTE.search(word)) for word in words)
    solutes = 1 + (width - len(words)) // repeated if repeated else 1
    names = []
    for word in words:
        stem = _FOR_EACH_SOLUTE.sub("", word)
        if stem != word and solutes != 1:
            names += [f"{stem} {number + 1}" for number in range(solutes)]
        else:
            names.append("Capacity" if word == "C" else stem)  # for water, and no concentration
    return names


def read_hydrus(text: str) -> Table:
    check_size(text.count("\n"))
    rows, lines, headers, time = [], [], set(), ""
    for number, line in enumerate(text.split("\n"), 1):
        cells = line.split()
        if stated := _TIME.fullmatch(line):
            time = stated[1]
        elif cells[:1] == ["Node"]:
            headers.add(tuple(cells))
        elif cells[:1] == ["end"]:
            time = ""
        elif time and cells and cells[0].isdecimal():
            rows.append([*(_NO_EXPONENT_LETTER.sub("e", cell) for cell in cells), time])
            lines.append(number)
        elif headers and cells and cells[0].isdecimal():
            raise ValueError(f"line {number} is a node with no 'Time:' above it; restore that line")
    if not rows or len(headers) > 1:
        raise ValueError("HYDRUS's blocks of profiles must hold nodes, under one kind of header")
    names = _names(list(headers.pop()), len(rows[0]) - 1)
    for number, row in zip(lines, rows, strict=True):
        if len(row) != len(names) + 1:
            raise ValueError(
                f"line {number} has {len(row) - 1} cells for the {len(names)} names of its header; "
                "mend it, or take one profile with --rows and --at-time"
            )
    stated = _UNITS.search(text, 0, _LEADING_BYTES)
    units = {"Depth": stated[1], "Time": stated[2]} if stated else {}
    heads = [(name, units.get(name, ""), Kind.NUMBER) for name in (*names, "Time")]
    table = table_of_rows(heads, rows, lines, "HYDRUS profiles")
    table.of_profiles = True
    return table
