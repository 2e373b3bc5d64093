"""Read the .mon file of a Van Essen Diver: sections of settings, and [Data] with no header.

Solinst's older .lev files have the same form.
"""

import re

import numpy as np

from .cells import Kind, kind_of
from .table import Table, check_size, table_of_rows

_DATA = re.compile(r"^ *\[Data\] *$", re.IGNORECASE | re.MULTILINE)
_CHANNEL = re.compile(
    r"^ *\[Channel (\d+)(?: from data header)?\] *$", re.IGNORECASE | re.MULTILINE
)


def is_mon(text: str) -> bool:
    channel = _CHANNEL.search(text, 0, 2**14)
    return bool(channel and _DATA.search(text, channel.end()))


def _channels(lines: list[str]) -> list[tuple[str, str, Kind]]:
    """The logger's settings come first, and those of the data's own header override them."""
    sections: dict[int, dict[str, str]] = {}
    settings: dict[str, str] = {}
    for line in lines:
        if line.lstrip().startswith("["):
            channel = _CHANNEL.match(line)
            settings = sections.setdefault(int(channel[1]), {}) if channel else {}
        name, _, value = line.partition("=")
        settings[name.strip().lower()] = value.strip()
    return [
        (
            re.sub(r"^\d+: *", "", settings.get("identification", "")),
            settings.get("unit") or " ".join(settings.get("range", "").split()[1:]),
            Kind.NUMBER,
        )
        for _, settings in sorted(sections.items())
    ]


def read_mon(text: str) -> Table:
    check_size(text.count("\n"))
    lines = text.split("\n")
    start = next(i for i, line in enumerate(lines) if _DATA.match(line))
    heads = [("Date", "", Kind.DATE), ("Time", "", Kind.CLOCK_TIME), *_channels(lines[:start])]
    rows = {n: line.split() for n, line in enumerate(lines[start + 1 :], start + 2) if line.strip()}
    counts = [int(cells[0]) for cells in list(rows.values())[:1] if "".join(cells).isdecimal()]
    rows = {n: cells for n, cells in rows.items() if kind_of(cells[0]) is Kind.DATE}
    # An empty cell leaves no trace between spaces, so the cells after it would shift.
    whole = {n: cells for n, cells in rows.items() if len(cells) == len(heads)}
    if not whole:
        raise ValueError(
            f"no row under [Data] has a date, a time and the {len(heads) - 2} channels of the "
            "header; give --delimiter to read the file as plain text"
        )
    table = table_of_rows(heads, list(whole.values()), list(whole), "Diver .mon")
    ragged = np.array(sorted(rows.keys() - whole.keys()))
    table.note_lines("skipped", ragged, "with too few or too many cells")
    if counts and counts[0] != len(rows):
        table.notes.append(f"the file announces {counts[0]} rows, and holds {len(rows)}")
    return table
