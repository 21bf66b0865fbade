"""Outer and inner splits. They depend on the seed and the labels alone, so all models and windows share them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import EXTERNAL, Evaluation, Job
from gadray.keys import derive_seed
from gadray.models.protocol import Context, Rows, Samples
from gadray.models.weights import hold_out, k_fold
from gadray.stratification import stratified_folds, stratified_sample, subject_strata
from gadray.validation.dataset import Dataset
from gadray.validation.model_spec import INNER_HOLDOUT

LABEL_FREE = "label_free"
_Mask = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class OuterFold:
    split: str
    """The name by which `make_splitter` knows its splitter."""
    repeat: int
    fold: int
    permutation: int
    """0 for the true labels."""
    share: float = 1.0
    """The share of the training subjects that is used. Under 1 for a learning curve."""

    @property
    def split_name(self) -> str:
        """The split as the tables of results call it."""
        return _SPLITTERS[self.split].name

    @property
    def is_reported(self) -> bool:
        """Whether it gives the run's own predictions. Of any other fold only each unit's mean prediction is kept."""
        return not self.permutation and self.share == 1 and self.split != LABEL_FREE


class Splitter(ABC):
    """One way to hold data out: its folds, and what each of them trains and tests on."""

    name: ClassVar[str]
    """What the column `split` of the results calls it."""
    by_subject: ClassVar[bool] = True
    """Whether it keeps each subject on one side, as every split inside its fits then must."""

    def __init__(self, settings: Evaluation, classifies: bool, seed: int) -> None:
        self.settings, self._classifies, self._seed = settings, classifies, seed

    def grid(self, subjects: int, groups: int) -> tuple[int, int]:
        """Return the number of repeats, and of folds in each. Relatives count as one of the `subjects`."""
        if self.settings.scheme == "leave_one_out":
            return 1, subjects
        return self.settings.repeats, 1 if self.settings.scheme == "holdout" else self.settings.folds

    def tested_share(self, subjects: int, groups: int) -> float:
        """Return the share of the main cohort that a fold holds out."""
        folds = self.grid(subjects, groups)[1]
        return 1 / folds if folds > 1 else self.settings.test_size

    def seed(self, outer: OuterFold) -> int:
        """Return the fit's seed, from the fold's place alone. One from its key would carry the test labels into it."""
        return derive_seed(self._seed, self.name, outer.repeat, outer.fold)

    def labels(self, dataset: Dataset, permutation: int) -> NDArray[Any]:
        """Return each unit's label under this permutation. Permutation 0 is the true labels."""
        return dataset.labels[dataset.permutations.order(permutation)]

    def rows(self, dataset: Dataset, samples: Samples, outer: OuterFold) -> tuple[_Mask, _Mask]:
        """Return which of the main cohort's samples a fold trains on, and which it tests on."""
        train, test = self._sides(dataset, samples, outer)
        return train & dataset.trains_on[samples.recording], test & dataset.tests_on[samples.recording]

    @abstractmethod
    def _sides(self, dataset: Dataset, samples: Samples, outer: OuterFold) -> tuple[_Mask, _Mask]:
        """Return the samples on the training side of a fold, and those that it holds out."""

    def test_cohorts(self, dataset: Dataset) -> list[Dataset]:
        """Return the cohorts that a fold tests on whole, if it holds out nothing of the main one."""
        return []

    def held_out(self, strata: NDArray[Any], repeat: int, fold: int) -> _Mask:
        """Return the mask of one fold's test set. `strata` has an entry per subject, or per window."""
        settings, seed = self.settings, derive_seed(self._seed, "outer", repeat)
        if settings.scheme == "leave_one_out":
            return np.arange(len(strata)) == fold
        if settings.scheme == "holdout":
            count = min(max(round(settings.test_size * len(strata)), 1), len(strata) - 1)
            return stratified_sample(strata, count, self._classifies, seed)
        return stratified_folds(strata, settings.folds, self._classifies, seed) == fold


@dataclass(frozen=True)
class Fold:
    repeat: int
    fold: int
    test: _Mask
    """A mask of the subjects in the test set."""


