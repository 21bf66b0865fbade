"""Numbers in a text file, with whichever delimiter, decimal mark, encoding, compression and heading."""

import contextlib
import functools
import io
import itertools
import re
import statistics
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.formats.contents import check_loadable
from gadray.io.formats.file_access import UTF16_MARKS, open_unpacked
from gadray.io.formats.tabular.cells import BLANK, MISSING, NUMBER, Cells, is_value, split_block, split_line
from gadray.io.formats.tabular.columns import is_counter, is_marker, is_time, is_voltage, named_electrodes
from gadray.io.formats.time_stamps import times_of_day

_NO_CONTENT = (*MISSING, "nan")
_DELIMITERS = (";", "\t", "|", None, ",")  # None is any white space. A comma may be the decimal mark.
_MAX_HEADING_LINES = 200
_CELLS_JUDGED = 50
_LINES_JUDGED = 50
_BLOCK_CHARACTERS = 2**20
_MAX_LINE_CHARACTERS = 2**29
_MAX_KEPT_CHARACTERS = 2 * 10**8
_COLUMNS_JUDGED = 6
# Emotiv's TestBench lists the columns in one of the fields of its first line.
_LISTED_LABELS = re.compile(r"\blabels:([^,\n]*)")
# Where spaces separate the columns, 'EEG F3 (uV)' is still one name.
_SPACED_NAME = re.compile(r'"[^"]*"|(?:EEG +)?\S+(?: +[(\[][^)\]]*[)\]])?')

_EventTest = Callable[[str, str], str | None]
"""Given a line and the sample before it, returns the text of its event, or None if it is a sample."""


@dataclass(frozen=True)
class TextTable:
    """Where the numbers of a text file are and how they are written. They become numbers on demand."""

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
    line_of_names: str = ""
    required: int = 0
    """The cells that every line must have. Those after them may be left out, or hold text."""
    numeric: tuple[int, ...] = ()
    """The columns that hold numbers, if each is a channel."""
    appended: int = 0
    """How many further numbers the device adds at the end of some lines."""
    skipped: tuple[int, ...] = ()
    """The numbers of the lines that hold no sample."""
    events: tuple[tuple[int, str], ...] = ()
    """The row that follows each such line, and the line's text."""
    kept: tuple[Cells, ...] | None = None
    """The lines of samples, unless the file is so large that it must be split again for each use."""

    def runs(self, index: int) -> list[tuple[str, int]]:
        """Return each run of one text in a column, and its length."""
        pieces = (run for block in self._blocks(self.shape[0]) for run in block.runs(index))
        return [(text, sum(length for _, length in run)) for text, run in itertools.groupby(pieces, lambda run: run[0])]

    def stamps(self, index: int) -> tuple[NDArray[np.float64], float | None]:
        """Return a column of numbers or times of day, NaN where it has neither, and its unit in seconds if known."""
        if any(":" in cell for block in self._blocks(10) for cell in block.column(index)):
            return times_of_day([cell for block in self._blocks(self.shape[0]) for cell in block.column(index)]), 1.0
        return np.concatenate([block.values([index])[0][0] for block in self._blocks(self.shape[0])]), None

    def columns(self, indices: Sequence[int], length: int) -> NDArray[np.float64]:
        """Return the first `length` rows of some columns, as a (column, row) array."""
        values, first = np.empty((len(indices), length)), 0
        for block in self._blocks(length):
            values[:, first : first + len(block.counts)] = self._parse(block, indices)
            first += len(block.counts)
        return values

    def rows(self, indices: Sequence[int], length: int) -> NDArray[np.float64]:
        """Return the first `length` columns of some rows, as a (row, column) array."""
        values = np.empty((len(indices), length))
        lines = (
            block.of_lines(slice(at, at + 1))
            for block in self._blocks(max(indices) + 1)
            for at in range(len(block.counts))
        )
        for row, line in enumerate(lines):
            if row in indices:
                values[np.equal(indices, row)] = self._parse(line, range(length)).T
        return values

    def _blocks(self, rows: int) -> Iterator[Cells]:
        """Yield the first so many lines of samples."""
        again = (block.of_lines(~np.isin(block.line_numbers, self.skipped)) for block, _ in _split(self))
        for block in again if self.kept is None else self.kept:
            yield block.of_lines(slice(rows))
            if (rows := rows - len(block.counts)) <= 0:
                return

    def _parse(self, block: Cells, indices: Sequence[int]) -> NDArray[np.float64]:
        counts, width = block.counts - self.label_columns, self.shape[1]
        misfit = counts < self.required
        # Without names above the columns, a further number could as well have been put before the others.
        if not self.names and (counts > width).any():
            as_appended = block.count_numeric(self.label_columns + self.required) == self.appended
            misfit |= (block.count_numeric(self.label_columns + width) > 0) & ~as_appended
        columns = np.asarray(indices) + self.label_columns
        values, wrong = block.values(columns)
        if (faulty := misfit | wrong.any(axis=0)).any():
            row = int(faulty.argmax())
            number, column = block.line_numbers[row], columns[wrong[:, row].argmax()] + 1
            if misfit[row]:
                raise RecordingError(
                    f"line {number} has {counts[row]} values, where the first lines of numbers have {width}. "
                    "Correct the line."
                )
            raise RecordingError(f"line {number}, column {column} is not a number. Correct it.")
        return values


