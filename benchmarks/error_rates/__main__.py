"""Measures every section's cells, and writes the page. Stop it at any time: it resumes from the cohorts on disk."""

import argparse
import importlib
import math
import pkgutil
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks import error_rates
from benchmarks.error_rates.harness import (
    COHORTS,
    LEAST_COVERAGE,
    MOST_FALSE_POSITIVES,
    SECOND_LOOK,
    Section,
    measure,
    misses_target,
    rates,
    slug,
)

ROOT = Path(__file__).parents[2]
INTRODUCTION = f"""# Error rates

How often gadray's 95% intervals hold the true value, and how often its tests fire at the 5% level. Every cohort here is
simulated, so that the truth is known. `make rates` measures all of it with gadray's own code and writes this page.

| An entry such as | Means |
|---|---|
| 96 (0.31) | The interval covered in 96% of the cohorts, and its median width was 0.31 |
| 4.2 / 87 | The test fired on 4.2% of the cohorts without an effect, and on 87% of those with one: its power |
| **91** (0.31) | A miss of the targets: coverage of at least {LEAST_COVERAGE:.0%}, and false positives in at most \
{MOST_FALSE_POSITIVES:.1%} |
| 96 (0.31), of 80% | gadray gave an interval in 80% of the cohorts, and these are counted |

With {COHORTS} cohorts, a rate of 5% or 95% has a standard error of {100 * math.sqrt(0.05 * 0.95 / COHORTS):.1f} \
points. So about one entry in 30 would miss a target by chance if every interval were exact. A row that misses one \
is therefore extended to {COHORTS * SECOND_LOOK:,} cohorts, all of which count, and is marked with a dagger (†).
"""


def sections() -> list[Section]:
    names = [module.name for module in pkgutil.iter_modules(error_rates.__path__) if module.name != "__main__"]
    modules = [importlib.import_module(f"{error_rates.__name__}.{name}") for name in names]
    return sorted((module.SECTION for module in modules if hasattr(module, "SECTION")), key=lambda each: each.order)


def entry(measured: pd.DataFrame) -> str:
    """Return the text of one cell of a table."""
    texts = {}
    for _, row in measured.dropna(subset="rate").iterrows():
        number = f"{100 * row['rate']:.{int(row['kind'] == 'false positives' or misses_target(row))}f}"
        texts[row["kind"]] = f"**{number}**" if misses_target(row) else number
        if row["kind"] == "coverage":
            given = f", of {row['given']:.0%}" if row["given"] < 0.98 else ""
            return f"{texts['coverage']} ({row['width']:.{2 if row['width'] < 10 else 0}f}){given}"
    return f"{texts.get('false positives', '-')} / {texts.get('power', '-')}" if texts else ""


def section_lines(section: Section, measured: pd.DataFrame, counts: list[int]) -> Iterator[str]:
    cohorts = f"{min(counts)}" if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"
    yield from (f"## {section.title}", "", section.text.strip(), "", f"Each row has {cohorts} cohorts.", "")
    notes = section.notes or {}
    for table in dict.fromkeys([*notes, *measured["table"]]):
        rows = measured[measured["table"] == table]
        if rows.empty:
            continue
        yield from (f"### {table}", "") if table else ()
        yield from (notes[table].strip(), "") if notes.get(table) else ()
        columns = list(dict.fromkeys(rows.sort_values("promised", ascending=False, kind="stable")["column"]))
        yield from (f"| Cohort | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|")
        for names, own in rows.groupby(["cell", "variant"], sort=False):
            entries = [entry(own[own["column"] == column]) for column in columns]
            yield f"| {'; '.join(filter(None, names))} | {' | '.join(entries)} |"
        yield ""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.error_rates", description=__doc__)
    parser.add_argument("--cohorts", type=int, default=COHORTS, help="in each cell; 0 only writes what is on disk")
    parser.add_argument("--only", default="", help="measure only where 'section: cell' holds this text")
    parser.add_argument("--folder", type=Path, default=ROOT / "build/error-rates", help="delete it to measure anew")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/error-rates.md")
    options = parser.parse_args()

    lines = [INTRODUCTION]
    for section in sections():
        measured, counts = [], []
        for cell in section.cells:
            name, started = f"{section.title}: {cell}", time.process_time()
            wanted = options.cohorts if slug(options.only) in slug(name) else 0
            outcomes = measure(section, cell, wanted, options.folder)
            if wanted >= COHORTS and any(misses_target(row) for _, row in rates(outcomes).iterrows()):
                outcomes = measure(section, cell, COHORTS * SECOND_LOOK, options.folder)
            if len(outcomes):
                count = outcomes["cohort"].nunique()
                measured.append(rates(outcomes).assign(cell=cell + "†" * (count == COHORTS * SECOND_LOOK)))
                counts.append(COHORTS if count == COHORTS * SECOND_LOOK else count)
            if wanted:
                missed = [row["column"] for _, row in measured[-1].iterrows() if misses_target(row)]
                print(f"{name}: {time.process_time() - started:.0f} CPU s; misses: {missed or 'none'}", flush=True)
        if measured:
            lines += section_lines(section, pd.concat(measured), counts)
    options.page.write_text("\n".join(lines), encoding="utf-8", newline="\n")
    print(f"Wrote {options.page}")


if __name__ == "__main__":
    main()
