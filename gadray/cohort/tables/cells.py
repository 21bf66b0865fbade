"""Reads a column's cells as numbers, labels or missing values."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from gadray.cohort.names import caseless
from gadray.cohort.tables.table import Row, Table
from gadray.errors import InputError

_MISSING = {"", "n/a", "n.a.", "nan", "<na>", "#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
_MAYBE_MISSING = {"na", "null", "missing", "-", "--", "\u2013", "\u2014", "?", ".", "/"}
"""Missing values in a column of numbers. Among labels each can be a class, such as NA for non-anxious."""

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# NFKC is not used: it would turn 1², a 1 with a footnote mark, into 12.
_TO_ASCII = {0x2212: "-", **{0xFF01 + offset: chr(0x21 + offset) for offset in range(94)}}


def is_missing(cell: str) -> bool:
    """Return whether the cell is missing in any kind of column."""
    return caseless(cell) in _MISSING


def may_be_missing(cell: str) -> bool:
    """Return whether the cell, such as NA, could be either a missing value or a class."""
    return caseless(cell) in _MAYBE_MISSING


def as_number(cell: str) -> float | None:
    """Return the cell as a finite number, or None. A decimal comma is accepted."""
    text = cell.translate(_TO_ASCII)
    if len(text) > 50 or not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", ".")) + 0.0
    return number if math.isfinite(number) else None


def is_text(cell: str) -> bool:
    """Return whether the cell is neither a number nor a missing value."""
    return as_number(cell) is None and caseless(cell) not in _MISSING | _MAYBE_MISSING | {"none"}


def label_key(cell: str) -> str:
    """Return a key that is equal for the spellings of one label: GAD and gad., or 1 and 1.0."""
    number = as_number(cell)
    if number is not None and abs(number) < 1e15:
        return f"{number:.15g}"
    return re.sub(r"(?<=[^\W\d])[_-](?=[^\W\d])", " ", re.sub(r"(?<=\w)[.,;。]$", "", caseless(cell)))


def read_numbers(table: Table, rows: Sequence[Row], column: int) -> list[float | None]:
    """Return each row's number, or None where it is missing. Raise InputError for text or an ambiguous number."""
    cells = [table.code(row, column).translate(_TO_ASCII) for row in table.rows]
    certain = "".join(cell for cell in cells if as_number(cell) is not None and not _MAYBE_THOUSANDS.fullmatch(cell))
    comma = "," in certain or (table.decimal_comma and "." not in certain)
    decimal_marks = {"."} if not comma else {","} if "." not in certain else set()
    for row in rows:
        cell = table.code(row, column).translate(_TO_ASCII)
        place = f"{table.place(row, column)}: '{cell[:40]}' in column '{table.header[column]}'"
        if is_text(cell):
            raise InputError(f"{place} is not a number. Correct it, or list it in data.missing.")
        if _MAYBE_THOUSANDS.fullmatch(cell) and cell[-4] not in decimal_marks:
            whole, part = cell[:-4], cell[-3:]
            raise InputError(
                f"{place} may be {whole}{part} or a little over {whole}. "
                "Write the column with decimal points, and without thousands separators."
            )
    return [as_number(table.code(row, column)) for row in rows]


def read_labels(rows: Sequence[Row], column: int, named: Collection[str] = ()) -> list[str | None]:
    """Return each row's label in its commonest spelling, or None where it is missing.

    NA and the like are a label when they are in `named`, or when the column has only one other label.
    """
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for row in rows:
        if not is_missing(cell := row.cell(column)):
            spellings[label_key(cell)][cell if as_number(cell) is None else label_key(cell)] += 1
    doubtful = set(filter(may_be_missing, spellings)) - set(map(label_key, named))
    labels = {
        key: max(counts, key=lambda spelling: (counts[spelling], -len(spelling)))
        for key, counts in spellings.items()
        if key not in doubtful or (len(spellings) == 2 and len(doubtful) == 1)
    }
    return [labels.get(label_key(row.cell(column))) for row in rows]
