"""Numbers in a text file, with whichever delimiter, decimal mark, encoding and heading."""

import contextlib
import csv
import itertools
import re
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.formats.contents import check_loadable
from gadray.io.formats.file_access import UTF16_MARKS

_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_MISSING = ("", "na", "n/a")
_DELIMITERS = (";", "\t", "|", None, ",")  # None is any white space. A comma may be the decimal mark.
_MAX_HEADING_LINES = 200
_CELLS_JUDGED = 50
_BLOCK_CELLS = 2**18
_BLOCK_CHARACTERS = 2**20
_BLANK = " \n\x1a"  # Not the tab: a line of tabs is a row of missing values, and keeps the later ones in place.


@dataclass(frozen=True)
class TextTable:
    """Where the numbers of a text file are and how they are written. They are parsed on demand."""

    path: str
    first_line: int
    """Of the numbers, counted from 1."""
    delimiter: str | None
    label_columns: int
    shape: tuple[int, int]
    headings: tuple[tuple[str, ...], ...] = ()
    """The cells of the lines above the numbers."""
    row_labels: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()

    def columns(self, indices: Sequence[int], length: int) -> NDArray[np.float64]:
        """Return the first `length` rows of some columns, as a (column, row) array."""
        values = np.empty((len(indices), length))
        step = max(1, _BLOCK_CELLS // self.shape[1])
        with contextlib.closing(_lines(self.path, self.first_line)) as lines:
            for first in range(0, length, step):
                count = min(step, length - first)
                values[:, first : first + count] = self._parse(list(itertools.islice(lines, count)), indices).T
        return values

    def rows(self, indices: Sequence[int], length: int) -> NDArray[np.float64]:
        """Return the first `length` columns of some rows, as a (row, column) array."""
        values = np.empty((len(indices), length))
        for row, line in enumerate(_lines(self.path, self.first_line)):
            if row in indices:
                values[np.equal(indices, row)] = self._parse([line], range(length))
        return values

    def _parse(self, lines: list[tuple[int, str]], indices: Sequence[int]) -> NDArray[np.float64]:
        width = self.label_columns + self.shape[1]
        if all(self._is_plain(line, width) for _, line in lines):
            plain = [line if self.delimiter == "," else line.replace(",", ".") for _, line in lines]
            columns = [index + self.label_columns for index in indices]
            # The slow way below understands more, and can say where a fault is.
            with contextlib.suppress(ValueError):
                return np.loadtxt(plain, delimiter=self.delimiter, comments=None, usecols=columns, ndmin=2)
        return np.array([self._parse_line(number, line, indices) for number, line in lines])

    def _is_plain(self, line: str, width: int) -> bool:
        if self.delimiter is None:
            return len(line.split()) == width
        return '"' not in line and line.rstrip(f"\n {self.delimiter}").count(self.delimiter) == width - 1

    def _parse_line(self, number: int, line: str, indices: Sequence[int]) -> list[float]:
        cells = _cells(line, self.delimiter)[self.label_columns :]
        if len(cells) < self.shape[1] or any(cells[self.shape[1] :]):
            raise RecordingError(
                f"line {number} has {len(cells)} values, where the first line of numbers has "
                f"{self.shape[1]}. Correct the line."
            )
        values = []
        for index in indices:
            if not _is_value(cell := cells[index]):
                column = index + self.label_columns + 1
                raise RecordingError(f"line {number}, column {column} is not a number. Correct it.")
            values.append(np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".")))
        return values


