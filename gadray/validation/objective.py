"""The objective: the metric by which trials, feature subsets and models are chosen."""

import math
from typing import Any

from numpy.typing import NDArray

from gadray.stats import metrics


def objective_score(
    objective: str, subject: NDArray[Any], true: NDArray[Any], predicted: NDArray[Any], by_subject: bool
) -> float:
    """Return the metric's value. Under the subject split, each subject's windows are averaged first."""
    if by_subject:
        _, true, predicted = metrics.by_subject(subject, true, predicted)
    return float(metrics.score(objective, true, predicted))


def as_loss(objective: str, score: float) -> float:
    """Return the score with a sign such that lower is better. An undefined score becomes infinity."""
    if math.isnan(score):
        return math.inf
    return -score if metrics.higher_is_better(objective) else score
