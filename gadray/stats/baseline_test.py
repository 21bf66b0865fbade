"""Whether a model beats the baseline.

Resampling subjects cannot decide that alone. Pooling folds puts the baseline below chance, down to a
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
_SHARED_TRAINING = 2.0


@dataclass(frozen=True)
class Difference:
    """In the headline metric, signed so that positive is better."""

    difference: float
    ci_low: float = math.nan
    ci_high: float = math.nan
    p: float = math.nan


def t_test(difference: float, error: float, degrees: int) -> Difference:
    """The 95% interval and the two-sided p-value of a difference with this standard error."""
    margin = float(special.stdtrit(degrees, 1 - ALPHA / 2)) * error
    p = 2 * float(special.stdtr(degrees, -abs(difference) / error)) if error > 0 else float(difference == 0)
    return Difference(difference, difference - margin, difference + margin, p)


def gain(outcome: Predictions, model: Estimate, baseline: Estimate) -> Difference:
    """The model's lead over the baseline, with both scored on the same resamples."""
    sign = 1 if outcome.classes else -1
    error = float(np.nanstd(model.resampled - baseline.resampled))
    return t_test(sign * (model.mean - baseline.mean), error, len(np.unique(outcome.subject)) - 1)


def against_baseline(outcome: Predictions, model: Estimate, baseline: Estimate, by_site: bool) -> Difference:
    """The gain, with the larger p-value of two tests: that it is real, and that the model beats chance.

    `outcome` has a row per subject and repeat. With `by_site` each fold is a site.
    """
    lead = gain(outcome, model, baseline)
    if lead.difference > 0 and _beats_every_constant(outcome, model.mean):
        p = max(lead.p, _chance_p(outcome, by_site))
    else:
        p = 1.0
    return Difference(lead.difference, lead.ci_low, lead.ci_high, p)


def _beats_every_constant(outcome: Predictions, value: float) -> bool:
    if outcome.classes:
        return value > 1 / outcome.classes
    median = np.median(outcome.true)
    return bool(value < np.mean([abs(part.true - median).mean() for part in outcome.repeats()]))


def _chance_p(outcome: Predictions, by_site: bool) -> float:
    """How often labels dealt out at random, within each site, would match the predictions as well.

    The mean and variance over all dealings are exact (Hoeffding's combinatorial central limit theorem).
    """
    excess = variance = 0.0
    site = outcome.fold if by_site else np.zeros_like(outcome.fold)
    for number in np.unique(site):
        credit, label = _credit(outcome, site == number)
        if len(label) < 2:
            continue
        share = np.bincount(label) / len(label)
        credit -= credit.mean(axis=0)
        credit -= (credit @ share)[:, None]
        excess += credit[np.arange(len(label)), label].sum()
        variance += (credit**2 @ share).sum() * len(label) / (len(label) - 1)
    if variance < 1e-20:  # The predictions, or the labels within sites, are all alike.
        return 1.0
    return float(special.ndtr(-excess / math.sqrt(_SHARED_TRAINING * variance)))


def _credit(outcome: Predictions, chosen: NDArray[np.bool_]) -> tuple[Floats, NDArray[np.intp]]:
    """What each chosen subject would add to the metric under each label, and the label that it has."""
    subjects, first = np.unique(outcome.subject[chosen], return_index=True)
    labels, label = np.unique(outcome.true[chosen][first], return_inverse=True)
    credit = np.zeros((len(subjects), len(labels)))
    for repeat in np.unique(outcome.repeat[chosen]):
        tested = outcome.true[outcome.repeat == repeat]
        part = outcome.take(chosen & (outcome.repeat == repeat))
        if outcome.classes:
            sizes = np.bincount(tested, minlength=outcome.classes)[labels]
            called = predicted_class(part.predicted)[:, None] == labels
            earned = called / np.where(sizes > 0, sizes, np.inf)
        else:
            earned = -abs(part.predicted[:, None] - labels) / len(tested) / (np.ptp(outcome.true) or 1)
        # Relative to the repeat's mean, so that under holdout being tested often is no merit.
        credit[np.searchsorted(subjects, part.subject)] += earned - earned.mean(axis=0)
    return credit, label
