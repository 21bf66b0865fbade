"""Runs a trial on many simulated cohorts, keeps the outcomes on disk, and turns them into rates."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from gadray.keys import derive_seed

COHORTS = 400
SECOND_LOOK = 4
"""A cell that misses a target is measured on so many times the cohorts, to tell a miss from bad luck."""
LEAST_COVERAGE, MOST_FALSE_POSITIVES = 0.93, 0.075
_KEYS = ["table", "column", "variant"]


@dataclass(frozen=True)
class Fired:
    """Whether a test fired. The page gives its rate on `null` cohorts and, beside that, its power on the others."""

    column: str
    fired: bool | float
    """Or the probability that it would."""
    null: bool
    table: str = ""
    """The heading of the table, in a section that has several."""


@dataclass(frozen=True)
class Interval:
    """A 95% interval, and the value that it should hold."""

    column: str
    low: float
    high: float
    truth: float
    table: str = ""
    averaged: bool = False
    """Whether the value to hold is the mean of `truth` over the cell's cohorts."""
    promised: bool = True
    """False for a value that the interval is not meant to hold, which is measured to show that."""
    variant: str = ""
    """For a trial that draws several cohorts, the words that tell this one's row apart."""


Trial = Callable[[np.random.Generator], Iterable[Fired | Interval]]
"""Draws a cohort from the generator, and yields what gadray made of it."""


@dataclass(frozen=True)
class Section:
    """A part of the page. Each cell is a row of its tables, and each `column` of the outcomes a column."""

    title: str
    text: str
    cells: Mapping[str, Trial]
    notes: Mapping[str, str] | None = None
    """Text to put under a table's heading."""
    order: int = 50


def measure(section: Section, cell: str, cohorts: int, folder: Path | None = None) -> pd.DataFrame:
    """Return a row for each outcome of a cell's cohorts. Those that `folder` holds already are not run again."""
    path = folder and folder / slug(section.title) / f"{slug(cell)}.jsonl"
    lines = path.read_text(encoding="utf-8").split("\n")[:-1] if path and path.exists() else []
    if path and len(lines) < cohorts:  # Without the part of a line that an interruption may have left.
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    for number in range(len(lines), cohorts):
        outcomes = section.cells[cell](np.random.default_rng(derive_seed(section.title, cell, number)))
        lines.append(json.dumps([vars(outcome) for outcome in outcomes], default=lambda value: value.item()))
        if path:
            with path.open("a", encoding="utf-8") as file:
                file.write(lines[-1] + "\n")
    return pd.DataFrame([row | {"cohort": n} for n, line in enumerate(lines) for row in json.loads(line)])


def slug(name: str) -> str:
    return re.sub(r"\W+", "-", name.lower()).strip("-")


def rates(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each table, column and `kind`: coverage, false positives or power.

    An interval that gadray withheld counts as neither covering nor missing, and `given` is the share of the others.
    """
    rows = []
    outcomes = outcomes.assign(variant=outcomes["variant"].fillna("") if "variant" in outcomes else "")
    for (table, column, variant), part in outcomes.groupby(_KEYS, sort=False) if len(outcomes) else ():
        names = {"table": table, "column": column, "variant": variant, "promised": True}
        tests = part.dropna(subset="fired") if "fired" in part else part[:0]
        for null, own in tests.groupby("null") if len(tests) else ():
            kind = "false positives" if null else "power"
            rows.append(names | {"kind": kind, "rate": own["fired"].astype(float).mean(), "n": own["cohort"].nunique()})
        if len(intervals := part.drop(index=tests.index)):
            first = intervals.iloc[0]
            if first["averaged"]:
                intervals = intervals.assign(truth=intervals["truth"].mean())
            given = intervals.dropna(subset=["low", "high", "truth"])
            covered = (given["low"] - 1e-9 <= given["truth"]) & (given["truth"] <= given["high"] + 1e-9)
            rows.append(
                names
                | {"kind": "coverage", "rate": covered.mean(), "n": given["cohort"].nunique()}
                | {"width": (given["high"] - given["low"]).median(), "given": len(given) / len(intervals)}
                | {"truth": given["truth"].mean(), "promised": bool(first["promised"])}
            )
    return pd.DataFrame(rows, columns=[*_KEYS, "kind", "rate", "n", "width", "given", "truth", "promised"])


def misses_target(rate: pd.Series) -> bool:
    """Return whether a row of `rates` is outside the manual's targets."""
    if rate["kind"] == "coverage":
        return bool(rate["promised"] and rate["rate"] < LEAST_COVERAGE - 1e-9)
    return bool(rate["kind"] == "false positives" and rate["rate"] > MOST_FALSE_POSITIVES + 1e-9)


def beyond_chance(measured: pd.DataFrame) -> list[str]:
    """Return the `rates` with more errors than a true rate of 5% gives once in 500 times. For tests on few cohorts.

    With 100 cohorts that is over 12 errors, which a true rate of 20% gives 97 times in 100.
    """
    found = []
    for row in measured[(measured["kind"] != "power") & measured["promised"] & (measured["n"] > 0)].itertuples():
        errors = 1 - row.rate if row.kind == "coverage" else row.rate
        if errors * row.n > stats.binom.ppf(0.998, row.n, 0.05) + 1e-9:
            found.append(f"{row.table} {row.column} {row.variant}: {row.kind} {row.rate:.1%} of {row.n}".strip())
    return found