def open_text(path: str, *, one_column: bool = False, skip_lines: int = 0, label_columns: int | None = 0) -> TextTable:
    """Find where the numbers start and how they are written, and count their lines.

    With `label_columns` None, the first column holds labels if it starts with a word.
    """
    check_loadable(Path(path).stat().st_size)
    above: list[str] = []
    for number, line in itertools.islice(_lines(path, skip_lines + 1), _MAX_HEADING_LINES):
        for delimiter in _delimiters(line, one_column):
            cells = _cells(line, delimiter)
            if not above and _only_counts(cells):
                break
            labels = int(not _is_value(cells[0])) if label_columns is None else label_columns
            headings = tuple(tuple(_cells(text.lstrip("#% "), delimiter)) for text in above)
            # Some programs end every line with the delimiter. A last column that has a name is only empty.
            named = any(len(names) == len(cells) and names[-1] for names in headings)
            width = len(cells) - labels - (not cells[-1] and not named)
            return _counted(TextTable(path, number, delimiter, labels, (0, width), headings))
        above.append(line)
    if not one_column:  # The caller can then say that the layout is wrong.
        return open_text(path, one_column=True, skip_lines=skip_lines, label_columns=label_columns)
    raise RecordingError(
        f"no line of numbers is among its first {_MAX_HEADING_LINES}. If it is no recording, move it out of "
        "the cohort's folder."
    )


def is_text(path: str) -> bool:
    with Path(path).open("rb") as file:
        start = file.read(4096)
    return start.startswith(UTF16_MARKS) or b"\0" not in start


def _open(path: str) -> TextIO:
    with Path(path).open("rb") as start:
        encoding = "utf-16" if start.read(2) in UTF16_MARKS else "utf-8-sig"
    return Path(path).open(encoding=encoding, errors="replace")


def _lines(path: str, first: int) -> Generator[tuple[int, str], None, None]:
    """Yield the lines that are not blank, with their line numbers."""
    with _open(path) as file:
        for number, line in enumerate(file, 1):
            if number >= first and line.strip(_BLANK):
                yield number, line


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip("\n")
    # Only with a comma between the cells do quotes hide anything: a decimal comma.
    cells = next(csv.reader([line])) if delimiter == "," and '"' in line else line.split(delimiter)
    return [cell.strip().strip("\"'") for cell in cells]


def _is_value(cell: str) -> bool:
    return cell.lower() in _MISSING or _NUMBER.fullmatch(cell) is not None


def _delimiters(line: str, one_column: bool) -> Iterator[str | None]:
    """Yield the delimiters that split a line into mostly numbers. A few cells may be a time or a marker."""
    if line.lstrip().startswith(("#", "%")):
        return
    if one_column and _NUMBER.fullmatch(line.strip().strip('"')):
        yield None
    for delimiter in _DELIMITERS:
        if delimiter is None or delimiter in line:
            cells = [cell for cell in _cells(line, delimiter)[:_CELLS_JUDGED] if cell.lower() not in _MISSING]
            numbers = sum(_NUMBER.fullmatch(cell) is not None for cell in cells)
            if numbers > len(cells) / 2 and (delimiter is not None or numbers > 1):
                yield delimiter


def _only_counts(cells: Sequence[str]) -> bool:
    """Return whether the cells are 0, 1, 2..., the header that pandas gives to a matrix without names."""
    counts = cells if cells[0].isdecimal() else cells[1:]
    return len(counts) > 1 and any(
        all(cell == str(count) for count, cell in enumerate(counts, start)) for start in (0, 1)
    )


def _counted(table: TextTable) -> TextTable:
    """Return the table with its rows counted and its row labels read."""
    rows, last = 0, ""
    labels: list[str] = []
    with _open(table.path) as file:
        for _ in range(table.first_line - 1):
            file.readline()
        while block := file.readlines(_BLOCK_CHARACTERS):
            lines = [line for line in block if line.strip(_BLANK)]
            rows, last = rows + len(lines), lines[-1] if lines else last
            if table.label_columns:
                labels += [line.split(table.delimiter, 1)[0].strip("\"' ") for line in lines]
    flags: tuple[str, ...] = ()
    if not last.endswith("\n") and len(_cells(last, table.delimiter)) - table.label_columns < table.shape[1]:
        rows, flags = rows - 1, ("truncated: ends within a line",)
    return replace(table, shape=(rows, table.shape[1]), row_labels=tuple(labels), flags=flags)
