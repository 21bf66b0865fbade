"""Parses the participants table into text cells, from TSV, CSV, Excel or SPSS."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from gadray.cohort.names import caseless, tidy
from gadray.cohort.tables.decoding import decode
from gadray.cohort.tables.spss import read_spss
from gadray.cohort.tables.workbook import read_old_sheets, read_sheets
from gadray.errors import InputError, suggest
from gadray.job.schema import Data
from gadray.printing import first_few

MAX_TABLE_BYTES = 50_000_000
_MAX_ROWS = 200_000
_MAX_COLUMNS = 5_000
_TITLE_ROWS = 100
_DELIMITERS = "\t;,|"


class NoIdColumnError(InputError):
    """A table has no column of the name that was looked for in its header."""

    titles: Sequence[str] = ()
    """The cells of the row that seems to be the header."""


@dataclass(frozen=True)
class Row:
    number: int
    """The row number that a spreadsheet shows: from 1, counting the title, the header and empty rows."""
    cells: tuple[str, ...]
    places: Mapping[int, str] = field(default_factory=dict, compare=False)
    """The file and row of each cell that was taken from another row or table, by column."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def with_cell(self, column: int, text: str, place: str | None = None) -> Row:
        """Return a copy with one cell replaced, and with the place that it was taken from."""
        cells = tuple(text if at == column else self.cell(at) for at in range(max(len(self.cells), column + 1)))
        return Row(self.number, cells, {**self.places, column: place} if place else self.places)


@dataclass(frozen=True)
class Table:
    name: str
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    decimal_comma: bool = False
    """Whether the table is separated by semicolons and has numbers written as 12,5."""
    notes: tuple[str, ...] = ()
    codes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each SPSS variable that is shown by its value labels, the stored value of each label."""

    def place(self, row: Row, column: int) -> str:
        """Return the file and row in which the user wrote a cell."""
        return row.places.get(column, f"{self.name}, row {row.number}")

    def code(self, row: Row, column: int) -> str:
        """Return a cell as it is stored: the value behind an SPSS value label, or else the cell itself."""
        return self.codes.get(self.header[column], {}).get(row.cell(column), row.cell(column))

    def label(self, column: int, value: str) -> str:
        """Return the SPSS value label of a stored value, or else the value itself."""
        codes = self.codes.get(self.header[column], {})
        return value if value in codes else next((label for label, code in codes.items() if code == value), value)

    def find(self, name: str) -> int | None:
        """Return a column's position, or None. The exact name is tried first, then any case and spacing."""
        found = [index for index, title in enumerate(self.header) if title == name]
        found = found or [index for index, title in enumerate(self.header) if title_key(title) == title_key(name)]
        if any(row.cell(other) != row.cell(found[0]) for other in found[1:] for row in self.rows):
            raise InputError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both called '{name}', "
                "and they differ. Rename one."
            )
        return found[0] if found else None

    def column(self, name: str, job_key: str) -> int:
        """Return the position of a column that the job names under `job_key`. Raise InputError if it is absent."""
        index = self.find(name)
        if index is None:
            raise InputError(
                f"{self.name}: has no column '{name}' ({job_key}). {suggest(name, filter(None, self.header))}"
            )
        return index


def read_table(content: bytes, name: str, data: Data) -> Table:
    """Parse a table. Its content decides the format, since exports are often saved under another extension."""
    if len(content) > MAX_TABLE_BYTES:
        raise InputError(f"{name}: is over {MAX_TABLE_BYTES:,} bytes, too large for a table. Check data.table.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return _from_workbook(read_old_sheets(content, name), name, data.id_column)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(read_sheets(content, name, _MAX_ROWS), name, data.id_column)
    if content.startswith((b"$FL2", b"$FL3")):
        return _from_spss(content, name, data)
    text, note = decode(content, name, data.encoding)
    if "\0" in text:
        raise InputError(f"{name}: is not a text table. Save it as TSV, CSV, xlsx or SPSS's .sav.")
    return _from_text(text.rstrip("\x1a"), name, data.id_column, [note] if note else [])


def _from_spss(content: bytes, name: str, data: Data) -> Table:
    titles, lines, codes = read_spss(content, name, data.encoding, _MAX_ROWS, _MAX_COLUMNS)
    header = Row(0, tuple(titles))
    if not _header([header], data.id_column):
        raise _no_id_column(name, data.id_column, [header])
    return Table(name, header.cells, tuple(_collect(enumerate(lines, 1), name)), codes=codes)


def _from_workbook(book: dict[str, list[list[str]]], name: str, id_column: str) -> Table:
    sheets = {title: _collect(enumerate(lines, 1), name) for title, lines in book.items()}
    headers = {title: header for title, rows in sheets.items() if (header := _header(rows, id_column))}
    if not headers:
        raise _no_id_column(name, id_column, [row for rows in sheets.values() for row in rows[:_TITLE_ROWS]])
    title, *others = headers
    notes = [f"{name}: the sheet '{title}' was read, and not {first_few(map(repr, others))}."] if others else []
    header = headers[title]
    return Table(name, header.cells, _body(sheets[title], header), notes=tuple(notes))


def _from_text(text: str, name: str, id_column: str, notes: list[str]) -> Table:
    lines = _lines(text)
    if sum(1 for line in lines if line.strip(f" {_DELIMITERS}")) > _MAX_ROWS:
        raise InputError(f"{name}: has over {_MAX_ROWS:,} rows. Check data.table.")
    tops = {delimiter: _header_candidates(lines, delimiter) for delimiter in _DELIMITERS}
    headers = {delimiter: header for delimiter, top in tops.items() if (header := _header(top, id_column))}
    if not headers:
        raise _no_id_column(name, id_column, [row for top in tops.values() for row in top])
    delimiter = max(headers, key=lambda candidate: len(headers[candidate].cells))
    first = headers[delimiter].number
    lines = lines[first - 1 :]
    try:
        header, *others = _collect(_split(lines, first, delimiter, name), name)
    except InputError:
        if delimiter != "\t" or any(line.startswith('"') for line in lines):
            raise
        # BIDS tables are never quoted, so a quotation mark in a remark is only a character.
        header, *others = _collect(enumerate((line.split("\t") for line in lines), first), name)
    rows = _body(others, header)
    _check_widths(rows, header, delimiter, name)
    if short := [row.number for row in rows if len(row.cells) < len(header.cells) and header.cells[-1]]:
        notes.append(f"{name}: rows with too few cells ({first_few(short)}) were taken to end in empty ones.")
    decimal_comma = delimiter == ";" and any(re.fullmatch(r"-?\d+,\d+", cell) for row in rows for cell in row.cells)
    return Table(name, header.cells, rows, decimal_comma, tuple(notes))


def _lines(text: str) -> list[str]:
    return re.split(r"\r\n|\r|\n", text)


def _header_candidates(lines: list[str], delimiter: str) -> list[Row]:
    """Return the first lines as rows. Each is parsed alone, so that a stray quote in a title cannot hide the header."""
    rows = []
    for index, line in enumerate(lines[:_TITLE_ROWS]):
        # A heading that is wrapped in its cell runs over a few lines.
        rest = (f"{other}\n" for other in lines[index : index + 10])
        with contextlib.suppress(csv.Error):  # A cell over the csv module's limit: this is no header.
            cells = next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True)) if line else []
            rows.append(Row(index + 1, tuple(map(tidy, cells[:_MAX_COLUMNS]))))
    return rows


