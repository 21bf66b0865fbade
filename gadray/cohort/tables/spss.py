"""Reads the cells of an SPSS .sav or .zsav file as text, with pyreadstat."""

import json
import math
import subprocess
import sys
from functools import lru_cache
from typing import Any

from gadray.cohort.names import tidy
from gadray.errors import GadrayError, InputError

_MAX_CELLS = 20_000_000
_TIMEOUT_S = 300

# ReadStat, the C library under pyreadstat, can crash on a damaged file, so it runs in a process of its own.
_READER = """
import io, json, sys
import pyreadstat

content, (encoding, max_rows, max_cells) = sys.stdin.buffer.read(), json.loads(sys.argv[1])
options = dict(encoding=encoding, output_format="dict", disable_datetime_conversion=True)
width = len(pyreadstat.read_sav(io.BytesIO(content), metadataonly=True, **options)[1].column_names)
most_rows = min(max_rows, max_cells // width)
variables, about = pyreadstat.read_sav(io.BytesIO(content), row_limit=most_rows + 1, **options)
labels = {title: list(own.items()) for title, own in about.variable_value_labels.items()}
json.dump([{title: list(values) for title, values in variables.items()}, labels, most_rows], sys.stdout)
"""


def read_spss(
    content: bytes, name: str, encoding: str | None, max_rows: int, max_columns: int
) -> tuple[list[str], list[list[str]], dict[str, dict[str, str]]]:
    """Return the variables' names, the rows, and for each labelled variable the stored value of each label.

    A variable is shown by its value labels if each of its values has one of its own. Values that the file
    declares as missing are empty.
    """
    if (found := _read(content, encoding, max_rows)) is None:
        raise InputError(
            f"{name}: is a damaged SPSS file, or its text is in another encoding. "
            "Save it again as .sav or CSV, or set data.encoding."
        )
    variables, value_labels, most_rows = found
    if len(variables) > max_columns or any(len(values) > most_rows for values in variables.values()):
        raise InputError(f"{name}: has over {most_rows:,} rows or {max_columns:,} variables. Keep those you need.")
    columns, codes = [], {}
    for title, values in variables.items():
        cells = list(map(_text, values))
        given = {_text(value): tidy(label) for value, label in value_labels.get(title, [])}
        labels = {cell: given.get(cell, "") for cell in cells if cell}
        if labels and all(labels.values()) and len(set(labels.values())) == len(labels):
            codes[title] = {label: cell for cell, label in labels.items()}
            cells = [labels.get(cell, "") for cell in cells]
        columns.append(cells)
    return list(variables), [list(cells) for cells in zip(*columns, strict=True)], codes


@lru_cache(maxsize=1)
def _read(content: bytes, encoding: str | None, max_rows: int) -> Any:
    """Return the variables, their value labels and the limit on rows, or None if the file cannot be read."""
    command = [sys.executable, "-P", "-c", _READER, json.dumps([encoding, max_rows, _MAX_CELLS])]
    try:
        done = subprocess.run(command, input=content, capture_output=True, timeout=_TIMEOUT_S, check=False)
    except subprocess.TimeoutExpired:
        return None
    if b"ModuleNotFoundError" in done.stderr:
        raise GadrayError("Reading SPSS files needs pyreadstat. Install it with: pip install pyreadstat")
    return None if done.returncode else json.loads(done.stdout)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value)
