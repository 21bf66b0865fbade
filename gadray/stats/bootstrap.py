"""Metrics of the out-of-fold predictions: per repeat with bootstrap intervals over subjects, and per fold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.keys import derive_seed
from gadray.stats.metrics import Floats, WeightedMetrics
from gadray.stats.predictions import Predictions

RESAMPLES = 2000
_DEFINED_FOR_ANY_FOLD = ("mae", "rmse", "accuracy")


@dataclass(frozen=True)
class Estimate:
    """A metric's mean over the repeats of cross-validation, with its bootstrap distribution."""

    mean: float
    std: float
    """The sample standard deviation over repeats. NaN for one repeat."""
    resampled: Floats
    """The mean over repeats in each resample of the subjects."""

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% percentile interval. NaN if most resamples leave the metric undefined."""
        defined = self.resampled[~np.isnan(self.resampled)]
        if 2 * len(defined) < len(self.resampled):
            return math.nan, math.nan
        low, high = np.quantile(defined, [0.025, 0.975])
        return float(low), float(high)

    def columns(self) -> dict[str, float]:
        """Return the columns mean, ci_low and ci_high of a table's row."""
        return dict(zip(("mean", "ci_low", "ci_high"), (self.mean, *self.interval), strict=True))


def resample_subjects(predictions: Predictions, seed: int) -> Floats:
    """Return how often each subject is drawn (resample, subject), in a bootstrap that is stratified by class.

    A subject whose recordings are of several classes is drawn among those with the same set of classes.
    """
    subjects, position = np.unique(predictions.subject, return_inverse=True)
    strata = np.zeros(len(subjects), dtype=np.intp)
    if predictions.classes:
        has_class = np.zeros((len(subjects), predictions.classes), dtype=bool)
        has_class[position, predictions.true] = True
        strata = np.unique(~has_class, axis=0, return_inverse=True)[1].ravel()
    rng = np.random.default_rng(derive_seed(seed, "bootstrap"))
    weights = np.zeros((RESAMPLES, subjects[-1] + 1))
    for stratum in np.unique(strata):
        members = subjects[strata == stratum]
        drawn = rng.integers(len(members), size=(RESAMPLES, len(members)))
        cells = (drawn + len(members) * np.arange(RESAMPLES)[:, None]).ravel()
        weights[:, members] = np.bincount(cells, minlength=drawn.size).reshape(drawn.shape)
    return weights


def estimate(
    predictions: Predictions, metrics: list[str], resamples: Floats, *, within_folds: bool = False
) -> dict[str, Estimate]:
    """Return each metric, computed on every repeat's pooled rows. Repeats that leave it undefined are left out.

    With `within_folds`, AUC and Pearson's r compare only rows of the same fold.
    """
    weights = with_observed(resamples)
    repeats = [
        WeightedMetrics(
            part.subject, weights.shape[1], part.true, part.predicted, part.fold if within_folds else None
        ).scores(metrics, weights)
        for part in predictions.repeats()
    ]
    return {metric: over_repeats(np.array([scores[metric] for scores in repeats])) for metric in metrics}


def with_observed(resamples: Floats) -> Floats:
    """Return the bootstrap weights, after a first row that counts every subject once."""
    return np.vstack([np.ones(resamples.shape[1]), resamples])


def over_repeats(values: Floats) -> Estimate:
    """Return the estimate from a metric's values (repeat, row of `with_observed`)."""
    defined = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means = np.nansum(values, axis=0) / defined.sum(axis=0)
    observed = values[defined[:, 0], 0]
    return Estimate(float(means[0]), float(observed.std(ddof=1)) if len(observed) > 1 else math.nan, means[1:])


def fold_scores(predictions: Predictions, metrics: list[str]) -> pd.DataFrame:
    """Return the columns repeat, fold, metric and value, for the folds that hold enough to define the metric."""
    _, first, fold = np.unique(predictions.fold_numbers(), return_index=True, return_inverse=True)
    scores = WeightedMetrics(fold, len(first), predictions.true, predictions.predicted).scores(
        metrics, np.eye(len(first))
    )
    if predictions.classes:
        enough = _count_distinct(fold, predictions.true) == predictions.classes
    else:
        enough = _count_distinct(fold, predictions.unit) >= 3  # Two points always lie on a line.
    values = np.array([scores[metric] for metric in metrics])
    exists = ~np.isnan(values) & (enough | np.isin(metrics, _DEFINED_FOR_ANY_FOLD)[:, None])
    number, metric = np.nonzero(exists.T)
    return pd.DataFrame(
        {
            "repeat": predictions.repeat[first[number]],
            "fold": predictions.fold[first[number]],
            "metric": np.array(metrics)[metric],
            "value": values[metric, number],
        }
    )


def _count_distinct(fold: NDArray[Any], numbers: NDArray[Any]) -> NDArray[np.intp]:
    """Return the number of distinct values in each fold."""
    size = numbers.max() + 1
    return np.bincount(pd.unique(fold * size + numbers) // size)
