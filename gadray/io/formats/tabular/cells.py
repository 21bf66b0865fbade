"""The cells of a text file, a block of lines at a time. NumPy finds them, and Arrow turns them into numbers.

The readers of pandas and Arrow refuse lines of unequal length, or turn a whole column into text for one note in it.
"""

import contextlib
import csv
import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
MISSING = ("", "na", "n/a")
BLANK = " \n\x1a"  # Not the tab: a line of tabs is a row of missing values, and keeps the later ones in place.

_MAX_FURTHER_CELLS = 64


@dataclass(frozen=True)
class Cells:
    """The cells of some lines, which need not have equally many."""

    line_numbers: NDArray[np.intp]
    firsts: NDArray[np.intp]
    """The number of each line's first cell, counted through all lines."""
    counts: NDArray[np.intp]
    text: bytes
    before: NDArray[np.int32]
    """The place in the text just before each cell."""
    after: NDArray[np.int32]
    padded: bool
    """Whether a cell may have spaces or quotes around it."""
    has_commas: bool

    def of_lines(self, rows: slice | NDArray[Any]) -> Self:
        return replace(self, line_numbers=self.line_numbers[rows], firsts=self.firsts[rows], counts=self.counts[rows])

    def line(self, row: int) -> str:
        """Return a line from the start of its first cell."""
        start = int(self.before[self.firsts[row]]) + 1
        return self.text[start : self.text.find(b"\n", start) + 1].decode()

    def column(self, index: int) -> list[str]:
        return self._texts([index]).drop_null().to_numpy(zero_copy_only=False).tolist()

    def runs(self, index: int) -> list[tuple[str, int]]:
        """Return each run of one text in a column, and its length."""
        import pyarrow.compute as pc

        runs = pc.run_end_encode(self._texts([index]).drop_null())
        return list(zip(runs.values.to_pylist(), np.diff(runs.run_ends, prepend=0).tolist(), strict=True))

    def are_numeric(self, indices: ArrayLike) -> NDArray[np.bool_]:
        """Return whether the cells of some ascending columns start and end as numbers do, as (column, line)."""
        return _look_numeric(self._texts(indices)).reshape(-1, np.size(indices)).T

    def count_numeric(self, start: int) -> NDArray[np.intp]:
        """Return how many of each line's cells from `start` on look like numbers."""
        counts, longer = np.zeros(len(self.counts), np.intp), self.counts > start
        if longer.any():
            stop = min(int(self.counts.max()), start + _MAX_FURTHER_CELLS)
            counts[longer] = self.of_lines(longer).are_numeric(range(start, stop)).sum(axis=0)
        return counts

    def values(self, indices: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return some columns as (column, line), NaN where a cell is missing, and where it is no number at all."""
        columns, order = np.unique(indices, return_inverse=True)
        texts = (replace(self, text=self.text.replace(b",", b".")) if self.has_commas else self)._texts(columns)
        # Arrow is slow to fail, so it is given only the cells that look like numbers.
        numeric = _look_numeric(texts)
        if (values := _cast(texts, numeric)) is None:
            values, numeric = np.empty(len(numeric)), np.zeros_like(numeric)
        wrong = np.zeros_like(numeric)
        if not numeric.all():
            others = texts.take(2 * np.flatnonzero(~numeric)).dictionary_encode()
            distinct, which = others.dictionary.to_pylist(), others.indices.to_numpy()
            values = values.copy()
            values[~numeric] = np.array([_value(cell) for cell in distinct])[which]
            wrong[~numeric] = np.array([not is_value(cell) for cell in distinct])[which]
        return values.reshape(-1, len(columns)).T[order], wrong.reshape(-1, len(columns)).T[order]

    def _texts(self, indices: ArrayLike) -> Any:
        """Return the cells of some ascending columns, line after line, as every second item of an Arrow array.

        The other items are null, and span the text in between, so that nothing is copied.
        """
        import pyarrow as pa
        import pyarrow.compute as pc

        columns, last = np.asarray(indices, np.intp), self.counts[:, None] - 1
        complete = (last >= columns[-1]).all()
        cells = (self.firsts[:, None] + (columns if complete else np.minimum(columns, last))).ravel()
        offsets = np.full(2 * len(cells) + 1, len(self.text), np.int32)
        starts, stops = self.before.take(cells) + 1, self.after.take(cells)
        offsets[:-1:2], offsets[1::2] = starts if complete else np.where((columns > last).ravel(), stops, starts), stops
        every_second = pa.py_buffer(b"\x55" * (len(cells) // 4 + 1))
        texts = pa.StringArray.from_buffers(
            2 * len(cells), pa.py_buffer(offsets), pa.py_buffer(self.text), every_second
        )
        return pc.ascii_trim(texts, " \t\"'") if self.padded else texts


def split_block(text: str, first_line: int, delimiter: str | None) -> tuple[Cells, int]:
    """Return the cells of the lines that are not blank, and the next line's number. None splits at white space."""
    if not text.isascii():
        text = text.replace("\u2212", "-").replace("\xa0", " ")
    content = (text if text.endswith("\n") else text + "\n").encode()
    letters = np.frombuffer(content, np.uint8)
    is_line_end = letters == ord("\n")
    if delimiter is None:
        bounds = np.flatnonzero(np.diff(letters > ord(" "), prepend=False)).astype(np.int32)
        before, after = bounds[::2] - 1, bounds[1::2].copy()
    else:
        stops = np.flatnonzero((letters == ord(delimiter)) | is_line_end)
        if delimiter == "," and '"' in text:
            stops = _outside_quotes(stops, letters)
        bounds = np.concatenate([[-1], stops], dtype=np.int32)
        before, after = bounds[:-1], bounds[1:]
    line_ends = np.searchsorted(after, np.flatnonzero(is_line_end).astype(np.int32), side="right")
    counts = np.diff(line_ends, prepend=0)
    padded = any(letter in text for letter in {" ", "\t", '"', "'"} - ({delimiter} if delimiter else {" ", "\t"}))
    has_commas = '"' in text if delimiter == "," else "," in text
    cells = Cells(
        first_line + np.arange(len(counts)), line_ends - counts, counts, content, before, after, padded, has_commas
    )
    if len(short := np.flatnonzero(counts <= bool(delimiter))):
        blank = [row for row in short.tolist() if delimiter is None or not cells.line(row).strip(BLANK)]
        return cells.of_lines(np.delete(np.arange(len(counts)), blank)), first_line + len(counts)
    return cells, first_line + len(counts)


def _outside_quotes(stops: NDArray[np.intp], letters: NDArray[np.uint8]) -> NDArray[np.intp]:
    """Return the separators but for the commas after an odd number of their line's quotes."""
    quotes = np.searchsorted(np.flatnonzero(letters == ord('"')), stops)
    ends_line = letters.take(stops) == ord("\n")
    in_earlier_lines = np.maximum.accumulate(np.where(ends_line, quotes, 0))
    return stops[(quotes - in_earlier_lines) % 2 == 0]


def split_line(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip("\n").replace("\u2212", "-")
    # Only with a comma between the cells do quotes hide anything: a decimal comma.
    cells = next(csv.reader([line])) if delimiter == "," and '"' in line else line.split(delimiter)
    return [cell.strip().strip("\"'") for cell in cells]


def is_value(cell: str) -> bool:
    return cell.lower() in MISSING or NUMBER.fullmatch(cell) is not None


def _value(cell: str) -> float:
    with contextlib.suppress(ValueError):
        return float(cell.replace(",", "."))
    return np.nan


def _look_numeric(texts: Any) -> NDArray[np.bool_]:
    """Return whether every second item starts and ends as a number does."""
    _, offsets, content = texts.buffers()
    edges, letters = np.frombuffer(offsets, np.int32, len(texts)), np.frombuffer(content or b" ", np.uint8)
    starts, stops = edges[::2], edges[1::2]
    first, last = letters.take(starts, mode="clip"), letters.take(stops - 1, mode="clip")
    # The signs and the decimal marks come just before the digits in ASCII.
    return (first >= ord("+")) & (first <= ord("9")) & (last >= ord(".")) & (last <= ord("9")) & (stops > starts)


def _cast(texts: Any, chosen: NDArray[np.bool_]) -> NDArray[np.float64] | None:
    """Return every second item as a number where it is chosen, or None if one of those is no number."""
    import pyarrow as pa

    if not chosen.all():
        valid = np.packbits(np.column_stack([chosen, np.zeros_like(chosen)]), bitorder="little")
        texts = pa.StringArray.from_buffers(len(texts), *texts.buffers()[1:], pa.py_buffer(valid))
    try:
        return np.frombuffer(texts.cast(pa.float64()).buffers()[1] or b"", np.float64, len(texts))[::2]
    except pa.ArrowInvalid:
        return None
