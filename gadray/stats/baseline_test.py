"""The test of whether a model beats the baseline.

A bootstrap cannot decide that alone. Pooling folds puts the baseline below chance, down to a
balanced accuracy of 0 under leave-one-out, and subjects are not independent, since each is in the training
data of the others. So the predictions must also follow the labels more closely than chance allows.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gadray.stats.bootstrap import Estimate
from gadray.stats.metrics import Floats, predicted_class
from gadray.stats.predictions import Predictions

ALPHA = 0.05
# If subject i helps to predict j by luck, j helps to predict i by the same luck. Treating the predictions as
# fixed counts each such pair once, and so misses up to half of the variance.
_VARIANCE_INFLATION = 2.0


@dataclass(frozen=True)
class Difference:
    """A difference in the headline metric, with its 95% interval and p-value. Positive means better."""

    difference: float
    ci_low: float = math.nan
    ci_high: float = math.nan
    p: float = math.nan


def t_test(difference: float, standard_error: float, dof: int) -> Difference:
    """Return the 95% interval and the two-sided p-value of a difference with this standard error."""
    margin = float(special.stdtrit(dof, 1 - ALPHA / 2)) * standard_error
    p = (
        2 * float(special.stdtr(dof, -abs(difference) / standard_error))
        if standard_error > 0
        else float(difference == 0)
    )
    return Difference(difference, difference - margin, difference + margin, p)


def gain(predictions: Predictions, model: Estimate, baseline: Estimate) -> Difference:
    """Return the model's gain over the baseline, by a paired bootstrap t-test."""
    sign = 1 if predictions.classes else -1
    standard_error = float(np.nanstd(model.resampled - baseline.resampled))
    return t_test(sign * (model.mean - baseline.mean), standard_error, len(np.unique(predictions.subject)) - 1)


def against_baseline(predictions: Predictions, model: Estimate, baseline: Estimate, by_site: bool) -> Difference:
    """Return the gain over the baseline, with the larger p-value of the bootstrap test and the test against chance.

    `predictions` has a row per subject and repeat. With `by_site` each fold is a site.
    """
    paired = gain(predictions, model, baseline)
    if paired.difference > 0 and _beats_every_constant(predictions, model.mean):
        p = max(paired.p, _chance_p(predictions, by_site))
    else:
        p = 1.0
    return Difference(paired.difference, paired.ci_low, paired.ci_high, p)


def _beats_every_constant(predictions: Predictions, value: float) -> bool:
    if predictions.classes:
        return value > 1 / predictions.classes
    median = np.median(predictions.true)
    return bool(value < np.mean([abs(part.true - median).mean() for part in predictions.repeats()]))


def _chance_p(predictions: Predictions, by_site: bool) -> float:
    """Return the one-sided p-value of permuting the labels, within each site, against fixed predictions.

    It is a normal approximation with the exact permutation mean and variance (Hoeffding's combinatorial
    central limit theorem).
    """
    excess = variance = 0.0
    site = predictions.fold if by_site else np.zeros_like(predictions.fold)
    for number in np.unique(site):
        contribution, label = _contributions(predictions, site == number)
        if len(label) < 2:
            continue
        share = np.bincount(label) / len(label)
        contribution -= contribution.mean(axis=0)
        contribution -= (contribution @ share)[:, None]
        excess += contribution[np.arange(len(label)), label].sum()
        variance += (contribution**2 @ share).sum() * len(label) / (len(label) - 1)
    if variance < 1e-20:  # The predictions, or the labels within sites, are all alike.
        return 1.0
    return float(special.ndtr(-excess / math.sqrt(_VARIANCE_INFLATION * variance)))


def _contributions(predictions: Predictions, chosen: NDArray[np.bool_]) -> tuple[Floats, NDArray[np.intp]]:
    """Return each chosen subject's contribution to the metric under every label (subject, label), and its own label."""
    subjects, first = np.unique(predictions.subject[chosen], return_index=True)
    labels, label = np.unique(predictions.true[chosen][first], return_inverse=True)
    contribution = np.zeros((len(subjects), len(labels)))
    for repeat in np.unique(predictions.repeat[chosen]):
        tested = predictions.true[predictions.repeat == repeat]
        part = predictions.take(chosen & (predictions.repeat == repeat))
        if predictions.classes:
            sizes = np.bincount(tested, minlength=predictions.classes)[labels]
            is_predicted = predicted_class(part.predicted)[:, None] == labels
            terms = is_predicted / np.where(sizes > 0, sizes, np.inf)
        else:
            terms = -abs(part.predicted[:, None] - labels) / len(tested) / (np.ptp(predictions.true) or 1)
        # Relative to the repeat's mean, so that under holdout being tested often is no merit.
        contribution[np.searchsorted(subjects, part.subject)] += terms - terms.mean(axis=0)
    return contribution, label
