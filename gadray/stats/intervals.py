"""Metrics of out-of-fold predictions, with 95% intervals that allow for the folds' shared training data.

The variance of one repeat's score is the jackknife's, over people or families. Nadeau and Bengio's correction
(doi:10.1023/A:1024068626366) turns it into the variance of the cross-validated mean. A proportion then gets Wilson's
interval at its effective sample size, as in surveys, and any other metric a t interval on a scale without bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from gadray.stats.metrics import Floats, WeightedMetrics, predicted_class
from gadray.stats.predictions import Predictions

ALPHA = 0.05
Z = float(special.ndtri(1 - ALPHA / 2))
_MOST_GROUPS = 400
"""Past so many people or families, the jackknife leaves out several at a time."""
_DEFINED_FOR_ANY_FOLD = ("mae", "rmse", "accuracy")

Scale = tuple[Callable[[Any], Any], Callable[[Any], Any]]
"""A function that takes a metric to the whole line, and its inverse."""
_NORMAL_VARIANCE = {"mae": math.pi / 2 - 1, "rmse": 0.5, "log_loss": 0.0}
"""Of the logarithm of each measure of error, times the number of cases, if the errors are normal."""
_SCALES: dict[str, Scale] = {
    "r2": (lambda r2: -np.log1p(-r2), lambda value: -np.expm1(-value)),
    "pearson": (np.arctanh, np.tanh),
}


@dataclass(frozen=True)
class Sampling:
    """What is independent in a cohort, and how far its folds share their training data."""

    family: NDArray[np.intp]
    """For each subject, a number that it shares with its relatives alone. -1 for one who is left out."""
    site: NDArray[np.intp] | None = None
    """Each subject's site, if each fold is one."""
    overlap: float = 0.0
    """Nadeau and Bengio's ratio of test to training size, times the folds in a repeat. 0 for an external cohort."""
    by_window: bool = False
    """True under the segment split, whose scores are about further windows of the same people."""

    @classmethod
    def of(
        cls, predictions: Predictions, family: NDArray[Any] | None = None, by_site: bool = False, split: str = "subject"
    ) -> Self:
        """Return the sampling behind these predictions. `family` has an entry for each of the cohort's subjects."""
        family = np.arange(predictions.subject.max() + 1) if family is None else pd.factorize(family)[0]
        folds, site = len(np.unique(predictions.fold)), None
        if split != "subject":
            overlap = 0.0 if split == "external" else folds / (folds - 1) if folds > 1 else 1.0
        elif folds > 1:
            overlap = folds / (folds - 1)
        else:
            tested = np.mean([len(np.unique(part.subject)) for part in predictions.repeats()])
            overlap = float(tested / (len(family) - tested)) if tested < len(family) else 0.0
        if by_site:
            site = np.full(len(family), -1)
            site[predictions.subject] = predictions.fold
        return cls(family, site, overlap, split == "segment").among(predictions.subject)

    def among(self, subjects: NDArray[Any]) -> Self:
        """Return the sampling of a subgroup."""
        member = np.isin(np.arange(len(self.family)), subjects)
        site = None if self.site is None else np.where(member, self.site, -1)
        several = site is not None and len(np.unique(site[member])) > 1
        return replace(self, family=np.where(member, self.family, -1), site=site if several else None)

    @cached_property
    def _leaving_out(self) -> list[Floats]:
        """The subjects' weights without each family in turn and then, if folds are sites, without each site."""
        weights = []
        for group in [self.family] if self.site is None else [self.family, self.site]:
            number = np.full(len(group), -1)
            number[group >= 0] = np.unique(group[group >= 0], return_inverse=True)[1] % _MOST_GROUPS
            weights.append((number != np.arange(number.max() + 1)[:, None]).astype(np.float64))
        return weights

    @cached_property
    def weights(self) -> Floats:
        """How often each subject counts (row, subject): once in the first row, and then as the jackknife has it."""
        return np.vstack([np.ones(len(self.family)), *self._leaving_out])

    def inflation(self, repeats: int) -> float:
        """Return the variance of the mean over the repeats, as a multiple of one repeat's variance over people."""
        return 1 / repeats + self.overlap

    def deviations(self, values: Floats) -> list[Floats]:
        """Return how much leaving out each family, and then each site, changes values (repeat, row of `weights`).

        They are scaled so that a repeat's sum of squares is the jackknife's variance.
        """
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(values[:, 1:] - values[:, :1], nan=0, posinf=0, neginf=0)
        parts = np.split(changes, np.cumsum([len(weights) for weights in self._leaving_out])[:-1], axis=1)
        return [part * math.sqrt(1 - 1 / part.shape[1]) for part in parts]

    def standard_errors(
        self, values: Floats, least_variance: float = 0.0, added_variance: float = 0.0
    ) -> list[tuple[float, float]]:
        """Return the mean's standard error with its degrees of freedom: over families, and then over sites.

        Where a few large errors make up the variance, it has few degrees of freedom (Satterthwaite). The two
        variances apply to one repeat's, over families.
        """
        errors = []
        for over_sites, part in enumerate(self.deviations(values)):
            squares, groups = (part**2).mean(axis=0), part.shape[1]
            dof = max(groups - 1.0, 1.0)
            if not over_sites and squares.var() > 0:
                dof = float(np.clip(2 * groups * squares.mean() ** 2 / squares.var(), min(dof, 3), dof))
            variance = squares.sum() if over_sites else max(squares.sum() + added_variance, least_variance)
            errors.append((math.sqrt(variance * self.inflation(len(values))), dof))
        return errors

    def count(self, predictions: Predictions, rows: NDArray[np.bool_] | None = None) -> float:
        """Return the mean number of families that a repeat has among these rows, or of rows if `by_window`."""
        rows = np.ones(len(predictions.repeat), dtype=bool) if rows is None else rows
        family = self.family[predictions.subject[rows]]
        found = rows.sum() if self.by_window else len(pd.unique(predictions.repeat[rows] * len(self.family) + family))
        return float(found / len(pd.unique(predictions.repeat)))

    def cases(self, predictions: Predictions, rows: NDArray[np.bool_] | None = None) -> float:
        """Return `count` for a rate that moves with the boundary between the classes, such as specificity.

        Cross-validation learns that boundary from all classes, so a small one makes the rates of a large one vary.
        The count is lowered by how much more a balanced mean varies than it would with equal classes.
        """
        count = self.count(predictions, rows)
        if not (self.overlap and count):
            return count
        sizes = class_counts(predictions, self, predictions.true)
        return 1 / (1 / count + max(1 / balanced_count(sizes) - 1 / sizes.sum(), 0))


