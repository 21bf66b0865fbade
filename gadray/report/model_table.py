"""The table that compares the models, formatted as text for both the terminal and the HTML report."""

import math
from dataclasses import dataclass

import pandas as pd

from gadray.job.schema import BASELINE
from gadray.stats.headline import HEADLINE_LEVEL, LEVEL_NAMES, headline_metric, metric_name
from gadray.store.reader import Store
from gadray.store.runs import RunInfo


@dataclass(frozen=True)
class ModelTable:
    """One row of formatted cells for each model and window length."""

    title: str
    header: list[str]
    rows: list[list[str]]
    footnote: str
    """The warning about the segment split, or empty if the run did not use that split."""


def model_table(store: Store, info: RunInfo) -> ModelTable:
    """Return each model's headline metric with its interval, and whether it beats the baseline."""
    results, tests = store.results(info.id), store.comparisons(info.id)
    split = info.job.evaluation.headline_split
    level, headline = HEADLINE_LEVEL[split], headline_metric(info.job)
    secondary = "auc" if info.classes else "pearson"  # Neither depends on a threshold or a scale.
    by_name = results.assign(window=results["window"].fillna(0)).set_index(
        ["model", "window", "split", "level", "metric"]
    )
    values = dict(zip(by_name.index, by_name[["mean", "ci_low", "ci_high"]].to_numpy(), strict=True))
    scale = results.loc[results["metric"] == headline, "mean"].max()
    digits = max(2, 1 - math.floor(math.log10(scale))) if scale > 0 else 2
    beats = _beats_baseline(tests, split)

    star = "*" if split == "segment" else ""
    header = ["model", "window", f"{metric_name(headline)}{star}", "95% interval", f"{metric_name(secondary)}{star}"]
    if split == "subject":
        header += ["beats baseline", "per window"]
        header += ["by segment*"] if "segment" in info.job.evaluation.splits else []
    rows = []
    for model, window in dict.fromkeys(key[:2] for key in values):
        mean, low, high = (_number(value, digits) for value in values[model, window, split, level, headline])
        # The baseline predicts one value per fold, so its ranking of subjects is an accident of the folds.
        other = "" if model == BASELINE else _number(values[model, window, split, level, secondary][0], 2)
        row = [model, f"{window:g} s" if window else "", mean, f"{low} to {high}", other]
        if split == "subject":
            row.append(beats.get((model, window), ""))
            splits = sorted(info.job.evaluation.splits, reverse=True)
            row += [_number(values[model, window, each, "epoch", headline][0], digits) for each in splits]
        rows.append(row)
    kind = ", ".join(["simulated data"] * info.simulated + ["quick run"] * info.quick)
    title = f"{info.id}{f' ({kind})' if kind else ''}: split by {split}, scored per {LEVEL_NAMES[level]}"
    caveats = results.loc[results["split"] == "segment", "caveat"]
    return ModelTable(title, header, rows, f"* {caveats.iloc[0]}" if len(caveats) else "")


def _beats_baseline(tests: pd.DataFrame, split: str) -> dict[tuple[str, float], str]:
    """Return "yes" or "no" for each (model, window length) that was tested against the baseline."""
    if tests.empty:
        return {}
    tests = tests[(tests["split"] == split) & (tests["other"] == BASELINE)]
    names = zip(tests["model"], tests["window"].fillna(0), strict=True)
    return {name: "yes" if better else "no" for name, better in zip(names, tests["better"], strict=True)}


def _number(value: float, digits: int) -> str:
    return "n/a" if math.isnan(value) else f"{value:.{digits}f}"