class BySubject(Splitter):
    """Holds out people with their relatives, stratified by their labels, or with `group_by` one site at a time."""

    name = "subject"

    def grid(self, subjects: int, groups: int) -> tuple[int, int]:
        return (1, groups) if self.settings.group_by else super().grid(subjects, groups)

    def _sides(self, dataset: Dataset, samples: Samples, outer: OuterFold) -> tuple[_Mask, _Mask]:
        strata, family = self._strata(dataset, outer), dataset.families
        if dataset.groups is None:
            tested = self.tested(strata, None, outer.repeat, outer.fold)[family]
        else:
            tested = self.tested(strata, dataset.groups, outer.repeat, outer.fold)
        trained = np.bincount(family, tested) == 0  # Of families: a relative at another site is not trained on.
        if outer.share < 1:
            trained = training_share(strata, trained, outer.share, self._classifies, self.seed(outer))
        return trained[family[samples.subject]], tested[samples.subject]

    def _strata(self, dataset: Dataset, outer: OuterFold) -> NDArray[Any]:
        """Return the value to stratify each family by."""
        return subject_strata(
            self.labels(dataset, outer.permutation), dataset.families[dataset.subject_of_unit], self._classifies
        )

    def tested(self, strata: NDArray[Any], groups: NDArray[Any] | None, repeat: int, fold: int) -> _Mask:
        return self.held_out(strata, repeat, fold) if groups is None else groups == np.unique(groups)[fold]


class LabelFree(BySubject):
    """Holds out people without regard to their labels, so that every permutation has the same folds."""

    def __init__(self, settings: Evaluation, classifies: bool, seed: int) -> None:
        super().__init__(settings, True, seed)  # To these folds, everybody is of one class.

    def _strata(self, dataset: Dataset, outer: OuterFold) -> NDArray[Any]:
        return np.zeros(dataset.family_count)


class BySegment(Splitter):
    """Holds out windows, as the papers do, so that each person is on both sides."""

    name, by_subject = "segment", False

    def _sides(self, dataset: Dataset, samples: Samples, outer: OuterFold) -> tuple[_Mask, _Mask]:
        test = self.held_out(samples.labels, outer.repeat, outer.fold)
        return ~test, test


class OnExternal(Splitter):
    """Trains once on the whole main cohort, and tests on each external one."""

    name = EXTERNAL

    def grid(self, subjects: int, groups: int) -> tuple[int, int]:
        return 1, 1

    def tested_share(self, subjects: int, groups: int) -> float:
        return 0.0

    def _sides(self, dataset: Dataset, samples: Samples, outer: OuterFold) -> tuple[_Mask, _Mask]:
        return np.ones(len(samples), dtype=bool), np.zeros(len(samples), dtype=bool)

    def test_cohorts(self, dataset: Dataset) -> list[Dataset]:
        return dataset.cohorts[1:]


_SPLITTERS: dict[str, type[Splitter]] = {
    "subject": BySubject, LABEL_FREE: LabelFree, "segment": BySegment, EXTERNAL: OnExternal,
}  # fmt: skip


def make_splitter(job: Job, split: str) -> Splitter:
    return _SPLITTERS[split](job.evaluation, job.classifies, job.seed)


def subject_folds(
    strata: NDArray[Any], settings: Evaluation, classifies: bool, seed: int, groups: NDArray[Any] | None = None
) -> list[Fold]:
    """Return every outer fold of the subject split. `groups` holds each subject's `group_by` value."""
    splitter = BySubject(settings, classifies, seed)
    grid = splitter.grid(len(strata), 0 if groups is None else len(np.unique(groups)))
    return [Fold(repeat, fold, splitter.tested(strata, groups, repeat, fold)) for repeat, fold in np.ndindex(grid)]


def inner_splits(
    train: Samples, folds: int, context: Context, groups: NDArray[Any] | None = None
) -> list[tuple[Rows, Rows]]:
    """Return (rows to fit on, rows to score) for each inner fold. `groups` is indexed by subject."""
    if not folds:
        return []
    if groups is not None:
        names, group = np.unique(groups[train.subject], return_inverse=True)
        parts = min(folds if folds > 1 else 4, len(names))
        part = stratified_folds(np.zeros(len(names)), parts, True, context.seed)[group]
        related = [np.isin(train.kept_together, train.kept_together[part == n]) for n in range(min(folds, parts))]
        splits = [(np.flatnonzero(~rows), np.flatnonzero(part == n)) for n, rows in enumerate(related)]
        # One training site, or sites too small to learn from, leave only subjects to split on.
        if all(len(np.unique(train.subject[fit])) >= 4 for fit, _ in splits):
            return splits
    return [hold_out(train, INNER_HOLDOUT, context)] if folds == 1 else k_fold(train, folds, context)


def training_share(
    strata: NDArray[Any], train: NDArray[np.bool_], share: float, classifies: bool, seed: int
) -> NDArray[np.bool_]:
    """Return the mask of a stratified share of the training subjects, for a learning curve.

    It keeps at least four subjects, and two for each class, so that an inner split remains possible.
    """
    candidates = np.flatnonzero(train)
    fewest = max(4, 2 * len(np.unique(strata[train])) if classifies else 0)
    count = max(round(share * len(candidates)), fewest)
    if count >= len(candidates):
        return train
    return np.isin(np.arange(len(train)), candidates[stratified_sample(strata[train], count, classifies, seed)])
