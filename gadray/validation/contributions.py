"""What moved one person's prediction, for any model on a table of features: Shapley values of groups of columns."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.models.protocol import Model, Samples

_ORDERS = 3
"""Each is also taken backwards."""
_NO_VOTE = 1e-3
"""Stands for a probability of 0, which forests and nearest neighbours give, and which has no logarithm."""


def probed(
    model: Model, samples: Samples, contrast: NDArray[np.float64], average: NDArray[Any], groups: NDArray[np.intp]
) -> NDArray[np.float64]:
    """Return each column's share of the output's way from the `average` row to these rows.

    The groups get their true values one after another, in a few random orders (Strumbelj and Kononenko 2014,
    doi:10.1007/s10115-013-0679-x). The shares always sum to the whole way, and for a linear model they are exact.
    """
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)

    def output(given: NDArray[np.bool_]) -> float:
        x = np.where(given[group], samples.x, average).astype(np.float32)
        predicted = np.asarray(model.predict(replace(samples, x=x)))
        values = np.log(np.where(predicted > 0, predicted, _NO_VOTE)) @ contrast if predicted.ndim == 2 else predicted
        return float(values.mean())

    rng, shares = np.random.default_rng(0), np.zeros(len(sizes))
    for turns in (rng.permutation(len(sizes)) for _ in range(_ORDERS)):
        for turn in (turns, len(sizes) - 1 - turns):
            shares += np.diff([output(turn < count) for count in range(len(sizes) + 1)])[turn]
    return (shares / (2 * _ORDERS * sizes))[group]
