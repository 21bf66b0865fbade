"""The checks on a run, as a few plain sentences in reading order."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from gadray.evaluation.verdict import ALPHA
from gadray.job.schema import AUTO, BASELINE, Job

SEGMENT_CAVEAT = (
    "The segment split puts windows of the same person in both training and test data, so a model can "
    "score by recognising people. Its figures say nothing about new people."
)
_METRIC_NAMES = {"balanced_accuracy": "balanced accuracy", "mae": "MAE"}
_NAMED = 3

_Check = tuple[str, str, str]
"""check, severity, message"""


def checks(
    job: Job,
    classes: Sequence[str],
    metric: str,
    tables: Mapping[str, pd.DataFrame],
    recordings: pd.DataFrame,
    fits: pd.DataFrame,
    overlaps: pd.DataFrame,
) -> pd.DataFrame:
    rows: list[_Check] = []
    results = tables["results"][tables["results"]["metric"] == metric]
    if len(results):
        subjects = recordings.loc[recordings["status"] == "ok", "subject"].nunique()
        rows += _answer(job, classes, results, tables["comparisons"], subjects)
    rows += _kind_of_run(job)
    if len(results):
        rows += _models(tables["comparisons"], fits)
        rows += _splits(job, results)
        rows += _permutation(job, tables["permutations"])
        rows += _confounds(job, tables["confounds"])
    rows += _recordings(recordings, overlaps)
    return pd.DataFrame(rows, columns=["check", "severity", "message"])


def _answer(
    job: Job, classes: Sequence[str], results: pd.DataFrame, comparisons: pd.DataFrame, subjects: int
) -> Iterator[_Check]:
    split = job.evaluation.headline_split
    level = "subject" if split == "subject" else "epoch"
    rows = results[(results["split"] == split) & (results["level"] == level)]
    tests = comparisons[(comparisons["split"] == split) & (comparisons["model"] == AUTO)]
    if tests.empty:
        yield "answer", "answer", "The job lists no model besides the baseline."
        return
    auto, test = rows[rows["model"] == AUTO].iloc[0], tests.iloc[0]
    baseline = auto["mean"] + test["difference"] * (-1 if classes else 1)
    site = job.evaluation.group_by
    if split == "segment":
        setting = f"Split by segment ({subjects} subjects)"
        verdict = f". {SEGMENT_CAVEAT} For a verdict, add subject to evaluation.splits."
    else:
        setting = f"On held-out subjects ({subjects} in all{f', one {site} at a time' if site else ''})"
        outcome = "beats the baseline" if test["better"] else "is not shown to beat the baseline"
        verdict = f": it {outcome} ({_p(test['p_holm'])})."
    message = (
        f"{setting}, auto has {_figure(auto)} per {'subject' if level == 'subject' else 'window'}, "
        f"against the baseline's {_number(baseline, auto['metric'])}{verdict}"
    )
    if split == "subject" and not test["better"] and test["ci_low"] > 0:
        within = f"Within each {site}, the" if site else "The"
        message += (
            f" {within} match with the labels could be chance, and pooled folds understate the baseline."
        )
    if auto["ci_low"] == auto["ci_high"]:
        message += " Every resample scores the same, so the interval understates the uncertainty."
    if len(classes) == 2:
        message += f" The positive class is {classes[1]}."
    yield "answer", "answer", message


def _kind_of_run(job: Job) -> Iterator[_Check]:
    if job.data.simulate:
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
        f"{tests['better'].sum()} of the {len(tests)} candidates beat the baseline"
    )
    if made := pairs["p"].notna().sum():
        message += f", and {pairs['better'].sum()} of {_count(made, 'pair')} compared differ"
    yield "models", "info", f"{message}."


def _splits(job: Job, results: pd.DataFrame) -> Iterator[_Check]:
    if len(job.evaluation.splits) < 2:
        return
    auto = results[(results["model"] == AUTO) & (results["level"] == "epoch")].set_index("split")
    if len(auto) == 2:
        metric, segment, subject = auto["metric"].iloc[0], *auto.loc[["segment", "subject"], "mean"]
        message = (
            f"Per window, auto's {_METRIC_NAMES[metric]} is {_number(segment, metric)} split by segment and "
            f"{_number(subject, metric)} split by subject: a gap of {_number(abs(segment - subject), metric)}."
        )
        yield "gap", "info", message
    yield "segment", "warning", SEGMENT_CAVEAT


def _permutation(job: Job, permutations: pd.DataFrame) -> Iterator[_Check]:
    for _, row in permutations[permutations["model"] == AUTO].iterrows():
        count, metric = row["permutations"], row["metric"]
        message = (
            f"In {_count(count, 'rerun')} with permuted labels, auto's {_METRIC_NAMES[metric]} per subject "
            f"averaged {_number(row['null_mean'], metric)}, against {_number(row['observed'], metric)} with "
            f"the run's labels: {_p(row['p'])}."
        )
        if 1 / (count + 1) > ALPHA:
            message += f" With so few, p cannot reach {ALPHA}: set evaluation.permutations to 99 or more."
        elif row["p"] * (count + 1) < 1.5:
            message += " That is the smallest p that this many can give."
        if job.evaluation.headline_split == "segment":
            message += " All were split by segment, where a model can score by recognising people."
        yield "permutation", "info", message


def _confounds(job: Job, confounds: pd.DataFrame) -> Iterator[_Check]:
    sources = {"covariates": "The covariates", "acquisition": "Acquisition facts"}
    for _, row in confounds.iterrows():
        facts = f"{sources[row['source']]} ({row['predictors']})"
        if row["better"]:
            alone = (
                f" Enough by itself: {row['alone']}." if row["alone"] not in ("", row["predictors"]) else ""
            )
            message = (
                f"{facts} predict the target without any EEG, with {_figure(row)}, which beats the "
                f"baseline ({_p(row['p'])}).{alone} The models may be learning this instead of the target."
            )
            yield row["source"], "warning", message
        else:
            yield row["source"], "info", f"{facts} alone are not shown to beat the baseline: {_figure(row)}."
    target = job.target.column.casefold() if job.target else None
    others = [name for name in job.evaluation.covariates if name.casefold() != target]
    for name in set(job.evaluation.covariates) - set(others):
        yield "covariates", "info", f"The covariate {name} is the target itself, and was not checked."
    if others and "covariates" not in set(confounds["source"]):
        yield "covariates", "info", f"The covariates ({', '.join(others)}) are the same for every subject."


def _recordings(recordings: pd.DataFrame, overlaps: pd.DataFrame) -> Iterator[_Check]:
    def pairs(rows: pd.DataFrame) -> str:
        return _some(
            [f"{row['first']} and {row['second']}, {row['seconds']:.0f} s" for _, row in rows.iterrows()]
        )

    if len(overlaps):
        same = overlaps["first_subject"].astype(str) == overlaps["second_subject"].astype(str)
        if (~same).any():
            message = (
                f"Recordings of different subjects share signal ({pairs(overlaps[~same])}). One person may be "
                "on both sides of the subject split, which inflates the scores. Remove one of each pair."
            )
            yield "overlaps", "warning", message
        if same.any():
            message = (
                f"Recordings of the same subject share signal ({pairs(overlaps[same])}), which counts twice."
            )
            yield "overlaps", "info", message
    for status, check, what in (
        ("duplicate", "duplicates", "Left out as copies of others"),
        ("skipped", "skipped", "Skipped"),
    ):
        names = recordings.loc[recordings["status"] == status, "recording"].astype(str).tolist()
        if names:
            count = f"{len(names)} of {_count(len(recordings), 'recording')}"
            yield (
                check,
                "warning",
                f"{what}: {count} ({_some(names)}). The recordings table gives the reasons.",
            )


def _figure(row: pd.Series) -> str:
    mean, low, high = (_number(row[column], row["metric"]) for column in ("mean", "ci_low", "ci_high"))
    return f"{_METRIC_NAMES[row['metric']]} {mean} (95% interval {low} to {high})"


def _number(value: float, metric: str) -> str:
    """Errors are in the target's unit, which may be tiny."""
    return f"{value:.2g}" if metric == "mae" and 0 < value < 0.1 else f"{abs(value):.2f}"


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _some(names: Sequence[str]) -> str:
    more = [f"and {len(names) - _NAMED} more"] if len(names) > _NAMED else []
    return "; ".join([*names[:_NAMED], *more])
