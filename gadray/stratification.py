"""Stratified folds and samples of subjects or windows, from which every split in gadray is made."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def stratified_folds(labels: NDArray[Any], folds: int, classifies: bool, seed: int) -> NDArray[np.intp]:
    """Return a fold number for each subject or window. Folds differ in size by at most one, also within classes.

    A continuous target is stratified by quantile: every `folds` neighbouring values go to different folds.
    scikit-learn's splitters refuse classes smaller than `folds` and cannot stratify a continuous target.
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


def stratified_sample(labels: NDArray[Any], count: int, classifies: bool, seed: int) -> NDArray[np.bool_]:
    """Return a mask of `count` subjects or windows, sampled in proportion from each class or quantile.

    Where `count` allows, every class of two or more members is both in and out of the sample.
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


def subject_strata(labels: NDArray[Any], subject: NDArray[Any], classifies: bool) -> NDArray[Any]:
    """Return the value to stratify each subject by, in sorted order of `subject`, which gives each label's subject.

    That is the subject's label. Where labels vary within a subject it is their mean, or a number for their set of
    classes.
    """
    _, first, member = np.unique(subject, return_index=True, return_inverse=True)
    if (labels == labels[first][member]).all():
        return labels[first]
    if not classifies:
        return np.bincount(member, labels) / np.bincount(member)
    present = np.zeros((len(first), int(labels.max()) + 1), dtype=bool)
    present[member, labels.astype(int)] = True
    return np.unique(present, axis=0, return_inverse=True)[1].ravel()


def _sorted_with_random_ties(labels: NDArray[Any], rng: np.random.Generator) -> NDArray[np.intp]:
    shuffled = rng.permutation(len(labels))
    return shuffled[np.argsort(labels[shuffled], kind="stable")]
