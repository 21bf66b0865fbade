"""The score by which trials, subset sizes and models are chosen."""

import math
from typing import Any

from numpy.typing import NDArray

from gadray.stats import metrics


def objective_score(
    objective: str, subject: NDArray[Any], true: NDArray[Any], predicted: NDArray[Any], by_subject: bool
) -> float:
    """Per subject under the subject split, so that window lengths can be compared."""
    if by_subject:
        _, true, predicted = metrics.by_subject(subject, true, predicted)
    return float(metrics.score(objective, true, predicted))


def as_loss(objective: str, score: float) -> float:
    """Lower is better, and an undefined score is the worst."""
    if math.isnan(score):
        return math.inf
    return -score if metrics.higher_is_better(objective) else score
