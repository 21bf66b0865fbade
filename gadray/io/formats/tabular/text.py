"""Numbers in a text file, with whichever delimiter, decimal mark, encoding, compression and heading."""

import contextlib
import csv
import io
import itertools
import re
import statistics
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.formats.file_access import UTF16_MARKS, check_unpacked_size, open_unpacked
from gadray.io.formats.tabular.columns import is_counter, is_marker, is_time, is_voltage, named_electrodes

_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_MISSING = ("", "na", "n/a")
_NO_CONTENT = (*_MISSING, "nan")
_DELIMITERS = (";", "\t", "|", None, ",")  # None is any white space. A comma may be the decimal mark.
_MAX_HEADING_LINES = 200
_CELLS_JUDGED = 50
_LINES_JUDGED = 50
_BLOCK_CELLS = 2**18
# Emotiv's TestBench lists the columns in one of the fields of its first line.
_LISTED_LABELS = re.compile(r"\blabels:([^,\n]*)")
# Where spaces separate the columns, 'EEG F3 (uV)' is still one name.
_SPACED_NAME = re.compile(r'"[^"]*"|(?:EEG +)?\S+(?: +[(\[][^)\]]*[)\]])?')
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
    names: tuple[str, ...] = ()
    """The heading that names the columns, if one fits them."""
    required: int = 0
    """The cells that every line must have. Those after them may be left out, or hold text."""
    skipped: frozenset[int] = frozenset()
    """The numbers of the lines that hold no sample."""
    events: tuple[tuple[int, str], ...] = ()
    """The row that follows each such line, and the line's text."""

    def cells(self, index: int) -> list[str]:
        """Return one column as text."""
        column = []
        with contextlib.closing(self._sample_lines()) as lines:
            for _, line in itertools.islice(lines, self.shape[0]):
                cells = _cells(line, self.delimiter) if '"' in line else line.split(self.delimiter, index + 1)
                column.append(cells[index].strip() if index < len(cells) else "")
        return column

    def _sample_lines(self) -> Generator[tuple[int, str], None, None]:
        with contextlib.closing(_lines(self.path, self.first_line)) as lines:
            yield from (each for each in lines if each[0] not in self.skipped)

    def columns(self, indices: Sequence[int], length: int) -> NDArray[np.float64]:
        """Return the first `length` rows of some columns, as a (column, row) array."""
        values = np.empty((len(indices), length))
        step = max(1, _BLOCK_CELLS // self.shape[1])
        with contextlib.closing(self._sample_lines()) as lines:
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
        if all(self._is_plain(line) for _, line in lines):
            plain = [line if self.delimiter == "," else line.replace(",", ".") for _, line in lines]
            columns = [index + self.label_columns for index in indices]
            # The slow way below understands more, and can say where a fault is.
            with contextlib.suppress(ValueError):
                return np.loadtxt(plain, delimiter=self.delimiter, comments=None, usecols=columns, ndmin=2)
        return np.array([self._parse_line(number, line, indices) for number, line in lines])

    def _is_plain(self, line: str) -> bool:
        if self.delimiter is None:
            count = len(line.split())
        else:
            count = line.rstrip(f"\n {self.delimiter}").count(self.delimiter) + 1
        return '"' not in line and self.required <= count - self.label_columns <= self.shape[1]

    def _parse_line(self, number: int, line: str, indices: Sequence[int]) -> list[float]:
        cells = _cells(line, self.delimiter)[self.label_columns :]
        # Without names above the columns, a further number could as well have been put before the others.
        surplus = not self.names and any(map(_NUMBER.fullmatch, cells[self.shape[1] :]))
        if len(cells) < self.required or surplus:
            raise RecordingError(
                f"line {number} has {len(cells)} values, where the first lines of numbers have "
                f"{self.shape[1]}. Correct the line."
            )
        cells += [""] * (self.shape[1] - len(cells))
        values = []
        for index in indices:
            if not _is_value(cell := cells[index]):
                column = index + self.label_columns + 1
                raise RecordingError(f"line {number}, column {column} is not a number. Correct it.")
            values.append(np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".")))
        return values