def _split(lines: list[str], first: int, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    trimmed = (re.sub(rf'"[ \xa0]+(?=[{delimiter}]|$)', '"', line) + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = first
    try:
        for cells in reader:
            if _swallows_rows(cells, delimiter):
                raise csv.Error
            yield number, cells
            number = first + reader.line_num
    except csv.Error:
        raise InputError(
            f"{name}, row {number}: a quotation mark is not closed, or a cell runs over other rows. "
            "Remove the mark, or save the table as xlsx."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Return whether two stray quotation marks in one column made a single cell of the rows between them."""
    return len(cells) > 1 and any(
        lines[0].count(delimiter) >= len(cells) - 1 - index and lines[-1].count(delimiter) >= index
        for index, cell in enumerate(cells)
        if "\n" in cell and (lines := _lines(cell))
    )


def _collect(lines: Iterable[tuple[int, list[str]]], name: str) -> list[Row]:
    rows = []
    for number, cells in lines:
        if any(map(str.strip, cells[_MAX_COLUMNS:])):
            raise InputError(f"{name}, row {number}: has over {_MAX_COLUMNS:,} columns. Keep those you need.")
        if any(cells) and any(tidied := tuple(map(tidy, cells[:_MAX_COLUMNS]))):
            rows.append(Row(number, tidied))
    return rows


@lru_cache(maxsize=_MAX_COLUMNS)
def title_key(title: str) -> str:
    """Return a key that is equal for a column's name in any case, with spaces or underscores."""
    return re.sub(r"[ _]+", "_", caseless(title))


def _header(rows: list[Row], id_column: str) -> Row | None:
    """Return the first row that names the id column. Any rows above it are a title."""
    return next((row for row in rows[:_TITLE_ROWS] if title_key(id_column) in map(title_key, row.cells)), None)


def _body(rows: list[Row], header: Row) -> tuple[Row, ...]:
    """Return the rows below the header, without the repeated headers of concatenated tables."""
    return tuple(row for row in rows if row.number > header.number and row.cells != header.cells)


def _check_widths(rows: tuple[Row, ...], header: Row, delimiter: str, name: str) -> None:
    width = len(header.cells)
    ragged = len({len(row.cells) for row in rows}) > 1
    for row in rows:
        # An unquoted 12,5 pushes the other cells along, even when the one that falls off the end is empty.
        if any(row.cells[width:]) or (delimiter == "," and ragged and len(row.cells) > width):
            raise InputError(
                f"{name}, row {row.number}: has {len(row.cells)} cells, but the header has {width}. "
                f"Put quotation marks around a value that holds {delimiter!r}, or give every column a name."
            )


def _no_id_column(name: str, id_column: str, rows: list[Row]) -> InputError:
    filled = [[cell[:40] for cell in row.cells if cell] for row in rows]
    widest = max(map(len, filled), default=0)
    if not widest:
        return InputError(f"{name}: is empty. It needs a column {id_column}, and a row for each subject.")
    # The first wide row is the header. The widest may be a participant's, when a column has no name.
    titles = next(cells for cells in filled if len(cells) > widest / 2)[:30]
    fix = "Set data.id_column to the column that names the subjects."
    if len(titles) == 1:
        fix += " Columns are separated by tabs, commas or semicolons."
    error = NoIdColumnError(f"{name}: has no column '{id_column}'. {fix} {suggest(id_column, titles)}")
    error.titles = titles
    return error
