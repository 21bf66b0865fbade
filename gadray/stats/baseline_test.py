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
VARIANCE_INFLATION = 2.0


@dataclass(frozen=True)
class Difference:
    """A difference in the headline metric, with its 95% interval and p-value. Positive means better."""

    difference: float
    ci_low: float = math.nan
    ci_high: float = math.nan
    p: float = math.nan


def t_test(difference: float, standard_error: float, dof: int) -> Difference:
    """Return the 95% interval and the two-sided p-value of a difference with this standard error."""
    dof = max(dof, 1)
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


def against_baseline(
    predictions: Predictions, model: Estimate, baseline: Estimate, by_site: bool, *, cross_validated: bool = True
) -> Difference:
    """Return the gain over the baseline, with the larger p-value of the bootstrap test and the test against chance.

    `predictions` has a row per unit and repeat. With `by_site` each fold is a site. An external cohort is not
    `cross_validated`: none of its subjects helped to predict another.
    """
    paired = gain(predictions, model, baseline)
    p = 1.0
    if paired.difference > 0 and beats_every_constant(predictions, model.mean):
        p = max(paired.p, _chance_p(predictions, by_site, VARIANCE_INFLATION if cross_validated else 1.0))
    return Difference(paired.difference, paired.ci_low, paired.ci_high, p)


def beats_every_constant(predictions: Predictions, value: float) -> bool:
    """Return whether this value of the headline metric is better than any one prediction for everybody."""
    if predictions.classes:
        return value > 1 / len(np.unique(predictions.true)) + 1e-12
    median = np.median(predictions.true)
    return bool(value < np.mean([abs(part.true - median).mean() for part in predictions.repeats()]))


def _chance_p(predictions: Predictions, by_site: bool, inflation: float) -> float:
    """Return the one-sided p-value of permuting the labels, within each site, against fixed predictions.

    It is a normal approximation with the exact permutation mean and variance (Hoeffding's combinatorial
    central limit theorem). A subject's recordings are not independent, so where they are the units, the variance is
    the cluster-robust one: the sum of each subject's squared excess.
    """
    excess = variance = 0.0
    site = predictions.fold if by_site else np.zeros_like(predictions.fold)
    for number in np.unique(site):
        contribution, label, subject = _contributions(predictions, site == number)
        if len(label) < 2:
            continue
        share = np.bincount(label) / len(label)
        contribution -= contribution.mean(axis=0)
        contribution -= (contribution @ share)[:, None]
        observed = contribution[np.arange(len(label)), label]
        excess += observed.sum()
        if len(np.unique(subject)) < len(subject):
            variance += (np.bincount(subject, observed) ** 2).sum()
        else:
            variance += (contribution**2 @ share).sum() * len(label) / (len(label) - 1)
    if variance < 1e-20:  # The predictions, or the labels within sites, are all alike.
        return 1.0
    return float(special.ndtr(-excess / math.sqrt(inflation * variance)))


def _contributions(
    predictions: Predictions, chosen: NDArray[np.bool_]
) -> tuple[Floats, NDArray[np.intp], NDArray[np.int64]]:
    """Return each chosen unit's contribution to the metric under every label (unit, label), its label and subject."""
    units, first = np.unique(predictions.unit[chosen], return_index=True)
    labels, label = np.unique(predictions.true[chosen][first], return_inverse=True)
    contribution = np.zeros((len(units), len(labels)))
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
        contribution[np.searchsorted(units, part.unit)] += terms - terms.mean(axis=0)
    return contribution, label, predictions.subject[chosen][first]