def open_text(
    path: str, *, one_column: bool = False, skip_lines: int = 0, label_columns: int | None = 0, by_column: bool = False
) -> TextTable:
    """Find where the numbers start and how they are written, and count their lines.

    With `label_columns` None, the first column holds labels if it starts with a word. With `by_column`, each
    column is a channel, so that a heading may name them and rows may hold an event instead of a sample.
    """
    check_unpacked_size(path)
    above: list[str] = []
    for number, line in itertools.islice(_lines(path, skip_lines + 1), _MAX_HEADING_LINES):
        for delimiter in _delimiters(line, one_column):
            cells = _cells(line, delimiter)
            if not above and _only_counts(cells):
                break
            labels = int(not _is_value(cells[0])) if label_columns is None else label_columns
            headings = tuple(_heading(text, delimiter) for text in above)
            # Some programs end every line with the delimiter. A last column that has a name is only empty.
            named = any(len(names) == len(cells) and names[-1] for names in headings)
            width = len(cells) - labels - (not cells[-1] and not named)
            table = TextTable(path, number, delimiter, labels, (0, width), headings, required=width)
            return _counted(*_with_columns(table, above)) if by_column else _counted(table)
        above.append(line)
    if not one_column:  # The caller can then say that the layout is wrong.
        return open_text(path, one_column=True, skip_lines=skip_lines, label_columns=label_columns)
    raise RecordingError(
        f"no line of numbers is among its first {_MAX_HEADING_LINES}. If it is no recording, move it out of "
        "the cohort's folder."
    )


def is_text(path: str) -> bool:
    with open_unpacked(path) as file, contextlib.suppress(EOFError):
        start = file.read(4096)
        return start.startswith(UTF16_MARKS) or b"\0" not in start
    return True  # Compressed and cut short, which opening it reports.


@contextlib.contextmanager
def _open(path: str) -> Iterator[TextIO]:
    with open_unpacked(path) as start:
        encoding = "utf-16" if start.read(2) in UTF16_MARKS else "utf-8-sig"
    with open_unpacked(path) as file, io.TextIOWrapper(file, encoding, errors="replace") as text:
        yield text


def _lines(path: str, first: int) -> Generator[tuple[int, str], None, None]:
    """Yield the lines that are not blank, with their line numbers."""
    with _open(path) as file:
        for number, line in enumerate(file, 1):
            if number >= first and line.strip(_BLANK):
                yield number, line


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip("\n").replace("\u2212", "-")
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


def _heading(line: str, delimiter: str | None) -> tuple[str, ...]:
    if listed := _LISTED_LABELS.search(line):
        return tuple(listed[1].split())
    line = line.lstrip("#% ")
    return (
        tuple(name.strip("\"'") for name in _SPACED_NAME.findall(line))
        if delimiter is None
        else tuple(_cells(line, delimiter))
    )


