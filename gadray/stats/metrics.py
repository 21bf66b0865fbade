"""Classification and regression metrics, computed from sums per subject so that a jackknife is a matrix product.

With two classes, precision, recall, specificity, F1 and AUC refer to the second. With more they are macro
averages. A metric that the data does not define is NaN.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import Job

Floats = NDArray[np.float64]
# A model that has learnt nothing gives equal probabilities, up to rounding that depends on the training
# classes. Under leave-one-out those give the test subject's class away, so rounding must not break ties.
_TIE = 1e-6


def score(metric: str, true: NDArray[Any], predicted: NDArray[Any]) -> float:
    """Return one metric, of target values and predictions (n,) or of class numbers and probabilities (n, class)."""
    weighted = WeightedMetrics(np.zeros(len(true), dtype=np.intp), 1, true, predicted)
    return float(weighted.scores([metric], np.ones((1, 1)))[metric][0])


def higher_is_better(metric: str) -> bool:
    return metric not in ("mae", "rmse", "log_loss")


def predicted_class(probabilities: NDArray[Any]) -> NDArray[np.intp]:
    """Return the most probable class of each row. A tie goes to the first class."""
    return np.argmax(probabilities >= probabilities.max(axis=1, keepdims=True) - _TIE, axis=1)


def by_subject(
    subject: NDArray[Any], true: NDArray[Any], predicted: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any], Floats]:
    """Return the sorted subjects, the label of each, and the mean of its predictions."""
    subjects, first, unit, counts = np.unique(subject, return_index=True, return_inverse=True, return_counts=True)
    columns = np.asarray(predicted, dtype=np.float64).reshape(len(unit), -1)
    # Averaging the distance from the first window keeps a constant exact. Otherwise rounding would break
    # ties between subjects by their number of windows, and give a constant model an AUC.
    means = columns[first] + _sums(unit, len(subjects), *(columns - columns[first][unit]).T) / counts[:, None]
    return subjects, np.asarray(true)[first], means.reshape(len(subjects), *np.shape(predicted)[1:])


class WeightedMetrics:
    """Metrics of predictions that are grouped in units, such as subjects or folds, under any weights of the units.

    With `fold`, AUC and Pearson's r compare only rows of the same fold. A fold's model leans towards its training
    mean, which lies opposite to its test mean, so comparing across folds biases both downwards: under
    leave-one-out a model that has learnt nothing gets r = -1 and an AUC of 0.
    """

    def __init__(
        self,
        unit: NDArray[Any],
        units: int,
        true: NDArray[Any],
        predicted: NDArray[Any],
        fold: NDArray[Any] | None = None,
    ) -> None:
        self._unit, self._units, self._fold = np.asarray(unit, dtype=np.intp), units, fold
        self._predicted = np.asarray(predicted, dtype=np.float64)
        self._classes = self._predicted.shape[1] if self._predicted.ndim == 2 else 0
        self._true: NDArray[Any] = np.asarray(true, dtype=np.intp if self._classes else np.float64)

    def class_rates(self, weights: Floats) -> dict[str, Floats]:
        """Return each class's sensitivity, specificity and predictive values (class, resample), against the rest."""
        with np.errstate(divide="ignore", invalid="ignore"):
            c = self._weighted_confusion(weights)
            true_negatives = c.total - c.true - c.predicted + c.correct
            return {
                "sensitivity": c.recall,
                "specificity": true_negatives / (c.total - c.true),
                "ppv": c.correct / c.predicted,
                "npv": true_negatives / (c.total - c.predicted),
            }

    def scores(self, metrics: list[str], weights: Floats) -> dict[str, Floats]:
        """Return each metric for each row of `weights` (resample, unit), which says how often a unit counts."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self._classes:
                moments = (weights @ self._moments).T
                return {
                    metric: self._pearson(weights)
                    if metric == "pearson"
                    else _error_metric(metric, *(moments[1:] / moments[0]))
                    for metric in metrics
                }
            confusion = self._weighted_confusion(weights)
            of_probabilities = {"auc": self._auc, "log_loss": self._log_loss}
            return {
                metric: of_probabilities[metric](weights)
                if metric in of_probabilities
                else _OF_CONFUSION[metric](confusion)
                for metric in metrics
            }

    def _weighted_confusion(self, weights: Floats) -> _Confusion:
        return _Confusion((self._confusion.T @ weights.T).reshape(self._classes, self._classes, -1))

    @cached_property
    def _moments(self) -> Floats:
        error = self._predicted - self._true
        # Shifting changes no variance, and keeps the squares of large targets from cancelling.
        y = self._true - self._true[:1]
        return _sums(self._unit, self._units, np.ones(len(y)), abs(error), error**2, y, y * y)

    def _comparable_rows(self, fewest: int) -> list[NDArray[np.intp]]:
        """Return the sets of rows within which AUC or r compares predictions, or none if these hold under half."""
        if self._fold is None:
            return [np.arange(len(self._true))] if len(self._true) else []
        folds = [rows for rows in rows_of_each(self._fold) if len(rows) >= fewest and np.ptp(self._true[rows]) > 0]
        return folds if 2 * sum(map(len, folds)) >= len(self._true) else []

    def _pearson(self, weights: Floats) -> Floats:
        """Return the mean of Pearson's r over the sets of comparable rows, weighted by size.

        Centring each fold and then pooling would leave a bias, since a fold's labels set the other folds' scale.
        A constant prediction counts as 0, unless it is constant in every set.
        """
        total, size, defined = np.zeros(len(weights)), np.zeros(len(weights)), np.zeros(len(weights), dtype=bool)
        for rows in self._comparable_rows(fewest=3):
            units, unit = np.unique(self._unit[rows], return_inverse=True)
            y, p = (values[rows] - values[rows[0]] for values in (self._true, self._predicted))
            moments = (weights[:, units] @ _sums(unit, len(units), np.ones(len(y)), y, p, y * y, p * p, y * p)).T
            y, p, yy, pp, yp = moments[1:] / moments[0]
            r = ((yp - y * p) / np.sqrt(_variance(y, yy) * _variance(p, pp))).clip(-1, 1)
            total += moments[0] * np.nan_to_num(r)
            size += moments[0] * ~np.isnan(_variance(y, yy))
            defined |= ~np.isnan(r)
        return np.where(defined, total / size, np.nan)

    @cached_property
    def _confusion(self) -> Floats:
        """Each unit's flattened confusion matrix (unit, true class x predicted class)."""
        classes = self._classes
        cell = (self._unit * classes + self._true) * classes + predicted_class(self._predicted)
        return np.bincount(cell, minlength=self._units * classes**2).reshape(self._units, -1).astype(float)

    def _log_loss(self, weights: Floats) -> Floats:
        probability = self._predicted[np.arange(len(self._true)), self._true].clip(np.finfo(float).eps, 1)
        total, count = (weights @ _sums(self._unit, self._units, -np.log(probability), np.ones(len(probability)))).T
        return total / count

    def _auc(self, weights: Floats) -> Floats:
        labels = [1] if self._classes == 2 else range(self._classes)
        areas = np.array([self._class_auc(label, weights) for label in labels])
        return _mean_where(areas, ~np.isnan(areas))

    def _class_auc(self, label: int, weights: Floats) -> Floats:
        """Return the one-vs-rest AUC of a class, as the Mann-Whitney statistic. Ties count half."""
        counts = np.zeros((2, len(weights)))
        for rows in self._comparable_rows(fewest=2):
            counts += _concordance(self._predicted[rows, label], self._unit[rows], self._true[rows] == label, weights)
        return counts[0] / counts[1]


