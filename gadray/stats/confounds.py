"""Confound checks: how well covariates or acquisition facts predict the target without any EEG."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from gadray.job.schema import Job
from gadray.stats.baseline_test import ALPHA, against_baseline
from gadray.stats.bootstrap import Estimate, estimate, resample_subjects
from gadray.stats.metrics import Floats
from gadray.stats.predictions import Predictions

_RIDGE = 1.0
_RANK_DECAY = 2.0


@dataclass(frozen=True)
class Design:
    """The subjects' labels, and the cross-validation folds in which the models were tested."""

    labels: NDArray[Any]
    classes: int
    repeat: NDArray[np.int64]
    fold: NDArray[np.int64]
    subject: NDArray[np.int64]
    """With `repeat` and `fold`, a row for each time that a subject is tested."""


def checked_covariates(job: Job) -> list[str]:
    """Return the job's covariates, except the target itself."""
    target = job.target.column.casefold() if job.target else None
    return [name for name in job.evaluation.covariates if name.casefold() != target]


def subject_facts(job: Job, used: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the tables `covariates` and `acquisition`: a row per subject in sorted order, without constant columns."""
    windows = used["windows_kept"] + used["windows_dropped"]
    acquisition = {
        "channel set": used["channel_set"],
        "rate": used["rate_hz"].astype(float).round(3),
        "year": used["year"],
        "length": used["seconds"].astype(float).round(),
        "share of windows dropped": used["windows_dropped"] / windows.where(windows > 0),
    }
    covariates = {name: used[f"column_{name}"] for name in checked_covariates(job)}
    subject = used["subject"].astype(str)
    facts = {}
    for source, columns in (("covariates", covariates), ("acquisition", acquisition)):
        table = pd.DataFrame({name: _per_subject(column, subject) for name, column in columns.items()})
        facts[source] = table.loc[:, table.nunique(dropna=False) > 1]
    return facts


def confound(facts: pd.DataFrame, design: Design, metric: str, seed: int) -> dict[str, Any]:
    """Return one row of the confounds table. `alone` names the predictors that beat the baseline by themselves."""
    baseline_predictions = _cross_validate(design, None)
    resamples = resample_subjects(baseline_predictions, seed)
    baseline = estimate(baseline_predictions, [metric], resamples)[metric]

    def test(names: Sequence[str]) -> tuple[Estimate, float]:
        predictions = _cross_validate(design, _kernel(facts[list(names)]))
        result = estimate(predictions, [metric], resamples)[metric]
        # Not within sites: a fact that only tells sites apart is the commonest confound of all.
        return result, against_baseline(predictions, result, baseline, by_site=False).p

    result, p = test(facts.columns)
    low, high = result.interval
    return {
        "predictors": ", ".join(facts.columns),
        "metric": metric,
        "mean": result.mean,
        "ci_low": low,
        "ci_high": high,
        "p": p,
        "better": p < ALPHA,
        "alone": ", ".join(name for name in facts.columns if p < ALPHA and test([name])[1] < ALPHA),
    }


def _per_subject(column: pd.Series, subject: pd.Series) -> pd.Series:
    """Return one value per subject: the mean of a numeric column, or the distinct values of a text column."""
    text = column.astype(object).where(column.notna(), "").astype(str)
    values = pd.to_numeric(text, errors="coerce")
    if (np.isfinite(values) | (text == "")).all():
        return values.groupby(subject).mean().round(9)
    return text.groupby(subject).agg(lambda texts: "\n".join(sorted(set(texts))))


def _kernel(facts: pd.DataFrame) -> Floats:
    """Return the kernel between subjects: the sum of one kernel per column, plus their product for interactions."""
    total, joint = np.zeros((len(facts), len(facts))), np.ones((len(facts), len(facts)))
    for _, column in facts.items():
        if pd.api.types.is_numeric_dtype(column):
            # Ranks need no unit and ignore outliers. Being missing is a value of its own, far from the rest.
            rank = column.rank(pct=True).fillna(-10).to_numpy(np.float64)
            similarity = np.exp(-_RANK_DECAY * abs(rank[:, None] - rank))
        else:
            level = pd.factorize(column)[0]
            similarity = (level[:, None] == level).astype(np.float64)
        total += similarity
        joint *= similarity
    return total + joint


def _cross_validate(design: Design, kernel: Floats | None) -> Predictions:
    """Return the out-of-fold predictions of kernel ridge regression or, without a kernel, of the baseline.

    scikit-learn's KernelRidge has no intercept, and would replace only the two lines that solve.
    """
    true = design.labels[design.subject]
    predicted = np.zeros((len(true), design.classes) if design.classes else len(true))
    predictions = Predictions(design.repeat, design.fold, design.subject, true, predicted)
    targets = np.eye(design.classes)[design.labels] if design.classes else design.labels
    folds = predictions.fold_numbers()
    for fold in np.unique(folds):
        rows = folds == fold
        test = design.subject[rows]
        train = np.setdiff1d(np.arange(len(targets)), test)
        mean = targets[train].mean(axis=0)
        if kernel is None:
            predicted[rows] = mean if design.classes else np.median(targets[train])
            continue
        factor = linalg.cho_factor(kernel[np.ix_(train, train)] + _RIDGE * np.eye(len(train)))
        shift = kernel[np.ix_(test, train)] @ linalg.cho_solve(factor, targets[train] - mean)
        # Balanced accuracy favours the class that gains most over its prior, not the commonest one.
        predicted[rows] = shift / np.maximum(mean, 1e-9) - (mean == 0) if design.classes else mean + shift
    return predictions
