"""P-values from running the whole procedure again on labels dealt out at random."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gadray.evaluation.metrics import higher_is_better, score
from gadray.evaluation.outcomes import Outcome


def pooled_score(metric: str, folds: Outcome) -> float:
    """The subject-level metric, averaged over repeats, from a row per subject and fold."""
    return float(
        np.mean([score(metric, part.true, part.predicted) for part in folds.per_subject().repeats()])
    )


def permutation_test(metric: str, observed: float, null: Sequence[float]) -> dict[str, Any]:
    """The real labels count as one of the dealings, and so do ties: p is never 0, and never too small."""
    lead = (np.array(null) - observed) * (1 if higher_is_better(metric) else -1)
    as_good = int(np.count_nonzero(lead >= -1e-9 * abs(observed)))
    return {
        "metric": metric,
        "observed": observed,
        "null_mean": float(np.mean(null)),
        "permutations": len(null),
        "p": (as_good + 1) / (len(null) + 1),
    }
