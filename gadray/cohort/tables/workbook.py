"""Reads the cells of an Excel workbook as text: xlsx with openpyxl, and xls with xlrd."""

import io
import re
import warnings
import zipfile
from typing import Any

from gadray.errors import InputError

_MAX_UNPACKED_BYTES = 200_000_000
_MAX_CELLS = 20_000_000


def read_sheets(content: bytes, name: str, max_rows: int) -> dict[str, list[list[str]]]:
    """Return the rows of each visible sheet. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError(f"{name}: unpacks to over {_MAX_UNPACKED_BYTES:,} bytes. Save the one sheet alone.")
            warnings.simplefilter("ignore")  # About styles and validation rules, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            sheets = {}
            for sheet in book.worksheets:
                if sheet.sheet_state == "visible":
                    sheets[sheet.title] = rows = _rows(sheet, name, max_rows)
                    # openpyxl's read-only mode does not report merged cells, so read them from the XML.
                    _fill_down(rows, _merged_ranges(archive.read(sheet._worksheet_path)))
            return sheets
    except InputError, MemoryError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(f"{name}: is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV.") from error


def read_old_sheets(content: bytes, name: str) -> dict[str, list[list[str]]]:
    """Return the rows of each visible sheet of an xls workbook, as `read_sheets` does for xlsx."""
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
        sheets = {}
        for sheet in (sheet for sheet in book.sheets() if sheet.visibility == 0):
            sheets[sheet.name] = rows = [[_old_text(book, cell) for cell in line] for line in sheet.get_rows()]
            _fill_down(
                rows, [(left, top + 1, end) for top, end, left, right in sheet.merged_cells if right == left + 1]
            )
        return sheets
    except MemoryError:
        raise
    except Exception as error:  # xlrd reports damage with its own errors and with Python's.
        raise InputError(
            f"{name}: is a damaged old .xls workbook, or has a password. Save it as plain .xlsx or CSV."
        ) from error


def _old_text(book: Any, cell: Any) -> str:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return str(xlrd.error_text_from_code[cell.value])
    if cell.ctype == xlrd.XL_CELL_DATE:
        return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
    style = book.format_map.get(book.xf_list[cell.xf_index].format_key) if cell.ctype == xlrd.XL_CELL_NUMBER else None
    return _text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, style and style.format_str)


def _rows(sheet: Any, name: str, max_rows: int) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs state a size that is too small, and rows would be lost.
    rows: list[list[str]] = []
    cells = 0
    for line in sheet.iter_rows():
        cells += len(line) + 1
        rows.append([_text(cell.value, cell.number_format) for cell in line])
        if cells > _MAX_CELLS or (len(rows) > max_rows and any(rows[-1])):
            raise InputError(
                f"{name}: the sheet '{sheet.title}' has over {max_rows:,} rows or {_MAX_CELLS:,} cells. "
                "Copy the participants to a new workbook."
            )
    return rows


def _text(value: Any, number_format: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return str(value)
    # Excel keeps 15 digits, and shows the id 7 as 007 through a format.
    padded = re.fullmatch("0{2,20}", number_format or "") and value == int(value)
    return f"{value:.15g}".zfill(len(number_format or "") if padded else 0)


def _merged_ranges(sheet_xml: bytes) -> list[tuple[int, int, int]]:
    from openpyxl.utils import column_index_from_string

    ranges = re.findall(rb'mergeCell ref="([A-Z]+)([0-9]+):\1([0-9]+)"', sheet_xml)
    return [(column_index_from_string(letters.decode()) - 1, int(first), int(last)) for letters, first, last in ranges]


def _fill_down(rows: list[list[str]], ranges: list[tuple[int, int, int]]) -> None:
    """Copy each vertically merged cell, such as one diagnosis beside ten subjects, into all of its rows.

    A range is a column from 0, and its first and last row from 1.
    """
    filled: dict[int, int] = {}
    for column, first, last in sorted(ranges):
        if filled.get(column, 0) < first <= len(rows) and column < len(rows[first - 1]):
            filled[column] = last
            for row in filter(any, rows[first:last]):
                row.extend([""] * (column + 1 - len(row)))
                row[column] = rows[first - 1][column]