def open_text(
    path: str,
    *,
    one_column: bool = False,
    skip_lines: int = 0,
    label_columns: int | None = 0,
    by_column: bool = False,
    start_only: bool = False,
) -> TextTable:
    """Find where the numbers start and how they are written, and count their lines.

    With `label_columns` None, the first column holds labels if it starts with a word. With `by_column`, each
    column is a channel, so that a heading may name them and rows may hold an event instead of a sample. With
    `start_only`, such a table ends after its first block of lines.
    """
    check_loadable(Path(path).stat().st_size)
    above: list[str] = []
    for number, line in itertools.islice(_lines(path, skip_lines + 1), _MAX_HEADING_LINES):
        for delimiter in _delimiters(line, one_column):
            cells = split_line(line, delimiter)
            if not above and _only_counts(cells):
                break
            labels = int(not is_value(cells[0])) if label_columns is None else label_columns
            headings = tuple(_heading(text, delimiter) for text in above)
            # Some programs end every line with the delimiter. A last column that has a name is only empty.
            named = any(len(names) == len(cells) and names[-1] for names in headings)
            width = len(cells) - labels - (not cells[-1] and not named)
            table = TextTable(path, number, delimiter, labels, (0, width), headings, required=width)
            return _counted(*_with_columns(table, above), start_only) if by_column else _counted(table)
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
    try:
        with open_unpacked(path) as start:
            encoding = "utf-16" if start.read(2) in UTF16_MARKS else "utf-8-sig"
        with open_unpacked(path) as file, io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield text
    except EOFError:
        raise RecordingError("it is compressed, and truncated. Copy it again.") from None


def _rest_of_line(file: TextIO) -> str:
    if len(line := file.readline(_MAX_LINE_CHARACTERS)) == _MAX_LINE_CHARACTERS:
        raise RecordingError(f"it has a line of over {_MAX_LINE_CHARACTERS:,} characters. Save it as EDF or .npy.")
    return line


def _lines(path: str, first: int) -> Generator[tuple[int, str]]:
    """Yield the lines that are not blank, with their line numbers."""
    with _open(path) as file:
        for number, line in enumerate(iter(lambda: _rest_of_line(file), ""), 1):
            if number >= first and line.strip(BLANK):
                yield number, line


def _split(table: TextTable) -> Iterator[tuple[Cells, bool]]:
    """Yield the cells of each block from the first line of numbers on, and whether its last line has no end."""
    with _open(table.path) as file:
        number = table.first_line
        for _ in range(number - 1):
            file.readline()
        while text := file.read(_BLOCK_CHARACTERS) + _rest_of_line(file):
            block, number = split_block(text, number, table.delimiter)
            yield block, bool(text.rpartition("\n")[2].strip(BLANK))


def _delimiters(line: str, one_column: bool) -> Iterator[str | None]:
    """Yield the delimiters that split a line into mostly numbers. A few cells may be a time or a marker."""
    if line.lstrip().startswith(("#", "%")):
        return
    if one_column and NUMBER.fullmatch(line.strip().strip('"')):
        yield None
    for delimiter in _DELIMITERS:
        if delimiter is None or delimiter in line:
            cells = [cell for cell in split_line(line, delimiter)[:_CELLS_JUDGED] if cell.lower() not in MISSING]
            numbers = sum(NUMBER.fullmatch(cell) is not None for cell in cells)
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
        else tuple(split_line(line, delimiter))
    )


