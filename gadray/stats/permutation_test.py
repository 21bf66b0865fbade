"""The permutation test: p-values from rerunning the whole procedure on permuted labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gadray.job.schema import BASELINE
from gadray.stats.metrics import Floats, higher_is_better, score
from gadray.stats.predictions import Predictions, read_predictions


def permutation_tests(
    metric: str,
    observed: Mapping[str, Predictions],
    permuted: pd.DataFrame,
    classes: Sequence[str],
    subjects: Sequence[str],
    recordings: Sequence[str] = (),
) -> list[dict[str, Any]]:
    """Return a row of the permutations table for each model and window in `permuted`.

    `observed` holds the predictions for the real labels, by `predictions_name`. Like `permuted` they have a row
    per unit and fold, so that both are averaged in the same way.
    """
    if permuted.empty:
        return []
    repeats = int(permuted["repeat"].max()) + 1
    stacked = permuted.assign(repeat=permuted["permutation"].astype(np.int64) * repeats + permuted["repeat"])
    rows = []
    for (model, window, split), predictions in read_predictions(stacked, classes, subjects, recordings):
        if model == BASELINE:
            continue
        null = _repeat_scores(metric, predictions).reshape(-1, repeats).mean(axis=1)
        value = float(_repeat_scores(metric, observed[predictions_name(model, window, split)]).mean())
        p = permutation_p(metric, value, null)
        names = {"model": model, "window": window, "split": split, "metric": metric}
        rows.append(names | {"observed": value, "null_mean": null.mean(), "permutations": len(null), "p": p})
    return rows


def permutation_p(metric: str, observed: float, null: Floats) -> float:
    """Return the share of permutations that score at least as well as the real labels.

    The real labels count as one permutation, and ties count against them: p is never 0, and never too small.
    """
    excess = (null - observed) * (1 if higher_is_better(metric) else -1)
    return (int(np.count_nonzero(excess >= -1e-9 * abs(observed))) + 1) / (len(null) + 1)


def predictions_name(model: str, window: float, split: str) -> str:
    """Return a dictionary key. It is text because the window of `auto` is NaN, which equals nothing."""
    return f"{split} {window} {model}"


def _repeat_scores(metric: str, folds: Predictions) -> Floats:
    return np.array([score(metric, part.true, part.predicted) for part in folds.per_unit().repeats()])
