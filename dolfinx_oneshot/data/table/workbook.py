"""One sheet of a workbook as a grid."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from ...errors import InputError
from .cells import is_number
from .grid import SEARCHED_ROWS, Grid, Row, StoredNumber

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 50_000_000
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXTENT = re.compile(rb'dimension ref="(?:\w+:)?([A-Z]{1,3})(\d+)"')


def is_workbook(data: bytes) -> bool:
    """Return whether a file starts as workbooks do, whatever its suffix."""
    return data.startswith((_ZIP, _OLE))


def workbook_grid(data: bytes, name: str, sheet: str | int | None) -> Grid:
    """Return the grid of the chosen sheet, or of the only visible one with data."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if data.startswith(_ZIP):
            _check_size(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is None:
            titles = [
                entry.name
                for entry in book.sheets_metadata
                if entry.visible == SheetVisibleEnum.Visible
                and entry.typ == SheetTypeEnum.WorkSheet
            ]
        else:
            titles = [_title(book.sheet_names, sheet, name)]
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
        if len(titles) > 1:
            titles = [title for title in titles if _has_data(sheets[title])]
        if len(titles) != 1:
            raise InputError(
                f"{name}: {'several sheets hold' if titles else 'no visible sheet holds'} data. "
                f"Pass sheet= with one of {titles or book.sheet_names}."
            )
        content = sheets[titles[0]].to_python(skip_empty_area=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{name}: cannot be read as a workbook ({error}). If it is an archive, unpack it; if "
            "it is damaged or has a password, save it again as plain .xlsx or CSV."
        ) from error

    def rows(_: str) -> Iterator[Row]:
        return enumerate((list(map(_text, row)) for row in content), 1)

    return Grid(f"{name}, sheet {titles[0]!r}", "row", ("",), rows)


def _check_size(data: bytes, name: str) -> None:
    """Refuse a zipped workbook that is too large, from its directory and sheet headings."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name}: the workbook unpacks to {size / 1e6:.0f} MB, and the limit is "
                f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB. Save the sheet with the data as CSV."
            )
        for member in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                continue
            with archive.open(member) as stream:
                extent = _EXTENT.search(stream.read(4096))
            if extent is None:
                continue
            # A sheet is loaded as a dense array, so one stray cell can ask for all the memory.
            width = sum((letter - 64) * 26**i for i, letter in enumerate(extent[1][::-1]))
            if width * int(extent[2]) > MAX_CELLS:
                raise InputError(
                    f"{name}: a sheet reaches to cell {(extent[1] + extent[2]).decode()}, and the "
                    f"limit is {MAX_CELLS:,} cells. Delete the rows and columns beyond the table, "
                    "or save it as CSV."
                )


def _title(titles: list[str], sheet: str | int, name: str) -> str:
    """Return the title of the sheet that the user asked for."""
    for index, title in enumerate(titles):
        if sheet == index or (isinstance(sheet, str) and sheet.casefold() == title.casefold()):
            return title
    raise InputError(f"{name}: there is no sheet {sheet!r}. Pass sheet= with one of {titles}.")


def _has_data(sheet: Any) -> bool:
    """Return whether a sheet has a row with two numbers, which a page of notes has not."""
    rows = sheet.to_python(nrows=SEARCHED_ROWS)
    return any(sum(is_number(_text(cell)) for cell in row) >= 2 for row in rows)


def _text(cell: object) -> str:
    """Return a cell as text, from which a number reads back exactly."""
    if isinstance(cell, float):
        return StoredNumber(repr(cell).removesuffix(".0"))
    return str(cell)
