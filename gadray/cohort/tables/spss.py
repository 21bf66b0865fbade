"""Reads the cells of an SPSS .sav or .zsav file as text, with pyreadstat."""

import io
import math
from typing import Any

from gadray.cohort.names import tidy
from gadray.errors import InputError

_MAX_CELLS = 20_000_000


def read_spss(
    content: bytes, name: str, encoding: str | None, max_rows: int, max_columns: int
) -> tuple[list[str], list[list[str]], dict[str, dict[str, str]]]:
    """Return the variables' names, the rows, and for each labelled variable the stored value of each label.

    A variable is shown by its value labels if each of its values has one of its own. Values that the file
    declares as missing are empty.
    """
    import pyreadstat

    def read(**options: Any) -> Any:
        try:
            return pyreadstat.read_sav(
                io.BytesIO(content),
                encoding=encoding,
                output_format="dict",
                disable_datetime_conversion=True,
                **options,
            )
        except MemoryError:
            raise
        except Exception as error:  # pyreadstat's two errors share no base, and a wrong encoding raises Python's.
            raise InputError(
                f"{name}: is a damaged SPSS file, or its text is in another encoding. "
                "Save it again as .sav or CSV, or set data.encoding."
            ) from error

    width = max(len(read(metadataonly=True)[1].column_names), 1)
    most_rows = min(max_rows, _MAX_CELLS // width)
    variables, about = read(row_limit=most_rows + 1)
    if width > max_columns or any(len(values) > most_rows for values in variables.values()):
        raise InputError(f"{name}: has over {most_rows:,} rows or {max_columns:,} variables. Keep those you need.")
    columns, codes = [], {}
    for title, values in variables.items():
        cells = list(map(_text, values))
        given = {_text(value): tidy(label) for value, label in about.variable_value_labels.get(title, {}).items()}
        labels = {cell: given.get(cell, "") for cell in cells if cell}
        if labels and all(labels.values()) and len(set(labels.values())) == len(labels):
            codes[title] = {label: cell for cell, label in labels.items()}
            cells = [labels.get(cell, "") for cell in cells]
        columns.append(cells)
    return list(variables), [list(cells) for cells in zip(*columns, strict=True)], codes


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value)