def _trimmed(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and cell.lower() != "nan"


def _with_columns(table: TextTable, above: Sequence[str]) -> tuple[TextTable, Callable[[str, str], str | None]]:
    """Return the table with its columns' names and number, judged by its first lines, and a test for event rows."""
    rows = [
        _cells(line, table.delimiter)
        for _, line in itertools.islice(_lines(table.path, table.first_line), _LINES_JUDGED)
    ]
    counts = [sum(map(_is_number, cells)) for cells in rows]
    rows = [cells for cells, count in zip(rows, counts, strict=True) if count > max(counts) / 2] or rows
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    numeric = [index for index, cells in enumerate(columns) if sum(map(_is_number, cells)) > len(cells) / 2]
    filled = {
        index
        for index, cells in enumerate(columns)
        if sum(cell.lower() not in _NO_CONTENT for cell in cells) > len(cells) / 2
    }
    required = max(numeric, default=0) + 1
    # Some programs end every line with the delimiter.
    width = statistics.mode(len(cells) - (not cells[-1]) for cells in rows)
    names = _column_names(table.headings, columns[0], required, len(columns))
    width = max(width, len(names))
    table = replace(
        table, shape=(0, width), names=names + ("",) * (width - len(names)) if names else (), required=required
    )
    markers = [index for index, name in enumerate(names) if is_marker(name)]
    at = _place_of(names, table.headings)
    repeats = {line.strip() for line in above[at : at + 1]}

    clock = next((index for index, name in enumerate(names) if is_time(name) and index in filled), None)

    def takes_no_time(cells: list[str], previous: str) -> bool:
        if clock is None or any(cell for index, cell in enumerate(cells) if index != clock):
            return False
        return cells[clock : clock + 1] in ([""], _cells(previous, table.delimiter)[clock : clock + 1])

    def event(line: str, previous: str) -> str | None:
        """Return the text of a line that holds an event and no sample, or None for a sample."""
        if line.strip() in repeats:
            return "boundary"  # Two exports were joined, heading and all.
        if _is_full(line, table):
            return None
        cells = _cells(line, table.delimiter)
        present = sum(_is_number(cells[index]) for index in numeric if index < len(cells))
        notes = [
            cell
            for index, cell in enumerate(cells)
            if cell.lower() not in _NO_CONTENT
            if index not in filled
            or (index in numeric and not _is_number(cell))
            or (index in markers and cell.strip("0.,"))
        ]
        if (notes and 2 * present <= len(numeric)) or (not present and len(cells) < required):
            return " ".join(notes)
        # An empty row is a missing sample, unless the time column shows that it is none.
        return "" if takes_no_time(cells, previous) else None

    early = (event(line, "") for line in above[at + 1 :])
    return replace(table, events=tuple((0, text) for text in early if text)), event


def _place_of(names: Sequence[str], headings: Sequence[Sequence[str]]) -> int:
    """Return which of the headings the names come from, or the place after the last if there are none."""
    given = [name for name in names if name]
    return next(
        (at for at, cells in enumerate(headings) if given and list(filter(None, cells)) == given), len(headings)
    )


def _is_full(line: str, table: TextTable) -> bool:
    """Return whether a line has enough cells and no run of empty ones. That is far quicker than splitting it."""
    if "nan" in line.lower() or "NA" in line:
        return False
    if (delimiter := table.delimiter) is None:
        return len(line.split()) >= table.required and line.rstrip()[-1].isdigit()
    return line.count(delimiter) >= table.required - 1 and not (
        delimiter * 2 in line or f"{delimiter} {delimiter}" in line or '""' in line
    )


def _column_names(
    headings: Sequence[tuple[str, ...]], first_column: Sequence[str], required: int, longest: int
) -> tuple[str, ...]:
    """Return the heading that names the columns: of those that fit, the one with the most electrodes."""
    fitting = []
    for heading in headings:
        names = heading[: _trimmed(heading)]
        electrodes = named_electrodes(names)
        count = sum(map(bool, electrodes))
        # R writes no name above its row numbers.
        numbered = _only_counts(first_column) and not any(is_counter(name) or is_time(name) for name in names[:1])
        if len(names) == required - 1 and numbered:
            fitting.append((count, ("", *names)))
        # The names beyond the longest line are those of columns that only some rows fill, or words of a title.
        elif required <= len(names) <= longest or (
            len(names) > longest and count > 1 and not any(electrodes[longest:])
        ):
            fitting.append((count, names))
    named = [each for each in reversed(fitting) if not any(map(is_voltage, each[1]))]
    return max(named, key=lambda each: each[0], default=(0, ()))[1]


def _counted(table: TextTable, event: Callable[[str, str], str | None] = lambda line, previous: None) -> TextTable:
    """Return the table with its rows counted, and its row labels and events read."""
    rows, previous = 0, ""
    labels, skipped, events = [], set(), list(table.events)
    flags: tuple[str, ...] = ()
    for number, line in _lines(table.path, table.first_line):
        if not line.endswith("\n") and len(_cells(line, table.delimiter)) - table.label_columns < table.required:
            flags = ("truncated: ends within a line",)
        elif (text := event(line, previous)) is not None:
            skipped.add(number)
            events.append((rows, text))
        else:
            rows, previous = rows + 1, line
            if table.label_columns:
                labels.append(line.split(table.delimiter, 1)[0].strip("\"' "))
    shape = (rows, table.shape[1])
    return replace(
        table, shape=shape, row_labels=tuple(labels), flags=flags, skipped=frozenset(skipped), events=tuple(events)
    )
