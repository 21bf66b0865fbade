"""Results and predictions on standard output, as a table, CSV or JSON."""

import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gadray.errors import InputError
from gadray.printing import listed, printable
from gadray.report.run_tables import RunTables
from gadray.report.tables import accuracy_rows, describe_run, model_table, safe_for_spreadsheets
from gadray.report.variants import variant_table
from gadray.store.reader import Store

_TERMINAL, _SHORTEST_NAME = 80, 17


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
        print_csv_or_json(store.table("variants" if info.variants else "results", info.id), style)
        for message in checks.loc[checks["severity"] == "warning", "message"]:
            print(f"Warning: {printable(message)}", file=sys.stderr)
        return
    tables = RunTables(store, info)
    table = variant_table(tables.table("variants")) if info.variants else model_table(tables)
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 110)
    console.print(Text(printable(describe_run(tables)), style="bold"), soft_wrap=True)
    print_table(table.header, table.rows)
    if table.note:
        console.print(Text(table.note), end="\n\n")
    leading, rest = (list(zip(part["severity"], part["message"], strict=True)) for part in tables.checks)
    lines = [*leading, *(("info", sentence) for sentence in ([] if info.variants else accuracy_sentences(tables)))]
    lines += [(severity, message) for severity, message in rest if message not in table.note]
    for severity, message in lines:
        prefix, colour = {"answer": ("", "bold"), "warning": ("Warning: ", "yellow")}.get(severity, ("", ""))
        console.print(Text(printable(prefix + message), style=colour))


def accuracy_sentences(run: RunTables) -> list[str]:
    """Return `auto`'s sensitivity, specificity and predictive values, as a sentence for each class and cohort."""
    sentences = []
    for cohort, name, cells in accuracy_rows(run):
        where = f" in the external cohort {cohort}" if cohort else ""
        sentences.append(f"For {name}{where}, the model has {listed(map(' '.join, cells.items()))}.")
    if sentences:
        unit = f"{run.unit}, split by segment" if run.split == "segment" else run.unit
        sentences[-1] += f" These are per {unit}, and predictive values hold only at {run.prevalence}."
    return sentences


def print_predictions(rows: Sequence[Mapping[str, Any]], style: str) -> None:
    """Print the rows that `gadray.predict` returns. `style` is "table", "csv" or "json"."""
    table = pd.DataFrame(rows)
    if style != "table":
        print_csv_or_json(table, style)
        return
    columns = ["predicted", *(name for name in table if name.startswith("proba_") or name in ("low", "high"))]
    cells = {name: [printable(_format_cell(name, value)) for value in table[name].tolist()] for name in columns}
    if _width(cells) > _TERMINAL - 2 * _SHORTEST_NAME and "low" not in table:  # Many classes, or long names.
        own = [format(row["proba_" + row["predicted"]], ".2f") for row in rows]
        cells = {"predicted": [_shortened(name, _SHORTEST_NAME) for name in cells["predicted"]], "probability": own}
    cells["unfamiliar"] = [{True: "YES", False: "no", None: "?"}[row.get("out_of_distribution")] for row in rows]
    # Several recordings make one row only for a person, who may have a shorter name.
    names = [
        printable(row["subject"] if row.get("subject") and "; " in row["recording"] else row["recording"])
        for row in rows
    ]
    cells = {"recording": [_shortened(name, _TERMINAL - _width(cells)) for name in names]} | cells
    print_table(list(cells), list(zip(*cells.values(), strict=True)))
    notes = [f"From low to high is a {100 * share:g}% prediction interval." for share in table.get("coverage", [])[:1]]
    notes += [f"{name}: {row['flags']}." for name, row in zip(names, rows, strict=True) if row.get("flags")]
    for note in (*notes, *(f"Warning about this model: {cautions}." for cautions in table["cautions"][:1] if cautions)):
        print(textwrap.fill(printable(note), _TERMINAL, subsequent_indent="  ", break_on_hyphens=False))


def _width(cells: Mapping[str, Sequence[str]]) -> int:
    """Return the characters that these columns take, each with the gap before it."""
    return sum(max(map(cell_len, [name, *own])) + 3 for name, own in cells.items())


def _shortened(name: str, width: int) -> str:
    """Return the end of a name, since paths differ there."""
    tails = ("..." + name[start:] for start in range(len(name) + 1))
    return name if cell_len(name) <= width else next(tail for tail in tails if cell_len(tail) <= width)


def _format_cell(column: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    # A continuous prediction is in the target's unit and may be tiny: keep two significant digits.
    return f"{value:.2g}" if 0 < abs(value) < 0.1 and not column.startswith("proba_") else f"{value:.2f}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="right" if position else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    # Wider than any terminal: a narrow one may wrap a line, but rich must never cut a number short.
    Console(width=10_000).print(table, "")


def print_csv_or_json(table: pd.DataFrame, style: str) -> None:
    if style == "json":
        print(table.to_json(orient="records", indent=1, double_precision=15))
        return
    safe_for_spreadsheets(table).to_csv(sys.stdout, index=False, lineterminator="\n")
