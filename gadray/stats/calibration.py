"""Conformal intervals and calibrated probabilities, learned from out-of-fold predictions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from gadray.stats.predictions import numbers

_SMALLEST_PROBABILITY = 1e-6


def learn_calibration(predictions: pd.DataFrame, classes: Sequence[str]) -> list[float]:
    """Return a model file's `calibration`, from one model's out-of-fold predictions under the subject split.

    Windows are averaged per recording, since `predict` gives one prediction per recording.
    """
    values = [f"proba_{name}" for name in classes] or ["predicted"]
    rows = predictions.groupby(["repeat", "subject", "recording", "true"])[values].mean().reset_index()
    if not classes:
        return sorted((rows["predicted"] - rows["true"]).abs())
    return fit_calibration(rows[values].to_numpy(), numbers(rows["true"], classes), rows["subject"].nunique())


def conformal_radius(errors: NDArray[np.float64], subjects: int, coverage: float) -> float:
    """Return the half-width of the conformal interval that holds a new subject's target with this probability.

    `errors` may hold each subject once per repeat, but only distinct subjects count as evidence. The result is NaN
    when they are too few for the coverage.
    """
    rank = math.ceil((subjects + 1) * coverage - 1e-9)
    if rank > subjects:
        return math.nan
    # In whole numbers: np.quantile would round the share rank / subjects, and now and then take the next error.
    return float(np.sort(errors)[(rank * len(errors) - 1) // subjects])


def plausible_classes(held_out: Sequence[NDArray[Any]], probabilities: NDArray[Any], coverage: float) -> list[bool]:
    """Return for each class whether it is in the conformal set, which holds that class's members at this rate.

    `held_out` has, for each class, its members' held-out probabilities of it (Vovk 2013,
    doi:10.1007/s10994-013-5355-6).
    """
    return [
        bool((np.count_nonzero(own <= probability + 1e-6) + 1) / (len(own) + 1) > 1 - coverage + 1e-12)
        for own, probability in zip(held_out, probabilities, strict=True)
    ]


def fit_calibration(probabilities: NDArray[np.float64], true: NDArray[Any], subjects: int) -> list[float]:
    """Fit Platt scaling for any number of classes. Return a slope for the log-probabilities, then an offset per class.

    The slope cannot be negative, so an uninformative model gives the class shares and is never inverted.
    """
    logs, classes = _logs(probabilities), probabilities.shape[1]
    # Platt's softened targets: a cohort that is separated perfectly does not prove certainty.
    in_class = (np.bincount(true, minlength=classes) * subjects / len(true))[true, None]
    targets = (np.eye(classes)[true] * in_class + 1) / (in_class + classes)

    def loss(weights: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        fitted = log_softmax(weights[0] * logs + weights[1:], axis=1)
        excess = (np.exp(fitted) - targets) / len(true)
        return -float((targets * fitted).sum(axis=1).mean()), np.r_[(excess * logs).sum(), excess.sum(axis=0)]

    start = np.r_[1.0, np.zeros(classes)]
    bounds = [(0, None)] + [(None, None)] * classes
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x.tolist()


def calibrate(probabilities: NDArray[np.float64], weights: list[float]) -> NDArray[np.float64]:
    """Return the probabilities after Platt scaling with the weights of `fit_calibration`."""
    return softmax(weights[0] * _logs(probabilities) + weights[1:], axis=-1)


def _logs(probabilities: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.log(np.maximum(probabilities, _SMALLEST_PROBABILITY))
