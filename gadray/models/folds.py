"""Stratified draws of subjects or windows. Every split in gadray, inside a fit or around it, comes from here."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.models.protocol import Context, Rows, Samples


def deal(labels: NDArray[Any], folds: int, classifies: bool, seed: int) -> NDArray[np.intp]:
    """A fold number for each unit. Folds differ by at most one unit, in all and in each class.

    Scores are stratified by quantile: each run of `folds` neighbouring scores is spread over the folds.
    scikit-learn's splitters refuse classes smaller than `folds` and cannot stratify a score.
    """
    rng = np.random.default_rng(seed)
    order = _sorted_with_random_ties(labels, rng)
    if classifies:
        numbers = rng.permutation(folds)[np.arange(len(labels)) % folds]
    else:
        runs = rng.permuted(np.tile(np.arange(folds), (-(-len(labels) // folds), 1)), axis=1)
        numbers = runs.ravel()[: len(labels)]
    fold = np.empty(len(labels), dtype=np.intp)
    fold[order] = numbers
    return fold


def draw(labels: NDArray[Any], count: int, classifies: bool, seed: int) -> NDArray[np.bool_]:
    """Marks `count` units, in proportion from each class or quantile.

    Where `count` allows, every class of two or more units is on both sides.
    """
    rng = np.random.default_rng(seed)
    chosen = np.zeros(len(labels), dtype=bool)
    if not classifies:
        for stratum in np.array_split(_sorted_with_random_ties(labels, rng), count):
            chosen[rng.choice(stratum)] = True
        return chosen
    members = [rng.permutation(np.flatnonzero(labels == label)) for label in np.unique(labels)]
    sizes = np.array([len(rows) for rows in members])
    quota = sizes * count / len(labels) + rng.uniform(0, 1e-6, len(sizes))
    taken = np.zeros(len(sizes), dtype=int)
    for _ in range(count):
        need = quota - taken + len(labels) * (taken == 0) - 3 * len(labels) * (taken >= sizes - 1)
        taken[np.argmax(np.where(taken < sizes, need, -np.inf))] += 1
    for rows, number in zip(members, taken, strict=True):
        chosen[rows[:number]] = True
    return chosen


def k_fold(samples: Samples, folds: int, context: Context) -> list[tuple[Rows, Rows]]:
    """(training rows, held-out rows) for each fold. With fewer units than folds there are fewer folds."""
    labels, unit = _units(samples, context)
    folds = min(folds, len(labels))
    fold = deal(labels, folds, context.classes > 0, context.seed)[unit]
    return [(np.flatnonzero(fold != number), np.flatnonzero(fold == number)) for number in range(folds)]


def hold_out(samples: Samples, share: float, context: Context, at_least: int = 1) -> tuple[Rows, Rows]:
    """(training rows, held-out rows). `at_least` counts units, and never takes more than half of them."""
    labels, unit = _units(samples, context)
    count = max(round(share * len(labels)), min(at_least, len(labels) // 2), 1)
    held = draw(labels, min(count, len(labels) - 1), context.classes > 0, context.seed)[unit]
    return np.flatnonzero(~held), np.flatnonzero(held)


def early_stopping_split(samples: Samples, context: Context) -> tuple[Rows, Rows]:
    """A tenth of the training data to stop on: at least four subjects, under the subject split."""
    return hold_out(samples, 0.1, context, at_least=4)


def _units(samples: Samples, context: Context) -> tuple[NDArray[Any], Rows]:
    """The label of each unit that a split keeps whole, and each row's unit."""
    if context.by_subject:
        _, first, unit = np.unique(samples.subject, return_index=True, return_inverse=True)
    else:
        first = unit = np.arange(len(samples))
    if len(first) < 2:
        raise ValueError("the training data holds one subject, which cannot be split. Use fewer folds")
    return samples.labels[first], unit


def _sorted_with_random_ties(labels: NDArray[Any], rng: np.random.Generator) -> Rows:
    shuffled = rng.permutation(len(labels))
    return shuffled[np.argsort(labels[shuffled], kind="stable")]
