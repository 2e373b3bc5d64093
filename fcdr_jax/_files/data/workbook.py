"""Read a sheet of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ..._model.checks import suggestion
from .cells import UNCOMPUTED
from .header import SEPARATOR
from .layout import Grid, NoTableError, find_table
from .names import key
from .table import Table, check_size, check_unpacked, listing, rivals

_FORMULA_WITHOUT_RESULT = re.compile(rb"(?:</f>|<f [^<>]*/>)(?:<v ?/>|<v></v>)?</c>")


def _spell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # 1.234 as 1234e-3: exact, and the same whichever decimal mark the text cells use.
        digits, _, exponent = repr(value).partition("e")
        whole, _, fraction = digits.partition(".")
        return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return " ".join(str(value).split())


def _open(content: bytes, results: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record a wrong extent
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        check_size(count)
        yield row


def _grid(sheet: Any, formulas: Any) -> Grid:
    rows: Iterator[Any] = _rows(sheet)
    if formulas is not None:
        rows = (
            [UNCOMPUTED if v is None and f is not None else v for v, f in zip(*pair, strict=True)]
            for pair in zip(rows, _rows(formulas[sheet.title]), strict=True)
        )
    records = [SEPARATOR.join(map(_spell, row)).rstrip(SEPARATOR) for row in rows]
    return Grid(records or [""], f"xlsx sheet '{sheet.title}'", "row")


def _chosen(titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if named := [title for title in titles if key(title) == key(str(sheet))]:
        return named
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return [titles[int(sheet) - 1]]
    raise ValueError(f"--sheet: no sheet {sheet!r}; {suggestion(str(sheet), titles)}")


def _grids(content: bytes, sheet: str | int | None) -> dict[str, Grid]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        # An empty text result is saved like a missing one, but in a cell of type "str".
        uncomputed = any(
            b't="str"' not in xml[xml.rfind(b"<c ", 0, match.start()) : match.start()]
            for xml in map(archive.read, sheets)
            for match in _FORMULA_WITHOUT_RESULT.finditer(xml)
        )
    book = _open(content, results=True)
    formulas = _open(content, results=False) if uncomputed else None
    titles = _chosen([each.title for each in book.worksheets], sheet)
    return {title: _grid(book[title], formulas) for title in titles}


def read_workbook(content: bytes, sheet: str | int | None, span: tuple[int, int] | None) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            grids = _grids(content, sheet)
    except (ValueError, MemoryError):
        raise
    except Exception:  # openpyxl passes on whatever the zip and XML readers raise
        raise ValueError("not a readable xlsx workbook; save it again as xlsx or CSV") from None
    tables = {}
    for title, grid in grids.items():
        try:
            tables[title] = find_table(grid, span)
        except ValueError as error:
            if len(grids) == 1:
                raise
            if not isinstance(error, NoTableError):
                raise ValueError(f"--sheet '{title}' has {error}") from None
    titles = [list(tables)[i] for i in rivals([len(table.lines) for table in tables.values()])]
    if not titles:
        raise ValueError("no sheet has rows with both a time and a value")
    if len(titles) > 1:
        raise ValueError(f"several sheets hold tables ({listing(titles)}); choose one with --sheet")
    return tables[titles[0]]
