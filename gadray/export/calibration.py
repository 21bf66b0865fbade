"""Intervals and calibrated probabilities, learned from predictions for subjects that the model had not seen."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

_SMALLEST_PROBABILITY = 1e-6


def conformal_radius(errors: NDArray[np.float64], subjects: int, coverage: float) -> float:
    """Half the width of an interval that holds a new subject's score with this probability.

    `errors` may hold each subject once per repeat, but only distinct subjects count as evidence. NaN when they
    are too few for the coverage asked.
    """
    rank = math.ceil((subjects + 1) * coverage - 1e-9)
    return float(np.quantile(errors, rank / subjects, method="inverted_cdf")) if rank <= subjects else math.nan


def fit_calibration(probabilities: NDArray[np.float64], true: NDArray[Any], subjects: int) -> list[float]:
    """One slope for the log-probabilities, then an offset per class: Platt's scaling, for any number of classes.

    The slope cannot be negative, so a model that knows nothing gives the class shares and is never turned around.
    """
    logs, classes = _logs(probabilities), probabilities.shape[1]
    # Platt's softened targets: a cohort that is separated perfectly does not prove certainty.
    in_class = (np.bincount(true, minlength=classes) * subjects / len(true))[true, None]
    targets = (np.eye(classes)[true] * in_class + 1) / (in_class + classes)

    def loss(weights: NDArray[np.float64]) -> float:
        return -float((targets * log_softmax(weights[0] * logs + weights[1:], axis=1)).sum(axis=1).mean())

    start = np.r_[1.0, np.zeros(classes)]
    return minimize(loss, start, method="L-BFGS-B", bounds=[(0, None)] + [(None, None)] * classes).x.tolist()


def calibrate(probabilities: NDArray[np.float64], weights: list[float]) -> NDArray[np.float64]:
    return softmax(weights[0] * _logs(probabilities) + weights[1:], axis=-1)


def _logs(probabilities: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.log(np.maximum(probabilities, _SMALLEST_PROBABILITY))
