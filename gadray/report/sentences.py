"""The checks on a run, as a few plain sentences in reading order."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from gadray.job.schema import AUTO, BASELINE, Job
from gadray.stats.baseline_test import ALPHA
from gadray.stats.confounds import checked_covariates
from gadray.stats.headline import HEADLINE_LEVEL, LEVEL_NAMES, headline_metric, metric_name

SEGMENT_CAVEAT = (
    "The segment split puts windows of the same person in both training and test data, so a model can "
    "score by recognising people. Its figures say nothing about new people."
)
_NAMED = 3

_Check = tuple[str, str, str]
"""A row of the checks table: check, severity and message."""


@dataclass(frozen=True)
class RunFacts:
    """What the checks need to know of a run, besides its statistics."""

    job: Job
    classes: Sequence[str]
    simulated: bool
    recordings: pd.DataFrame
    fits: pd.DataFrame
    overlaps: pd.DataFrame


def checks(run: RunFacts, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the checks table, whose first row is the run's answer if it has models."""
    rows = list(_kind_of_run(run))
    results = tables["results"][tables["results"]["metric"] == headline_metric(run.job)]
    if len(results):
        rows = [
            *_answer(run, results, tables["comparisons"]),
            *rows,
            *_models(tables["comparisons"], run.fits),
            *_splits(run.job, results),
            *_permutation(run.job, tables["permutations"]),
            *_confounds(run.job, tables["confounds"]),
        ]
    rows += [*_overlaps(run.overlaps), *_left_out(run.recordings)]
    return pd.DataFrame(rows, columns=["check", "severity", "message"])


def _answer(run: RunFacts, results: pd.DataFrame, comparisons: pd.DataFrame) -> Iterator[_Check]:
    job, classes = run.job, run.classes
    split = job.evaluation.headline_split
    level = HEADLINE_LEVEL[split]
    rows = results[(results["split"] == split) & (results["level"] == level)]
    tests = comparisons[(comparisons["split"] == split) & (comparisons["model"] == AUTO)]
    if tests.empty:
        yield "answer", "answer", "The job lists no model besides the baseline."
        return
    auto, test = rows[rows["model"] == AUTO].iloc[0], tests.iloc[0]
    baseline = auto["mean"] + test["difference"] * (-1 if classes else 1)
    site = job.evaluation.group_by
    if split == "segment":
        verdict = f". {SEGMENT_CAVEAT} For a verdict, add subject to evaluation.splits."
    else:
        conclusion = "beats the baseline" if test["better"] else "is not shown to beat the baseline"
        verdict = f": it {conclusion} ({_p(test['p_holm'])})."
    message = (
        f"{_setting(run)}, auto has {_with_interval(auto)} per {LEVEL_NAMES[level]}, "
        f"against the baseline's {_number(baseline, auto['metric'])}{verdict}"
    )
    if split == "subject" and not test["better"] and test["ci_low"] > 0:
        within = f" within each {site}" if site else ""
        message += f" Pooling folds understates the baseline, and the match{within} could be chance."
    if auto["ci_low"] == auto["ci_high"]:
        message += " Every resample scores the same, so the interval understates the uncertainty."
    if len(classes) == 2:
        message += f" The positive class is {classes[1]}."
    yield "answer", "answer", message


def _setting(run: RunFacts) -> str:
    settings = run.job.evaluation
    subjects = run.recordings.loc[run.recordings["status"] == "ok", "subject"].nunique()
    if settings.headline_split == "segment":
        return f"On {subjects} subjects split by segment"
    if settings.group_by:
        return f"On {subjects} subjects, held out one {settings.group_by} at a time"
    if settings.scheme == "holdout":
        tested = run.fits.loc[run.fits["split"] == "subject", "n_test"].max()
        return f"On {_count(settings.repeats, 'held-out set')} of {tested} of the {subjects} subjects"
    return f"On {subjects} held-out subjects"


def _kind_of_run(run: RunFacts) -> Iterator[_Check]:
    job = run.job
    if run.simulated:
        yield "simulated", "warning", "The data is simulated: these figures say nothing about real EEG."
    if job.quick:
        yield "quick", "warning", "This is a quick run, a smoke test on part of the data. Do not report it."
    if job.evaluation.shuffle_labels:
        message = "The labels were shuffled among the subjects as a control: there is nothing real to learn."
        yield "shuffled", "warning", message


def _models(comparisons: pd.DataFrame, fits: pd.DataFrame) -> Iterator[_Check]:
    rows = comparisons[(comparisons["split"] == "subject") & (comparisons["model"] != AUTO)]
    tests, pairs = rows[rows["other"] == BASELINE], rows[rows["other"] != BASELINE]
    auto = fits[(fits["split"] == "subject") & (fits["model"] == AUTO)]
    if len(tests) < 2 or auto.empty:
        return
    chosen = auto.groupby(["chosen_model", "chosen_window"], observed=True, dropna=False).size()
    model, window = chosen.idxmax()
    message = (
        f"auto picks a model and window length in each fold from the training data alone: most often "
        f"{model} at {window:g} s ({chosen.max()} of {_count(len(auto), 'fold')}). After Holm's correction, "
        f"the baseline is beaten by {tests['better'].sum()} of the {len(tests)} candidates"
    )
    if made := pairs["p"].notna().sum():
        message += f", and a difference is shown in {pairs['better'].sum()} of {_count(made, 'pair')}"
    yield "models", "info", f"{message}."


