"""The report's tables as rows of formatted text, which the page, the terminal and the CSV files share."""

import csv
import io
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """A table with its file name (no extension), title and footnote."""

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    text_columns: tuple[int, ...] = (0,)
    """The columns that hold words and are aligned left."""

    def csv(self, caveats: str = "") -> bytes:
        """Return the table as a CSV file for a spreadsheet, with the footnote and the caveats under it."""
        buffer = io.StringIO()
        notes = [[text] for text in (self.note, caveats) if text]
        csv.writer(buffer).writerows([map(_cell, row) for row in (self.header, *self.rows, *notes)])
        return buffer.getvalue().encode("utf-8-sig", errors="replace")  # Without the mark, Excel misreads ± and µ.


def escape_formula(text: str) -> str:
    """Return the text, with an apostrophe before it if a spreadsheet would run it as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def _cell(text: str) -> str:
    if re.fullmatch(r"-\d+(\.\d+)?", text):
        return text
    if re.fullmatch(r"-\d([\d. ()±-]|to)*", text):
        return text.replace("-", "\N{MINUS SIGN}")  # A spreadsheet would read "-0.1 (-0.3 to 0.2)" as a formula.
    return escape_formula(text)