def _trimmed(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


@functools.lru_cache(maxsize=8192)
def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None and cell.lower() != "nan"


def _with_columns(table: TextTable, above: Sequence[str]) -> tuple[TextTable, _EventTest]:
    """Return the table with its columns' names and number, judged by its first lines, and a test for event rows."""
    rows = [
        split_line(line, table.delimiter)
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
    table = replace(table, numeric=tuple(numeric), line_of_names="".join(above[at : at + 1]).rstrip("\n"))

    clock = next((index for index, name in enumerate(names) if is_time(name) and index in filled), None)

    def takes_no_time(cells: list[str], previous: str) -> bool:
        if clock is None or any(cell for index, cell in enumerate(cells) if index != clock):
            return False
        return cells[clock : clock + 1] in ([""], split_line(previous, table.delimiter)[clock : clock + 1])

    def event(line: str, previous: str) -> str | None:
        """Return the text of a line that holds an event and no sample, or None for a sample."""
        if line.strip() in repeats:
            return "boundary"  # Two exports were joined, heading and all.
        if _is_full(line, table):
            return None
        cells = split_line(line, table.delimiter)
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


def _counted(table: TextTable, event: _EventTest | None = None, start_only: bool = False) -> TextTable:
    """Return the table with its lines split and counted, and its row labels and events read."""
    rows, size, previous = 0, 0, ""
    kept, labels, skipped, events = [], [], [], list(table.events)
    flags: tuple[str, ...] = ()
    for block, unfinished in itertools.islice(_split(table), 1 if start_only else None):
        check_loadable(size := size + len(block.text))
        is_sample = np.ones(len(block.counts), bool)
        if unfinished and len(block.counts) and block.counts[-1] - table.label_columns < table.required:
            flags, is_sample[-1] = ("truncated: ends within a line",), False
        if event is not None and len(block.counts):
            left_out, last = 0, -1
            for row in np.flatnonzero(is_sample & _may_be_events(block, table)).tolist():
                previous = block.line(row - 1) if row - 1 > last else previous
                if (note := event(block.line(row), previous)) is not None:
                    events.append((rows + row - left_out, note))
                    is_sample[row], left_out, last = False, left_out + 1, row
            previous = block.line(-1) if is_sample[-1] else previous
        skipped += block.line_numbers[~is_sample].tolist()
        block = block.of_lines(is_sample)
        if not rows and event is not None and not table.names:
            table = replace(table, appended=_appended(block, table.required))
        rows += len(block.counts)
        labels += block.column(0) if table.label_columns else []
        kept.append(block)
        if size > _MAX_KEPT_CHARACTERS:
            kept.clear()
    table = replace(table, shape=(rows, table.shape[1]), row_labels=tuple(labels), flags=flags)
    return replace(table, skipped=tuple(skipped), events=tuple(events), kept=tuple(kept) or None)


def _may_be_events(block: Cells, table: TextTable) -> NDArray[np.bool_]:
    """Return which lines need a closer look: those with few numbers, or all if they may repeat a heading of numbers."""
    judged = table.numeric[:: -(-len(table.numeric) // _COLUMNS_JUDGED)] if table.numeric else (0,)
    repeats = any(name.isdecimal() for name in table.names) and table.line_of_names.encode() in block.text
    return (block.are_numeric(judged).mean(axis=0) < 0.7) | repeats


def _appended(block: Cells, required: int) -> int:
    """Return how many numbers a device adds at the end of some lines, as OpenBCI does with its accelerometer's.

    Such lines must recur, and their first columns must go on from the line before, or the numbers could have been
    put anywhere.
    """
    further = block.count_numeric(required)
    longer = np.flatnonzero(further[1:]) + 1
    if len(longer) < 3 or len(set(further[longer].tolist())) > 1:
        return 0
    extra = int(further[longer[0]])
    values = block.values(range(required + extra))[0]
    steps = np.abs(np.diff(values[:required]))
    plain = (further[1:] == 0) & (further[:-1] == 0)
    usual = np.nanquantile(steps[:, plain] if plain.any() else steps, 0.9, axis=1)
    unshifted = np.nanmedian(steps[:, longer - 1], axis=1)
    shifted = np.nanmedian(np.abs(values[-1, longer] - values[required - 1, longer - 1]))
    steady = np.mean(np.diff(longer) == np.median(np.diff(longer))) > 0.8
    fits = not (unshifted > 3 * usual).any() and shifted > (unshifted[-1] / 2 if steady else unshifted[-1] * 2)
    return extra if fits else 0