def rows_of_each(group: NDArray[Any]) -> list[NDArray[np.intp]]:
    """Return the row numbers of each distinct value, in the values' order."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(group) else []


def _concordance(
    probability: Floats, unit: NDArray[np.intp], positive: NDArray[np.bool_], weights: Floats
) -> tuple[Floats, Floats]:
    """Return the weighted number of (positive, negative) pairs that are in the right order, and of all such pairs."""
    order = np.argsort(probability, kind="stable")
    probability, unit, positive = probability[order], unit[order], positive[order]
    if probability[-1] - probability[0] < _TIE * probability[-1]:
        probability = np.zeros(len(probability))
    positives, positive_of, positive_counts = np.unique(unit[positive], return_inverse=True, return_counts=True)
    negatives, negative_counts = np.unique(unit[~positive], return_counts=True)
    positive_probability, negative_probability = probability[positive], probability[~positive]
    concordant = np.zeros((len(negatives), len(positives)))
    for row, members in enumerate(rows_of_each(unit[~positive])):
        theirs = negative_probability[members]
        below = theirs.searchsorted(positive_probability, "left") + theirs.searchsorted(positive_probability, "right")
        concordant[row] = np.bincount(positive_of, below / 2, len(positives))
    positive_weights, negative_weights = weights[:, positives], weights[:, negatives]
    pairs = (positive_weights @ positive_counts) * (negative_weights @ negative_counts)
    return ((negative_weights @ concordant) * positive_weights).sum(axis=1), pairs


def _error_metric(metric: str, absolute: Floats, squared: Floats, y: Floats, yy: Floats) -> Floats:
    return {"mae": absolute, "rmse": np.sqrt(squared), "r2": 1 - squared / _variance(y, yy)}[metric]


def _variance(mean: Floats, mean_square: Floats) -> Floats:
    """Return the variance, or NaN for a constant, which rounding would otherwise leave with a tiny variance."""
    variance = mean_square - mean**2
    return np.where(variance > 1e-11 * mean_square, variance, np.nan)


class _Confusion:
    """Counts and rates (class, resample) of confusion matrices (true class, predicted class, resample)."""

    def __init__(self, matrices: Floats) -> None:
        self.correct = np.einsum("ccd->cd", matrices)
        self.true, self.predicted = matrices.sum(axis=1), matrices.sum(axis=0)
        self.total = self.true.sum(axis=0)
        self.accuracy = self.correct.sum(axis=0) / self.total
        self.recall = self.correct / self.true
        # A class that is never predicted has precision 0, as in scikit-learn, so the baseline has a value.
        self.precision = np.where(self.predicted > 0, self.correct / self.predicted, 0.0)
        self.f1 = 2 * self.correct / (self.true + self.predicted)

    def macro(self, values: Floats) -> Floats:
        """Return the mean over the classes that occur or are predicted."""
        return _mean_where(np.nan_to_num(values), self.true + self.predicted > 0)

    def positive_or_macro(self, values: Floats) -> Floats:
        return np.where(self.total > 0, values[1], np.nan) if len(values) == 2 else self.macro(values)

    def specificity(self) -> Floats:
        values = 1 - (self.predicted - self.correct) / (self.total - self.true)
        if len(values) == 2:
            return values[1]
        return _mean_where(values, (self.true + self.predicted > 0) & (self.true < self.total))

    def kappa(self) -> Floats:
        expected = (self.true * self.predicted).sum(axis=0) / self.total**2
        return (self.accuracy - expected) / (1 - expected)


_OF_CONFUSION: dict[str, Callable[[_Confusion], Floats]] = {
    "accuracy": lambda c: c.accuracy,
    "balanced_accuracy": lambda c: _mean_where(c.recall, c.true > 0),
    "precision": lambda c: c.positive_or_macro(c.precision),
    "recall": lambda c: c.positive_or_macro(c.recall),
    "specificity": _Confusion.specificity,
    "f1": lambda c: c.positive_or_macro(c.f1),
    "f1_macro": lambda c: c.macro(c.f1),
    "gmean_macro": lambda c: c.macro(np.sqrt(c.precision * c.recall)),
    "kappa": _Confusion.kappa,
}


def _mean_where(values: Floats, counted: NDArray[np.bool_]) -> Floats:
    return np.where(counted, values, 0.0).sum(axis=0) / counted.sum(axis=0)


def _sums(unit: NDArray[np.intp], units: int, *columns: Floats) -> Floats:
    return np.stack([np.bincount(unit, column, units) for column in columns], axis=1, dtype=np.float64)


LEVEL_NAMES = {"subject": "subject", "recording": "recording", "epoch": "window"}

_METRIC_NAMES = {
    "mae": "MAE",
    "rmse": "RMSE",
    "r2": "R²",
    "pearson": "Pearson r",
    "auc": "AUC",
    "balanced_accuracy": "balanced accuracy",
    "paired_accuracy": "paired accuracy",
    "f1": "F1",
    "f1_macro": "macro F1",
    "gmean_macro": "macro G-mean",
    "log_loss": "log loss",
    "ppv": "PPV",
    "npv": "NPV",
    "brier": "Brier score",
}


def unit_level(job: Job) -> str:
    """Return the level at which each label is scored once."""
    return "recording" if job.per_recording else "subject"


def headline_level(job: Job, split: str) -> str:
    """Return the level that a split's results lead with. Papers that split by segment score per window."""
    return "epoch" if split == "segment" else unit_level(job)


def headline_metric(job: Job) -> str:
    return "balanced_accuracy" if job.classifies else "mae"


def metric_name(metric: str) -> str:
    return _METRIC_NAMES.get(metric, metric)
