"""Which candidates `auto` uses: the one with the best inner score, or all the better ones, averaged."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import LOG_LOSS
from gadray.stats.metrics import higher_is_better, score

MOST_AVERAGED = 10


def auto_members(
    combine: str, objective: str, scores: Sequence[float], tiebreaks: Sequence[float], chance: float
) -> list[int]:
    """Return the positions of the candidates whose predictions `auto` averages with equal weights, best first.

    `combine` is the job's `search.combine`. Under "average" these are the candidates whose inner score is nearer
    to the best one than to `chance`, the value of `chance_score`. So a useless candidate dilutes nothing.
    """
    sign = -1 if higher_is_better(objective) else 1
    losses = [math.inf if math.isnan(value) else sign * value for value in scores]
    order = sorted(range(len(losses)), key=lambda position: (losses[position], tiebreaks[position]))
    if combine != "average":
        return order[:1]
    best = losses[order[0]]
    limit = best + abs(sign * chance - best) / 2 if math.isfinite(best) else -math.inf
    return order[:1] + [position for position in order[1:MOST_AVERAGED] if losses[position] <= limit]


def chance_score(objective: str, labels: NDArray[Any], classes: int) -> float:
    """Return the objective of guessing on these training labels: every class equally often, or their median."""
    if objective == LOG_LOSS:
        return math.log(classes)
    if classes:
        return score(objective, np.repeat(labels, classes), np.tile(np.eye(classes), (len(labels), 1)))
    value = score(objective, labels, np.full(len(labels), np.median(labels)))
    return 0.0 if math.isnan(value) else value
