"""Split text into cells at tabs, semicolons, bars, commas or spaces."""

import contextlib
import csv
import itertools
import re
from collections import Counter

from .cells import Kind, kind_of, reading_columns
from .header import SEPARATOR
from .layout import Grid, kinds_in
from .numbers import DECIMALS
from .table import check_size

DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: [AP]M\b)?)', re.IGNORECASE)
_SAMPLE_LINES = 500
_SAMPLE_WIDTH = 2000


def _split_spaced(line: str) -> list[str]:
    if '"' in line or "M" in line or "m" in line:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    return line.split()


def _split_quoted(line: str, delimiter: str) -> list[str]:
    if '"' in line.split(delimiter):  # a ditto mark opens no quotation
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _records(lines: list[str], delimiter: str) -> list[str]:
    if delimiter == " ":
        return [SEPARATOR.join(_split_spaced(line)) for line in lines]
    if not any('"' in line for line in lines):
        return [line.replace(delimiter, SEPARATOR) for line in lines]
    records: list[str] = []
    width = _usual_width(lines, delimiter)
    while len(records) < len(lines):
        rest = (lines[i] + "\n" for i in range(len(records), len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        start = len(records)
        try:
            for cells in reader:
                taken = lines[len(records) : start + reader.line_num]
                if len(taken) > 1 and _swallows_rows(taken, delimiter, width):
                    raise csv.Error
                records.append(SEPARATOR.join(cells).replace("\n", " "))
                records.extend([""] * (len(taken) - 1))  # keeps the numbering of the lines
        except csv.Error:  # a stray quote spoils only its own line
            records.append(SEPARATOR.join(_split_quoted(lines[len(records)], delimiter)))
    return records


def _usual_width(lines: list[str], delimiter: str) -> int:
    top = (line + "\n" for line in lines[:_SAMPLE_LINES])
    widths: Counter[int] = Counter()
    with contextlib.suppress(csv.Error):  # a stray quote may open a cell that is too long
        for cells in csv.reader(top, delimiter=delimiter, skipinitialspace=True):
            widths[len(cells)] += len(reading_columns(list(map(kind_of, cells)))) > 1
    return max(widths, key=widths.__getitem__, default=0)


def _swallows_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether a quoted cell of several lines is really two stray quotes with rows between them.

    A row has the usual `width`, while the lines of a true cell share it between them.
    """
    rows = (kinds_in(line.replace(delimiter, SEPARATOR)) for line in lines)
    return sum(len(kinds) >= width and len(reading_columns(kinds)) > 1 for kinds in rows) > 1


def _detect(lines: list[str], least: int) -> str:
    filled = list(filter(None, lines))
    sample = [line[:_SAMPLE_WIDTH] for line in filled[:: len(filled) // _SAMPLE_LINES + 1]]
    agreeing, lone, broken = {}, {}, {}
    # A name like "Cl 10 cm" is no broken number, so only rows of readings can show one.
    is_row = [bool(reading_columns(kinds_in(_records([line], ",")[0]))) for line in sample]
    for name, delimiter in DELIMITERS.items():
        records = [_records([line], delimiter)[0] for line in sample]
        layouts = Counter(reading_columns(kinds_in(record)) for record in records)
        agreeing[name] = sum(count for layout, count in layouts.items() if len(layout) > 1)
        lone[name] = sum(count for layout, count in layouts.items() if len(layout) == 1)
        cells = SEPARATOR.join(itertools.compress(records, is_row)).split(SEPARATOR)
        broken[name] = sum(kind_of(c) is Kind.WORD and any(map(str.isdigit, c)) for c in cells)
        if name == "comma":  # "1,5 2" also splits at its comma, into 1 and a number with a space
            broken[name] += sum(bool(re.fullmatch(r"\d+\s+\d+", c.strip())) for c in cells)
    if least == 1 and 2 * max(agreeing.values()) < max(lone.values()):
        agreeing = lone
    plausible = [name for name in DELIMITERS if 2 * agreeing[name] >= max(agreeing.values())]
    if plausible == ["comma", "space"]:
        return min(plausible, key=broken.__getitem__)
    return plausible[0]


def _lone_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return that of a record with no times, where 0,5 may be one reading or two."""
    name, with_commas = _detect(lines, 1), (line for line in lines if "," in line)
    if name != "comma" or not all(re.fullmatch(r"\s*-?\d+,\d+\s*", line) for line in with_commas):
        return name
    if decimal is None:
        raise ValueError("the commas may be decimal marks; give --decimal comma or --decimal point")
    return "semicolon" if DECIMALS[decimal] == "," else name


def split_text(
    text: str, encoding: str, delimiter: str | None, decimal: str | None, least: int
) -> Grid:
    """`least` is as in `find_table`."""
    if not text or text.isspace():
        raise ValueError("the file is empty")
    check_size(text.count("\n"))
    lines = text.replace(SEPARATOR, " ").split("\n")
    try:
        name = delimiter or (
            _detect(lines, least) if least > 1 else _lone_delimiter(lines, decimal)
        )
        records = _records(lines, DELIMITERS[name])
    except csv.Error as error:
        raise ValueError(f"not a table of text: {error}") from None
    source = f"{name}-separated text, {encoding.removesuffix('-sig')}"
    return Grid(records, source, "line", DELIMITERS[name], lines if name == "space" else ())
