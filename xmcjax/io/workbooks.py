"""The rows of one sheet of a workbook, with cells as a CSV file would spell them."""

import datetime
import functools
import io
import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

from xmcjax.io.cells import MAX_BYTES, Row, fold, listing
from xmcjax.io.dates import is_date
from xmcjax.io.numbers import is_number

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAX_UNPACKED = 5 * MAX_BYTES  # the same table takes several times the room as XML
_MAX_CELLS = 20_000_000  # in the rectangle from A1 to the last cell in use, which is read whole


def is_workbook(raw: bytes) -> bool:
    """By its first bytes, so that the ending of its name does not matter."""
    return raw.startswith((_ZIP, _OLD_EXCEL))


def read_sheet(raw: bytes, sheet: str | int | None, wanted: Sequence[str]) -> list[Row]:
    """The rows that are not blank. Without `sheet`, one alone must hold a table with `wanted`."""
    import python_calamine as calamine

    try:
        if raw.startswith(_ZIP):
            _check_size(raw)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None:
            return _rows(book, raw, _find(book.sheet_names, sheet))
        shown = (
            s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible
        )
        sheets = {name: _rows(book, raw, name) for name in shown}
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"it is an archive, or a workbook that is damaged or has a password ({error}). Unpack "
            "it, or save the table again as .xlsx or CSV."
        ) from None
    tables = {name: rows for name, rows in sheets.items() if _holds_numbers(rows)}
    named = {name: rows for name, rows in tables.items() if _holds_names(rows, wanted)}
    if len(tables := named or tables or sheets) != 1:
        raise ValueError(f"it has several sheets. Set sheet= to one of {listing(list(tables))}.")
    return next(iter(tables.values()))


def _check_size(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
            raise ValueError(
                f"it unpacks to more than {_MAX_UNPACKED / 1e6:g} MB. Keep only the sheet, rows "
                "and columns that you need."
            )


def _find(names: list[str], sheet: str | int) -> str:
    """By name, in any case, or by position from 0."""
    found = [name for name in names if fold(name) == fold(str(sheet))]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        found = [names[sheet]]
    if not found:
        raise ValueError(f"it has no sheet {sheet!r}. Set sheet= to one of {listing(names)}.")
    return found[0]


def _rows(book: Any, raw: bytes, name: str) -> list[Row]:
    table = [[_spell(c) if c != "" else c for c in cells] for cells in _cells(book, name)]
    for row, column, text in _error_cells(raw, name):
        if row < len(table) and column < len(table[row]):
            table[row][column] = text
    # A table need not start in the first column.
    margin = min((next(j for j, c in enumerate(row) if c) for row in table if any(row)), default=0)
    return [Row(line, _trimmed(row[margin:])) for line, row in enumerate(table, 1) if any(row)]


def _cells(book: Any, name: str) -> list[list]:
    """The values of a sheet, unless a stray cell far from the table makes it too large."""
    import python_calamine as calamine

    try:
        sheet = book.get_sheet_by_name(name)
        size = math.prod(last + 1 for last in sheet.end or ())
    except calamine.CalamineError as error:
        if not (requested := re.search(r"(\d+) cells requested", str(error))):
            raise
        size = int(requested[1])
    if size > _MAX_CELLS:
        raise ValueError(
            f"sheet {name!r} spans {size:,} cells, above the limit of {_MAX_CELLS:,}. A stray "
            "cell far from the table is the usual cause: go to the last cell with Ctrl+End and "
            "delete it, or choose another sheet with sheet=."
        )
    return sheet.to_python(False)


def _error_cells(raw: bytes, name: str) -> Iterator[tuple[int, int, str]]:
    """The places and texts of cells such as #DIV/0! in .xlsx, which calamine leaves empty."""
    if not raw.startswith(_ZIP):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        parts = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
        book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
        sheet = next(s for s in book.iterfind(".//{*}sheet") if s.get("name") == name)
        own = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(link.get("Target", "") for link in links if link.get("Id") == own)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for cell in (
        ElementTree.fromstring(content).iterfind(".//{*}c[@t='e']") if b't="e"' in content else ()
    ):
        if place := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", "")):
            column = functools.reduce(lambda n, letter: 26 * n + ord(letter) - 64, place[1], 0)
            yield int(place[2]) - 1, column - 1, cell.findtext("{*}v", "#ERROR")


def _trimmed(cells: list[str]) -> list[str]:
    """A lone cell stays alone, as a title or a note does in a text file."""
    return cells if any(cells[1:]) or is_number(cells[0]) or is_date(cells[0]) else cells[:1]


def _spell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).strip()


def _holds_numbers(rows: list[Row]) -> bool:
    return sum(any(map(is_number, row.cells)) for row in rows[:200]) > 1


def _holds_names(rows: list[Row], wanted: Sequence[str]) -> bool:
    cells = {fold(cell) for row in rows[:200] for cell in row.cells}
    return all(fold(name) in cells for name in wanted)