def _splits(job: Job, results: pd.DataFrame) -> Iterator[_Check]:
    if len(job.evaluation.splits) < 2:
        return
    auto = results[(results["model"] == AUTO) & (results["level"] == "epoch")].set_index("split")
    if len(auto) == 2:
        metric, segment, subject = auto["metric"].iloc[0], auto["mean"]["segment"], auto["mean"]["subject"]
        gap = _number(abs(segment - subject), metric)
        message = (
            f"Per window, auto's {metric_name(metric)} is {_number(segment, metric)} split by segment and "
            f"{_number(subject, metric)} split by subject: a gap of {gap}."
        )
        yield "gap", "info", message
    yield "segment", "warning", SEGMENT_CAVEAT


def _permutation(job: Job, permutations: pd.DataFrame) -> Iterator[_Check]:
    for _, row in permutations[permutations["model"] == AUTO].iterrows():
        count, metric = row["permutations"], row["metric"]
        message = (
            f"In {_count(count, 'rerun')} with permuted labels, auto's {metric_name(metric)} per subject "
            f"averaged {_number(row['null_mean'], metric)}, against {_number(row['observed'], metric)} with "
            f"the run's labels: {_p(row['p'])}."
        )
        if 1 / (count + 1) >= ALPHA:
            message += f" With so few, p cannot fall under {ALPHA}: set evaluation.permutations to 99 or more."
        elif row["p"] == 1 / (count + 1):
            message += " That is the smallest p that this many can give."
        if job.evaluation.headline_split == "segment":
            message += " All were split by segment, where a model can score by recognising people."
        yield "permutation", "info", message


def _confounds(job: Job, confounds: pd.DataFrame) -> Iterator[_Check]:
    sources = {"covariates": "The covariates", "acquisition": "Acquisition facts"}
    for _, row in confounds.iterrows():
        facts = f"{sources[row['source']]} ({row['predictors']})"
        if row["better"]:
            alone = f" Enough by itself: {row['alone']}." if row["alone"] not in ("", row["predictors"]) else ""
            message = (
                f"{facts} predict the target without any EEG, with {_with_interval(row)}, which beats the "
                f"baseline ({_p(row['p'])}).{alone} The models may be learning this instead of the target."
            )
            yield row["source"], "warning", message
        else:
            yield row["source"], "info", f"{facts} alone are not shown to beat the baseline: {_with_interval(row)}."
    others = checked_covariates(job)
    for name in sorted(set(job.evaluation.covariates) - set(others)):
        yield "covariates", "info", f"The covariate {name} is the target itself, and was not checked."
    if others and "covariates" not in set(confounds["source"]):
        yield "covariates", "info", f"The covariates ({', '.join(others)}) are the same for every subject."


def _overlaps(overlaps: pd.DataFrame) -> Iterator[_Check]:
    across: list[str] = []
    within: list[str] = []
    for _, row in overlaps.iterrows():
        pairs = within if row["first_subject"] == row["second_subject"] else across
        pairs.append(f"{row['first']} and {row['second']}, {row['seconds']:.0f} s")
    if across:
        message = (
            f"Recordings of different subjects share signal ({_first_few(across)}). One person may be on both "
            "sides of the subject split, which inflates the scores. Remove one of each pair."
        )
        yield "overlaps", "warning", message
    if within:
        yield "overlaps", "info", f"Recordings of one subject share signal ({_first_few(within)}): it counts twice."


def _left_out(recordings: pd.DataFrame) -> Iterator[_Check]:
    for status, check, what in (
        ("duplicate", "duplicates", "Left out as copies of others"),
        ("skipped", "skipped", "Skipped"),
    ):
        names = recordings.loc[recordings["status"] == status, "recording"].astype(str).tolist()
        if names:
            count = f"{len(names)} of {_count(len(recordings), 'recording')}"
            yield check, "warning", f"{what}: {count} ({_first_few(names)}). The recordings table gives the reasons."


def _with_interval(row: pd.Series) -> str:
    mean, low, high = (_number(row[column], row["metric"]) for column in ("mean", "ci_low", "ci_high"))
    return f"{metric_name(row['metric'])} {mean} (95% interval {low} to {high})"


def _number(value: float, metric: str) -> str:
    """Format a metric with two decimals. A small MAE keeps two significant digits, since its unit is the target's."""
    return f"{value:.2g}" if metric == "mae" and 0 < value < 0.1 else f"{abs(value):.2f}"


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _first_few(names: Sequence[str]) -> str:
    more = [f"and {len(names) - _NAMED} more"] if len(names) > _NAMED else []
    return "; ".join([*names[:_NAMED], *more])