@dataclass(frozen=True)
class Estimate:
    """A metric's mean over the repeats of cross-validation, with its 95% interval."""

    values: Floats
    """(repeat, row of the sampling's weights), for the repeats that define the metric."""
    sampling: Sampling
    interval: tuple[float, float] = (math.nan, math.nan)

    @property
    def mean(self) -> float:
        return float(self.values[:, 0].mean()) if len(self.values) else math.nan

    @property
    def std(self) -> float:
        """The sample standard deviation over repeats. NaN for one repeat."""
        return float(self.values[:, 0].std(ddof=1)) if len(self.values) > 1 else math.nan

    def columns(self) -> dict[str, float]:
        """Return the columns mean, ci_low and ci_high of a table's row."""
        return dict(zip(("mean", "ci_low", "ci_high"), (self.mean, *self.interval), strict=True))


def estimate(
    predictions: Predictions, metrics: list[str], sampling: Sampling, *, within_folds: bool = False
) -> dict[str, Estimate]:
    """Return each metric, computed on every repeat's pooled rows. Repeats that leave it undefined are left out.

    With `within_folds`, AUC and Pearson's r compare only rows of the same fold.
    """
    repeats = [
        WeightedMetrics(
            part.subject, len(sampling.family), part.true, part.predicted, part.fold if within_folds else None
        ).scores(metrics, sampling.weights)
        for part in predictions.repeats()
    ]
    estimates, counts = {}, _Counts(predictions, sampling)
    for metric in metrics:
        values = np.array([scores[metric] for scores in repeats])
        if metric in _NORMAL_VARIANCE:
            estimates[metric] = mean_error(values, sampling, sampling.count(predictions), _NORMAL_VARIANCE[metric])
        elif metric == "auc":
            estimates[metric] = proportion(values, sampling, counts.behind(metric) / _auc_design_effect(values))
        elif metric in _SCALES:
            estimates[metric] = on_scale(values, sampling, _SCALES[metric])
        elif metric == "kappa":  # It runs from -1 to 1.
            low, high = proportion((values + 1) / 2, sampling, counts.behind(metric)).interval
            estimates[metric] = Estimate(_defined(values), sampling, (2 * low - 1, 2 * high - 1))
        else:
            estimates[metric] = proportion(values, sampling, counts.behind(metric))
    return estimates


def proportion(values: Floats, sampling: Sampling, count: float) -> Estimate:
    """Return the estimate of a proportion of `count` independent cases, from values (repeat, row of the weights)."""
    result = Estimate(_defined(values), sampling)
    if not len(result.values):
        return result
    low, high = proportion_limits(result.values, sampling, count)
    return replace(result, interval=(min(float(low), result.mean), max(float(high), result.mean)))


def proportion_limits(values: Floats, sampling: Sampling, count: Any) -> tuple[Floats, Floats]:
    """Return Wilson's limits at the effective sample size. `values` may have a last axis of several proportions.

    That size is the one of a binomial proportion with the same variance, lowered for few degrees of freedom (Korn and
    Graubard 1998). It is at most that of `count` independent cases, since a score near 0 or 1 understates its own
    variance.
    """
    share, size = values[:, 0].mean(axis=0).clip(0, 1), count
    for over_sites, part in enumerate(sampling.deviations(values)):
        dof = max(part.shape[1] - 1, 1) if over_sites else np.maximum(count - 1, 3)
        quantile = special.stdtrit(dof, 1 - ALPHA / 2)
        variance = (part**2).mean(axis=0).sum(axis=0) * (quantile / Z) ** 2
        size = np.minimum(size, np.where(variance > 1e-18, share * (1 - share) / np.maximum(variance, 1e-18), np.inf))
    return wilson(share, size / sampling.inflation(len(values)))


