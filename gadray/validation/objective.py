"""The objective: the metric by which trials, feature subsets and models are chosen."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import LOG_LOSS
from gadray.models.protocol import Context, Samples
from gadray.models.weights import scored_unit
from gadray.stats import metrics


def score_predictions(objective: str, samples: Samples, predicted: NDArray[Any], context: Context) -> float:
    """Return the objective for predictions of these windows.

    Under the subject split the windows of each subject, or recording, are averaged first. Under the balanced
    decision rule the probabilities are those of equally common classes, so the log loss weighs the classes equally.
    """
    true = samples.labels
    if context.by_subject:
        _, true, predicted = metrics.by_subject(scored_unit(samples, context), true, predicted)
    if objective == LOG_LOSS and context.balanced:
        return float(np.mean([metrics.score(objective, true[true == c], predicted[true == c]) for c in set(true)]))
    return float(metrics.score(objective, true, predicted))


def as_loss(objective: str, score: float) -> float:
    """Return the score with a sign such that lower is better. An undefined score becomes infinity."""
    if math.isnan(score):
        return math.inf
    return -score if metrics.higher_is_better(objective) else score
