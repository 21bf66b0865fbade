"""The measures of a clinical prediction model that TRIPOD+AI asks for: predictive values, calibration, net benefit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gadray.stats.baseline_test import ALPHA
from gadray.stats.bootstrap import over_repeats, with_observed
from gadray.stats.metrics import Floats, WeightedMetrics, predicted_class, rows_of_each
from gadray.stats.predictions import Predictions

_THRESHOLDS = np.arange(1, 100) / 100
_CALIBRATION_RESAMPLES = 500
_NEWTON_STEPS = 25
_Z = float(special.ndtri(1 - ALPHA / 2))


def class_metrics(predictions: Predictions, classes: Sequence[str], resamples: Floats) -> list[dict[str, Any]]:
    """Return each class's sensitivity, specificity and predictive values, with bootstrap intervals.

    A bootstrap gives a rate of 0 or 1 an interval without width, so those get Clopper and Pearson's exact interval.
    """
    weights, repeats = with_observed(resamples), predictions.repeats()
    rates = [WeightedMetrics(p.subject, weights.shape[1], p.true, p.predicted).class_rates(weights) for p in repeats]
    decided, rows = predicted_class(predictions.predicted), []
    for label, name in enumerate(classes):
        member, called = predictions.true == label, decided == label
        for metric, counted in {"sensitivity": member, "specificity": ~member, "ppv": called, "npv": ~called}.items():
            row = over_repeats(np.array([repeat[metric][label] for repeat in rates])).columns()
            if row["mean"] in (0, 1):
                limit = (ALPHA / 2) ** (1 / len(np.unique(predictions.subject[counted])))
                row["ci_low"], row["ci_high"] = (limit, 1.0) if row["mean"] else (0.0, 1 - limit)
            rows.append({"class": name, "metric": metric} | row)
    return rows


def calibration(predictions: Predictions, classes: Sequence[str], resamples: Floats) -> list[dict[str, Any]]:
    """Return the calibration slope and intercept and, for classes, the Brier score, on all repeats' rows together.

    The slope is that of the outcome regressed on the prediction: logistic on the log-odds, or linear for a continuous
    target. The intercept is calibration-in-the-large: that of the same regression with the slope held at 1.
    """
    weights = with_observed(resamples[:_CALIBRATION_RESAMPLES])[:, predictions.subject]
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    rows = []
    for name, observed, predicted in _outcomes(predictions, classes):
        if classes:
            log_odds = special.logit(predicted.clip(1e-6, 1 - 1e-6))
            values = {
                "slope": _logistic_fit(observed, np.c_[log_odds, np.ones(len(log_odds))], 0.0, weights),
                "intercept": _logistic_fit(observed, np.ones((len(log_odds), 1)), log_odds, weights),
                "brier": weights @ (observed - predicted) ** 2,
            }
        else:
            values = {
                "slope": _linear_slope(observed, predicted, weights),
                "intercept": weights @ (observed - predicted),
            }
        rows += [{"class": name, "metric": metric} | over_repeats(v[None]).columns() for metric, v in values.items()]
    return rows


def calibration_curve(predictions: Predictions, classes: Sequence[str]) -> list[dict[str, Any]]:
    """Return the mean outcome in each of 3 to 10 quantile bins of the prediction, with a Wilson or normal interval."""
    units = len(np.unique(predictions.unit))
    rows = []
    for name, observed, predicted in _outcomes(predictions, classes):
        edges = np.quantile(predicted, np.linspace(0, 1, min(max(units // 15, 3), 10) + 1)[1:-1])
        for members in rows_of_each(np.searchsorted(edges, predicted)):
            # Repeats score the same units again, which adds no evidence.
            n, mean = max(len(members) * units / len(predicted), 1), float(observed[members].mean())
            if classes:
                centre = (mean + _Z**2 / (2 * n)) / (1 + _Z**2 / n)
                margin = _Z * math.sqrt(mean * (1 - mean) / n + _Z**2 / (4 * n**2)) / (1 + _Z**2 / n)
            else:
                centre, margin = mean, _Z * float(observed[members].std()) / math.sqrt(max(n - 1, 1))
            point = {"class": name, "predicted": predicted[members].mean(), "observed": mean, "n": round(n)}
            rows.append(point | {"ci_low": min(centre - margin, mean), "ci_high": max(centre + margin, mean)})
    return rows


def decision_curve(predictions: Predictions, classes: Sequence[str]) -> list[dict[str, Any]]:
    """Return Vickers and Elkin's net benefit (doi:10.1177/0272989X06295361) of the model and of treating everyone."""
    rows = []
    for name, observed, predicted in _outcomes(predictions, classes):
        for threshold in _THRESHOLDS:
            benefit = np.where(observed == 1, 1, -threshold / (1 - threshold))
            net = {"net_benefit": np.mean(benefit * (predicted >= threshold)), "treat_all": benefit.mean()}
            rows.append({"class": name, "threshold": threshold} | net)
    return rows


def _outcomes(predictions: Predictions, classes: Sequence[str]) -> list[tuple[str, Floats, Floats]]:
    """Return (class, outcome, prediction): for the positive class of two, each of more, or a continuous target."""
    if not classes:
        return [("", predictions.true, predictions.predicted)]
    return [
        (classes[label], (predictions.true == label).astype(np.float64), predictions.predicted[:, label])
        for label in ([1] if len(classes) == 2 else range(len(classes)))
    ]


def _linear_slope(observed: Floats, predicted: Floats, weights: Floats) -> Floats:
    y, p = observed - observed[0], predicted - predicted[0]
    variance = weights @ p**2 - (weights @ p) ** 2
    variance[variance <= 1e-11 * (weights @ p**2)] = np.nan
    return (weights @ (y * p) - (weights @ y) * (weights @ p)) / variance


def _logistic_fit(observed: Floats, x: Floats, offset: Floats | float, weights: Floats) -> Floats:
    """Return the first coefficient of a logistic regression under each row of `weights`, by Newton's method.

    It is NaN where no finite estimate exists, as when the prediction separates the classes perfectly.
    """
    size = x.shape[1]
    products = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    coefficients = np.zeros((len(weights), size))
    active: NDArray[np.intp] = np.arange(len(weights))
    for _ in range(_NEWTON_STEPS):
        fitted, counted = special.expit(coefficients[active] @ x.T + offset), weights[active]
        information = ((counted * fitted * (1 - fitted)) @ products).reshape(-1, size, size)
        gradient = (counted * (observed - fitted)) @ x
        step = np.linalg.solve(information + 1e-14 * np.eye(size) * (1 + information), gradient[..., None])[..., 0]
        longest = abs(step).max(axis=1)
        coefficients[active] += step / np.maximum(longest / 2, 1)[:, None]
        active = active[longest > 1e-5]
        if not len(active):
            break
    coefficients[active] = np.nan
    return coefficients[:, 0] if size == 1 or np.ptp(x[:, 0]) > 1e-4 else np.full(len(weights), np.nan)
