"""Each model against the baseline, and models against each other, corrected for their number."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gadray.job.schema import AUTO, BASELINE
from gadray.stats.baseline_test import ALPHA, Difference, against_baseline, gain, t_test
from gadray.stats.bootstrap import Estimate
from gadray.stats.metrics import Floats, predicted_class
from gadray.stats.predictions import Predictions

_ALL_PAIRS_UP_TO = 12


@dataclass(frozen=True)
class ModelResult:
    """One model at one window length, in the headline metric."""

    model: str
    window: float
    subjects: Predictions
    """A row per subject and repeat."""
    estimate: Estimate
    folds: Floats
    """The value in each fold. Empty if some fold leaves the metric undefined."""
    test_to_train: float
    """The size of a test fold over that of its training data."""


def compare(model_results: Sequence[ModelResult], split: str, by_site: bool) -> list[dict[str, Any]]:
    """The rows of one split. Holm's correction runs within three families: auto, the models, the pairs."""
    baselines = [row for row in model_results if row.model == BASELINE]
    models = [row for row in model_results if row.model not in (AUTO, BASELINE)]

    def with_baseline(row: ModelResult) -> tuple[ModelResult, ModelResult, Difference]:
        baseline = _baseline_for(row, baselines)
        if split == "subject":
            return row, baseline, against_baseline(row.subjects, row.estimate, baseline.estimate, by_site)
        # Recognising people beats the baseline too, so a p-value here would test nothing of interest.
        lead = gain(row.subjects, row.estimate, baseline.estimate)
        return row, baseline, Difference(lead.difference, lead.ci_low, lead.ci_high)

    families = (
        [with_baseline(row) for row in model_results if row.model == AUTO],
        [with_baseline(row) for row in models],
        [_ranked(first, second) for first, second in _pairs(models)],
    )
    return [
        {"model": row.model, "window": row.window, "other": other.model, "other_window": other.window}
        | asdict(test)
        | {"p_holm": p_holm, "better": bool(split == "subject" and p_holm < ALPHA)}
        for family in families
        for (row, other, test), p_holm in zip(family, holm([test.p for *_, test in family]), strict=True)
    ]


def holm(p: Sequence[float]) -> Floats:
    """Holm's adjusted p-values. NaN marks a test that was not made, which does not count."""
    values = np.array(p, dtype=np.float64)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values[order] = np.maximum.accumulate(values[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return values


def corrected_t_test(differences: Floats, test_to_train: float) -> Difference:
    """Nadeau and Bengio's test of paired scores from folds that share their training data."""
    mean, folds = float(differences.mean()), len(differences)
    if folds > 1 and not differences.any():
        return Difference(0.0, 0.0, 0.0, 1.0)
    if np.ptp(differences) <= 1e-9 * abs(mean):  # A few coarse scores can agree by luck: that is no certainty.
        return Difference(mean)
    return t_test(mean, math.sqrt((1 / folds + test_to_train) * differences.var(ddof=1)), folds - 1)


def _baseline_for(row: ModelResult, baselines: Sequence[ModelResult]) -> ModelResult:
    """That of the same window length. `auto` has no length, and faces the strongest."""
    candidates = [other for other in baselines if other.window == row.window] or baselines
    return max(candidates, key=lambda other: other.estimate.mean * (1 if row.subjects.classes else -1))


def _pairs(models: Sequence[ModelResult]) -> Iterator[tuple[ModelResult, ModelResult]]:
    """Chosen without looking at the scores, which would bias the tests."""
    shortest = {row.model: row for row in sorted(models, key=lambda row: -row.window)}
    for first, second in itertools.combinations(models, 2):
        at_shortest = sum(row is shortest[row.model] for row in (first, second))
        if (
            len(models) <= _ALL_PAIRS_UP_TO
            or first.window == second.window
            or at_shortest == (1 if first.model == second.model else 2)
        ):
            yield first, second


def _ranked(first: ModelResult, second: ModelResult) -> tuple[ModelResult, ModelResult, Difference]:
    """The pair with the better one first."""
    differences = (_fold_values(first) - _fold_values(second)) * (1 if first.subjects.classes else -1)
    if differences.mean() < 0:
        first, second, differences = second, first, -differences
    return first, second, corrected_t_test(differences, (first.test_to_train + second.test_to_train) / 2)


def _fold_values(row: ModelResult) -> Floats:
    """Where a fold lacks a class, each fold's share of the pooled balanced accuracy stands in."""
    outcome = row.subjects
    if len(row.folds):
        return row.folds
    shares = []
    for part in outcome.repeats():
        sizes = np.bincount(part.true)
        earned = (predicted_class(part.predicted) == part.true) / sizes[part.true] / np.count_nonzero(sizes)
        folds, fold = np.unique(part.fold, return_inverse=True)
        shares.append(np.bincount(fold, earned) * len(folds))
    return np.concatenate(shares)
