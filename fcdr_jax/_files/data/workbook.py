"""Read a sheet of an xlsx, xls or ods workbook."""

import io
import re
import zipfile

from ..._model.checks import suggestion
from .cells import UNCOMPUTED, spell
from .header import SEPARATOR
from .layout import Grid, NoTableError, find_table
from .names import key
from .table import Table, check_size, check_unpacked, listing, rivals

ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# An empty text result is saved like a missing one, but in a cell of type "str".
_FORMULA_WITHOUT_RESULT = re.compile(
    rb'<c (?![^>]*t="str")[^>]*?(r="\w+")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_MARKED_CELL = rb'<c \1 t="inlineStr"><is><t>%b</t></is></c>' % UNCOMPUTED.encode()
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>/]*>')
_BYTES_PER_CELL = 32


def _check_extent(xml: bytes) -> None:
    """Calamine allots every cell up to the farthest, and ends the process if that fails."""
    rows, columns = 0, set()
    for match in _FILLED_CELL.finditer(xml):
        columns.add(match[1])
        rows = max(rows, int(match[2]))
    last = max(columns, key=lambda letters: (len(letters), letters), default=b"")
    width = sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(last)))
    check_unpacked(
        rows * width * _BYTES_PER_CELL, f"clear the cells out to {last.decode()}{rows} or save CSV"
    )


def _checked_archive(content: bytes) -> io.BytesIO:
    """Copy a zipped workbook, marking the formulas that calamine would take for empty cells."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(result, "w") as copy:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            member = archive.read(name)
            if name.startswith("xl/worksheets/"):
                _check_extent(member)
                member = _FORMULA_WITHOUT_RESULT.sub(_MARKED_CELL, member)
            copy.writestr(name, member)
    result.seek(0)
    return result


def _chosen(titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if named := [title for title in titles if key(title) == key(str(sheet))]:
        return named
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return [titles[int(sheet) - 1]]
    raise ValueError(f"--sheet: no sheet {sheet!r}; {suggestion(str(sheet), titles)}")


def _grids(content: bytes, sheet: str | int | None) -> dict[str, Grid]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    file = _checked_archive(content) if content.startswith(ZIP) else io.BytesIO(content)
    book = CalamineWorkbook.from_filelike(file)
    titles = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    grids = {}
    for title in _chosen(titles, sheet):
        rows = book.get_sheet_by_name(title, load_merged_cells=False).to_python(
            skip_empty_area=False
        )
        check_size(len(rows))
        records = [SEPARATOR.join(map(spell, row)).rstrip(SEPARATOR) for row in rows]
        grids[title] = Grid(records or [""], f"sheet '{title}'", "row")
    return grids


def read_workbook(
    content: bytes, sheet: str | int | None, span: tuple[int, int] | None, least: int
) -> Table:
    try:
        grids = _grids(content, sheet)
    except (ValueError, MemoryError, ImportError, Warning, KeyboardInterrupt, SystemExit):
        raise  # these say more than that the file is unreadable
    except BaseException:  # a panic in calamine's Rust is no Exception
        raise ValueError(
            "not a readable xlsx, xls or ods workbook; save it again without a password, or as CSV"
        ) from None
    tables = {}
    for title, grid in grids.items():
        try:
            tables[title] = find_table(grid, span, least)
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
