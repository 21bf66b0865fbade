"""The report on a job with `vary`: its sentences, its table and its methods. None singles out the best variant."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import pandas as pd

from gadray.printing import counted, decimals, listed, number, p_equals, p_value, with_interval
from gadray.report.run_tables import groups
from gadray.report.tables import Table
from gadray.results import TABLES
from gadray.stats.metrics import metric_name


def varied_keys(variants: pd.DataFrame) -> list[str]:
    return [name for name in variants if name not in TABLES["variants"].columns]


def choice_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def variant_checks(variants: pd.DataFrame, checks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return an answer for each target, and then each kind of warning that the variants' own `checks` hold."""
    by_target = groups(variants, "outcome", "metric")
    rows = [("answer", "answer", _answer(outcome, metric, own, len(by_target))) for (outcome, metric), own in by_target]
    note = (
        "The variants share their subjects, so they are no independent replications, and the best of them overstates "
        "what to expect. Report them all."
    )
    rows.append(("variants", "info", note))
    warned: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for run, own in zip(variants["run"], checks, strict=True):
        for check, messages in groups(own[own["severity"] == "warning"], "check"):
            warned[check].append((run, " ".join(messages["message"])))
    for check, found in warned.items():
        (run, message), alike = found[0], len({message for _, message in found}) == 1
        share = f"In {len(found)} of {counted(len(variants), 'variant')}{'' if alike else f', such as {run}'}: "
        rows.append((check, "warning", message if alike and len(found) == len(variants) else share + message))
    return pd.DataFrame(rows, columns=TABLES["checks"].columns)


def _answer(outcome: str, metric: str, rows: pd.DataFrame, targets: int) -> str:
    digits, name = decimals(rows["mean"]), metric_name(metric)
    corrected = f", after Holm's correction for {targets} targets" * (targets > 1)
    if len(rows) == 1:
        row = rows.iloc[0]
        verdict = (
            f"{'beats' if row['better'] else 'is not shown to beat'} chance ({p_equals(row['p_holm'])}{corrected})"
        )
        score = with_interval(row, digits, label="95% interval ")
        return (
            f"For {outcome}, the {name} is {score}, which {verdict if pd.notna(row['p']) else 'could not be tested'}."
        )
    median, low, high = (number(value, digits) for value in rows["mean"].quantile([0.5, 0, 1]))
    untested = f" {untested} could not be tested." if (untested := rows["p"].isna().sum()) else ""
    return (
        f"For {outcome}, the {name} over {len(rows)} variants has a median of {median} and a range of {low} to {high}, "
        f"and {rows['better'].sum()} of the {len(rows)} beat chance{corrected}.{untested}"
    )


def variant_table(variants: pd.DataFrame, folder: str = "") -> Table:
    """Return a row for each variant, in the order of the job. Each links to its report in `folder`."""
    keys, corrects = varied_keys(variants), variants["outcome"].nunique() > 1
    digits = variants.groupby(["outcome", "metric"])["mean"].transform(decimals).astype(int)
    rows = [
        [
            *(choice_text(row[key]) for key in keys),
            f"{metric_name(row['metric'])} {with_interval(row, own_digits)}",
            *map(p_value, [row["p"], *[row["p_holm"]] * corrects]),
            "yes" if row["better"] else "no",
            row["run"],
        ]
        for row, own_digits in zip(variants.to_dict("records"), digits, strict=True)
    ]
    header = [*keys, "main result (95% interval)", "p", *["corrected p"] * corrects, "beats chance", "run"]
    note = "p is against the baseline." + " It is corrected across the targets, under each setting." * corrects
    links = [f"{folder}{run}.html" for run in variants["run"]]
    return Table("variants", "Every variant", header, rows, note, (*range(len(keys) + 1), len(header) - 1), links)


def variant_methods(variants: pd.DataFrame) -> Iterator[str]:
    choices = (f"{key} ({', '.join(map(choice_text, variants[key].unique()))})" for key in varied_keys(variants))
    yield (
        f"We repeated the whole analysis for each of {len(variants)} combinations of {listed(choices)}, and report all "
        "of them, as a specification curve (Simonsohn et al. 2020, doi:10.1038/s41562-020-0912-z) and by their median "
        "and range."
    )
    if variants["outcome"].nunique() > 1:
        yield "Under each combination of the other settings, p-values were corrected across outcomes by Holm's method."
    yield "Each variant's own report gives its methods."
