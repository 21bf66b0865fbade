"""Classification and regression metrics, computed from sums per subject so that a bootstrap is a matrix product.

With two classes, precision, recall, specificity, F1 and AUC refer to the second. With more they are macro
averages. A metric that the data does not define is NaN.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    """Metrics of predictions that are grouped in units, such as subjects or folds, under any weights of the units."""

    def __init__(self, unit: NDArray[Any], units: int, true: NDArray[Any], predicted: NDArray[Any]) -> None:
        self._unit, self._units = np.asarray(unit, dtype=np.intp), units
        self._predicted = np.asarray(predicted, dtype=np.float64)
        self._classes = self._predicted.shape[1] if self._predicted.ndim == 2 else 0
        self._true: NDArray[Any] = np.asarray(true, dtype=np.intp if self._classes else np.float64)

    def scores(self, metrics: list[str], weights: Floats) -> dict[str, Floats]:
        """Return each metric for each row of `weights` (resample, unit), which says how often a unit counts."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self._classes:
                moments = (weights @ self._moments).T
                return {metric: _regression_metric(metric, *(moments[1:] / moments[0])) for metric in metrics}
            confusion = _Confusion((self._confusion.T @ weights.T).reshape(self._classes, self._classes, -1))
            of_probabilities = {"auc": self._auc, "log_loss": self._log_loss}
            return {
                metric: of_probabilities[metric](weights)
                if metric in of_probabilities
                else _OF_CONFUSION[metric](confusion)
                for metric in metrics
            }

    @cached_property
    def _moments(self) -> Floats:
        error = self._predicted - self._true
        # Shifting changes no variance, and keeps the squares of large targets from cancelling.
        y, p = self._true - self._true[:1], self._predicted - self._predicted[:1]
        return _sums(self._unit, self._units, np.ones(len(y)), abs(error), error**2, y, p, y * y, p * p, y * p)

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
        order = np.argsort(self._predicted[:, label], kind="stable")
        probability, unit, positive = self._predicted[order, label], self._unit[order], self._true[order] == label
        if len(probability) and probability[-1] - probability[0] < _TIE * probability[-1]:
            probability = np.zeros(len(probability))
        positives, positive_of, positive_counts = np.unique(unit[positive], return_inverse=True, return_counts=True)
        negatives, negative_counts = np.unique(unit[~positive], return_counts=True)
        positive_probability, negative_probability, negative_unit = (
            probability[positive],
            probability[~positive],
            unit[~positive],
        )
        concordant = np.zeros((len(negatives), len(positives)))
        for row, negative in enumerate(negatives):
            theirs = negative_probability[negative_unit == negative]
            below = theirs.searchsorted(positive_probability, "left") + theirs.searchsorted(
                positive_probability, "right"
            )
            concordant[row] = np.bincount(positive_of, below / 2, len(positives))
        positive_weights, negative_weights = weights[:, positives], weights[:, negatives]
        pairs = (positive_weights @ positive_counts) * (negative_weights @ negative_counts)
        return ((negative_weights @ concordant) * positive_weights).sum(axis=1) / pairs


def _regression_metric(metric: str, *means: Floats) -> Floats:
    absolute, squared, y, p, yy, pp, yp = means
    return {
        "mae": lambda: absolute,
        "rmse": lambda: np.sqrt(squared),
        "r2": lambda: 1 - squared / _variance(y, yy),
        "pearson": lambda: ((yp - y * p) / np.sqrt(_variance(y, yy) * _variance(p, pp))).clip(-1, 1),
    }[metric]()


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