def on_scale(
    values: Floats, sampling: Sampling, scale: Scale = (np.asarray, np.asarray), least_variance: float = 0.0
) -> Estimate:
    """Return the estimate of any other metric. It has no interval if no subject moves it, as in a subgroup of one."""
    result, (forward, back) = Estimate(_defined(values), sampling), scale
    if not len(result.values):
        return result
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        centre = forward(result.mean)
        errors = sampling.standard_errors(forward(result.values), least_variance)
        margin = max(t_quantile(dof) * error for error, dof in errors)
        if not (np.isfinite(centre) and margin > 1e-9):
            return result
        return replace(result, interval=(float(back(centre - margin)), float(back(centre + margin))))


def mean_error(values: Floats, sampling: Sampling, count: float, normal_variance: float = 0.0) -> Estimate:
    """Return the estimate of an error, with a t interval on the log scale.

    A cohort that happens to lack the rare large errors understates both their mean and its variance. So the variance
    is at least that of normal errors, and the upper limit has Bonett's factor (doi:10.1016/j.csda.2004.10.003).
    """
    if len(np.unique(sampling.family[sampling.family >= 0])) < 2:
        return Estimate(_defined(values), sampling)
    result = on_scale(values, sampling, (np.log, np.exp), normal_variance / count)
    return replace(result, interval=(result.interval[0], result.interval[1] * count / max(count - Z, count / 2)))


def _auc_design_effect(values: Floats) -> float:
    """Return the variance of an AUC by Hanley and McNeil's formula, as a multiple of a proportion's."""
    area = float(_defined(values)[:, 0].mean()) if len(_defined(values)) else 1.0
    return 2 * ((1 - area) / (2 - area) + area / (1 + area))


def wilson(share: Any, size: Any) -> tuple[Any, Any]:
    """Return Wilson's 95% score interval for one share or an array of them. The size need not be whole.

    Within three cases of 0 or 1 it covers too rarely, and the outer limit is Poisson's: the modified interval of
    Brown, Cai and DasGupta (doi:10.1214/ss/1009213286).
    """

    size = np.maximum(size, 1e-9)

    def lower(cases: Any) -> Any:
        limit = (cases + Z**2 / 2 - Z * np.sqrt(cases * (size - cases) / size + Z**2 / 4)) / (size + Z**2)
        poisson = special.gammaincinv(np.maximum(cases, 1e-9), ALPHA) / size
        return np.where(cases <= 3, np.minimum(limit, poisson), limit).clip(0, None)

    return lower(share * size), 1 - lower((1 - share) * size)


def t_quantile(dof: float) -> float:
    return float(special.stdtrit(dof, 1 - ALPHA / 2))


def _defined(values: Floats) -> Floats:
    return values[~np.isnan(values[:, 0])]


class _Counts:
    """The number of independent cases behind each metric of classes."""

    def __init__(self, predictions: Predictions, sampling: Sampling) -> None:
        self._predictions, self._sampling = predictions, sampling

    @cached_property
    def _true(self) -> Floats:
        return class_counts(self._predictions, self._sampling, self._predictions.true)

    @cached_property
    def _called(self) -> Floats:
        return class_counts(self._predictions, self._sampling, predicted_class(self._predictions.predicted))

    def behind(self, metric: str) -> float:
        classes = self._predictions.classes
        if metric == "accuracy":
            return self._sampling.cases(self._predictions)
        if classes == 2 and metric in ("recall", "specificity"):
            return self._sampling.cases(self._predictions, self._predictions.true == int(metric == "recall"))
        if metric == "precision":
            return float(self._called[1]) if classes == 2 else balanced_count(self._called)
        if classes == 2 and metric == "f1":
            return float(self._true[1] + self._called[1]) / 2
        if metric in ("specificity", "kappa"):  # An error counts against one of several other classes.
            return balanced_count(self._true) * 2 * (1 - 1 / classes)
        return balanced_count(self._true)


def class_counts(predictions: Predictions, sampling: Sampling, labels: NDArray[Any]) -> Floats:
    """Return the independent cases in each class, by the rows' true or predicted labels."""
    return np.array([sampling.count(predictions, labels == label) for label in range(predictions.classes)])


def balanced_count(counts: Floats) -> float:
    """Return the size of one sample whose proportion is as precise as the mean of these classes' proportions."""
    present = counts[counts > 0]
    return float(len(present) ** 2 / (1 / present).sum()) if len(present) else 0.0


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
