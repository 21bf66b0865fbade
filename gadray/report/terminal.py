"""Results and predictions on standard output, as a table, CSV or JSON."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gadray.errors import InputError
from gadray.printing import printable
from gadray.report.model_table import model_table
from gadray.store.reader import Store


def print_results(store: Store, run: str | None, style: str = "table") -> None:
    """Print the model table and the checks, or with `style` "csv" or "json" every row of `Store.results`."""
    info = store.info(run)
    if info.job.target is None:
        raise InputError(
            f"{store.path}: the run {info.id} computed features only, so it has no results. "
            "Add a target and models to its job, or choose another run with --run."
        )
    checks = store.checks(info.id)
    if style != "table":
        _print_csv_or_json(store.results(info.id), style)
        for message in checks.loc[checks["severity"] == "warning", "message"]:
            print(f"Warning: {printable(message)}", file=sys.stderr)
        return
    table = model_table(store, info)
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 110)
    console.print(Text(printable(table.title), style="bold"), soft_wrap=True)
    _print_table(table.header, table.rows)
    if table.footnote:
        console.print(Text(table.footnote), end="\n\n")
    for check in checks.itertuples():
        if check.message not in table.footnote:
            prefix, colour = {"answer": ("", "bold"), "warning": ("Warning: ", "yellow")}.get(check.severity, ("", ""))
            console.print(Text(printable(prefix + check.message), style=colour))


def print_predictions(rows: Sequence[Mapping[str, Any]], style: str) -> None:
    """Print the rows that `gadray.predict` returns. `style` is "table", "csv" or "json"."""
    table = pd.DataFrame(rows)
    if style != "table":
        _print_csv_or_json(table, style)
        return
    shown = table.drop(columns="cautions")
    _print_table(
        list(shown), [[_format_cell(name, value) for name, value in row.items()] for row in shown.to_dict("records")]
    )
    if cautions := table["cautions"].iloc[0]:
        print(f"Warning about this model: {printable(cautions)}.")


def _format_cell(column: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if column == "coverage":
        return f"{value:g}"
    # A continuous prediction is in the target's unit and may be tiny: keep two significant digits.
    return f"{value:.2g}" if 0 < abs(value) < 0.1 and not column.startswith("proba_") else f"{value:.2f}"


def _print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="right" if position else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    # Wider than any terminal: a narrow one may wrap a line, but rich must never cut a number short.
    Console(width=10_000).print(table, "")


def _print_csv_or_json(table: pd.DataFrame, style: str) -> None:
    if style == "json":
        print(table.to_json(orient="records", indent=1, double_precision=15))
        return
    text_columns = table.select_dtypes(exclude=["number", "bool"]).columns
    safe = table.assign(**{name: table[name].map(_escape_formula) for name in text_columns})
    safe.rename(columns=_escape_formula).to_csv(sys.stdout, index=False, lineterminator="\n")


def _escape_formula(value: object) -> object:
    """Return the value, with an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value
