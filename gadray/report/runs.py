"""A store's runs side by side: their list, and the paired comparison of two."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from gadray.errors import InputError, suggest
from gadray.job.schema import AUTO
from gadray.printing import first_few
from gadray.report.run_tables import RunTables, where
from gadray.report.terminal import print_csv_or_json, print_table
from gadray.stats.baseline_test import gain
from gadray.stats.covariates.confounds import families
from gadray.stats.intervals import Sampling, estimate
from gadray.stats.metrics import headline_metric, metric_name
from gadray.stats.predictions import Predictions, read_predictions
from gadray.store.reader import Store, one_run
from gadray.store.runs import RunInfo


def print_runs(store: Store, states: Mapping[str, str], style: str) -> None:
    """Print a row for each run, with its state and `auto`'s headline result."""
    runs = store.runs()
    headlines = pd.DataFrame([_headline(store, store.info(run)) for run in runs["run"]])
    table = pd.concat([runs.assign(state=runs["run"].map(states)), headlines], axis=1)
    if style != "table":
        print_csv_or_json(table, style)
        return
    rows = [
        [
            row["run"],
            row["submitted"][:16].replace("T", " "),
            row["state"],
            row["target"],
            f"{metric_name(row['metric'])} {_with_interval(row['mean'], row)}" if row["metric"] else "",
            ", ".join(note for note in ("quick", "simulated", "shuffled", "split by segment") if _holds(note, row)),
        ]
        for row in table.to_dict("records")
    ]
    print_table(["run", "submitted (UTC)", "state", "target", "auto (95% interval)", "notes"], rows)


def print_comparison(store: Store, first: str, second: str, model: str, window: float | None, style: str) -> None:
    row = compare_runs(store, first, second, model, window)
    if style != "table":
        print_csv_or_json(pd.DataFrame([row]), style)
        return
    results = [[row[run], f"{row[f'{run}_mean']:.3g}"] for run in ("first", "second")]
    print_table(["run", f"{model}: {metric_name(row['metric'])}"], results)
    verdict = "neither is shown to be better"
    if row["ci_low"] > 0 or row["ci_high"] < 0:
        verdict = f"the {'second' if row['difference'] > 0 else 'first'} is better"
    print(
        f"On the same {row['subjects']} subjects, the second's gain over the first is "
        f"{_with_interval(row['difference'], row)}: {verdict}.\n"
        "The 95% interval is that of a paired t-test with Nadeau and Bengio's correction for shared training data. "
        "It does not allow for how many runs you have tried."
    )


def compare_runs(store: Store, first: str, second: str, model: str, window: float | None) -> dict[str, Any]:
    """Return both runs' headline metric under the subject split, and the second's gain (positive if it is better)."""
    infos = one_run(store, first), one_run(store, second)
    tables = [_subject_predictions(store, info, model, window) for info in infos]
    unit = "recording" if infos[0].job.per_recording else "subject"
    _check_comparable(store, infos, tables, unit)
    related = RunTables(store, next((info for info in infos if info.job.evaluation.keep_together), infos[0]))
    subjects, recordings = sorted(set(related.used["subject"].astype(str))), sorted(set(tables[0]["recording"]))
    classes, metric = infos[0].classes, headline_metric(infos[0].job)
    units = [
        predictions.per_unit()
        for table in tables
        for _, predictions in read_predictions(table, classes, subjects, recordings if unit == "recording" else ())
    ]
    sampling = _shared_sampling(infos, units, families(related.job, related.used))
    before, after = (estimate(predictions, [metric], sampling)[metric] for predictions in units)
    paired = gain(units[0], after, before)
    return {
        "first": infos[0].id,
        "second": infos[1].id,
        "model": model,
        "metric": metric,
        "subjects": tables[0]["subject"].nunique(),
        "first_mean": before.mean,
        "second_mean": after.mean,
        "difference": paired.difference,
        "ci_low": paired.ci_low,
        "ci_high": paired.ci_high,
        "p": paired.p,
    }


def _shared_sampling(infos: tuple[RunInfo, RunInfo], units: list[Predictions], family: Any) -> Sampling:
    """Return a sampling that holds for both runs: with either's sites, and the larger overlap of training sets."""
    first, second = (
        Sampling.of(rows, family, info.job.evaluation.group_by is not None)
        for info, rows in zip(infos, units, strict=True)
    )
    return replace(first if first.site is not None else second, overlap=max(first.overlap, second.overlap))


def _headline(store: Store, info: RunInfo) -> dict[str, Any]:
    job = info.job
    row: dict[str, Any] = {"target": job.outcome, "shuffled": job.evaluation.shuffle_labels}
    row |= {"target": f"{len(info.variants)} variants"} if info.variants else {}
    row |= {"split": "", "metric": "", "mean": math.nan, "ci_low": math.nan, "ci_high": math.nan}
    if info.complete and job.target and not info.variants:
        run = RunTables(store, info)
        for found in where(run.results, model=AUTO, split=run.split, level=run.level).to_dict("records"):
            row |= {name: found[name] for name in ("split", "metric", "mean", "ci_low", "ci_high")}
    return row


def _holds(note: str, row: Mapping[Any, Any]) -> bool:
    return row["split"] == "segment" if note == "split by segment" else row[note]


def _with_interval(value: float, row: Mapping[Any, Any]) -> str:
    return f"{value:.3g} ({row['ci_low']:.3g} to {row['ci_high']:.3g})"


def _subject_predictions(store: Store, info: RunInfo, model: str, window: float | None) -> pd.DataFrame:
    named = f"{store.path}: the run {info.id}"
    if info.job.target is None or "subject" not in info.job.evaluation.splits:
        raise InputError(f"{named} has no results by subject. It needs a target, and subject in evaluation.splits.")
    table = store.predictions(info.id).query("split == 'subject'")
    if model not in set(table["model"]):
        raise InputError(f"{named} has no model '{model}'. {suggest(model, table['model'].unique())}")
    table = table[table["model"] == model]
    lengths = table["window"].dropna().unique().tolist()
    if (window is None and len(lengths) > 1) or (window is not None and lengths and window not in lengths):
        listed = ", ".join(f"{length:g}" for length in lengths)
        raise InputError(f"{named} has {model} for windows of {listed} s. Choose one with --window.")
    return table[table["window"] == window] if window is not None and lengths else table


def _check_comparable(store: Store, infos: tuple[RunInfo, RunInfo], tables: list[pd.DataFrame], unit: str) -> None:
    named = f"{store.path}: the runs {infos[0].id} and {infos[1].id}"
    first, second = (dict(zip(table[unit], table["true"], strict=True)) for table in tables)
    if only_one := sorted(first.keys() ^ second.keys()):
        raise InputError(
            f"{named} did not test the same {unit}s: only one has {first_few(only_one)}. "
            "Leave those out of both with data.where, and submit again."
        )
    if first != second or infos[0].job.per_recording != infos[1].job.per_recording:
        raise InputError(f"{named} do not predict the same labels. Compare runs with the same target.")
