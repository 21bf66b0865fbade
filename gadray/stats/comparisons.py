"""Tests of each model against the baseline and against the other models, with Holm's correction."""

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
    """The result of one model at one window length, in the headline metric."""

    model: str
    window: float
    subjects: Predictions
    """A row per subject and repeat."""
    estimate: Estimate
    folds: Floats
    """The value in each fold. Empty if some fold leaves the metric undefined."""
    test_to_train: float
    """The ratio of test to training size."""


def compare(model_results: Sequence[ModelResult], split: str, by_site: bool) -> list[dict[str, Any]]:
    """Return one split's rows of the comparisons table.

    Holm's correction runs within three families: auto against the baseline, the models against the baseline,
    and the pairs of models.
    """
    baselines = [result for result in model_results if result.model == BASELINE]
    models = [result for result in model_results if result.model not in (AUTO, BASELINE)]

    def with_baseline(result: ModelResult) -> tuple[ModelResult, ModelResult, Difference]:
        baseline = _baseline_for(result, baselines)
        if split == "subject":
            return result, baseline, against_baseline(result.subjects, result.estimate, baseline.estimate, by_site)
        # Recognising people beats the baseline too, so a p-value here would test nothing of interest.
        paired = gain(result.subjects, result.estimate, baseline.estimate)
        return result, baseline, Difference(paired.difference, paired.ci_low, paired.ci_high)

    families = (
        [with_baseline(result) for result in model_results if result.model == AUTO],
        [with_baseline(result) for result in models],
        [_test_pair(first, second) for first, second in _pairs(models)],
    )
    return [
        {"model": result.model, "window": result.window, "other": other.model, "other_window": other.window}
        | asdict(test)
        | {"p_holm": p_holm, "better": bool(split == "subject" and p_holm < ALPHA)}
        for family in families
        for (result, other, test), p_holm in zip(family, holm([test.p for *_, test in family]), strict=True)
    ]


def holm(p: Sequence[float]) -> Floats:
    """Return Holm's adjusted p-values. NaN marks a test that was not made, which does not count."""
    values = np.array(p, dtype=np.float64)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values[order] = np.maximum.accumulate(values[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return values


def corrected_t_test(differences: Floats, test_to_train: float) -> Difference:
    """Return Nadeau and Bengio's corrected resampled t-test of the differences per fold."""
    mean, folds = float(differences.mean()), len(differences)
    if folds > 1 and not differences.any():
        return Difference(0.0, 0.0, 0.0, 1.0)
    if np.ptp(differences) <= 1e-9 * abs(mean):  # A few coarse scores can agree by luck: that is no certainty.
        return Difference(mean)
    return t_test(mean, math.sqrt((1 / folds + test_to_train) * differences.var(ddof=1)), folds - 1)


def _baseline_for(result: ModelResult, baselines: Sequence[ModelResult]) -> ModelResult:
    """Return the baseline of the same window length, or the best baseline for `auto`, which has no length."""
    candidates = [other for other in baselines if other.window == result.window] or baselines
    return max(candidates, key=lambda other: other.estimate.mean * (1 if result.subjects.classes else -1))


def _pairs(models: Sequence[ModelResult]) -> Iterator[tuple[ModelResult, ModelResult]]:
    """Yield the pairs to test. They are chosen without looking at the scores, which would bias the tests."""
    shortest = {result.model: result for result in sorted(models, key=lambda result: -result.window)}
    for first, second in itertools.combinations(models, 2):
        at_shortest = sum(result is shortest[result.model] for result in (first, second))
        if (
            len(models) <= _ALL_PAIRS_UP_TO
            or first.window == second.window
            or at_shortest == (1 if first.model == second.model else 2)
        ):
            yield first, second


def _test_pair(first: ModelResult, second: ModelResult) -> tuple[ModelResult, ModelResult, Difference]:
    """Return the better model, the worse one, and the test of their difference."""
    differences = (_fold_values(first) - _fold_values(second)) * (1 if first.subjects.classes else -1)
    if differences.mean() < 0:
        first, second, differences = second, first, -differences
    return first, second, corrected_t_test(differences, (first.test_to_train + second.test_to_train) / 2)


def _fold_values(result: ModelResult) -> Floats:
    """Return the metric per fold or, if a fold lacks a class, each fold's share of the pooled balanced accuracy."""
    predictions = result.subjects
    if len(result.folds):
        return result.folds
    shares = []
    for part in predictions.repeats():
        sizes = np.bincount(part.true)
        terms = (predicted_class(part.predicted) == part.true) / sizes[part.true] / np.count_nonzero(sizes)
        folds, fold = np.unique(part.fold, return_inverse=True)
        shares.append(np.bincount(fold, terms) * len(folds))
    return np.concatenate(shares)
