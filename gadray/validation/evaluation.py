"""The whole evaluation of a dataset: which searches it takes, and what their results add up to.

It knows neither Ray nor the store. `evaluate` runs the searches in this process, and `gadray submit` runs the same
ones on workers.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gadray.errors import RunError
from gadray.job.schema import BASELINE, EXTERNAL, Job, ModelEntry
from gadray.process_settings import limited_threads
from gadray.stats.metrics import Floats
from gadray.validation.auto import Fit, auto_fits
from gadray.validation.dataset import Dataset
from gadray.validation.model_spec import make_model_spec, model_entries
from gadray.validation.outer_fold import FoldResult, OuterFit, Search
from gadray.validation.permutation_test import (
    LabelSets,
    fit_label_sets,
    importance_tests,
    label_sets,
    permutation_table,
    shared_searches,
    shares_permutations,
)
from gadray.validation.splits import LABEL_FREE, OuterFold, make_splitter


@dataclass(frozen=True)
class FoldResults:
    fits: list[Fit]
    """Those of `auto` come first."""
    permutations: pd.DataFrame
    importance_tests: dict[tuple[str, float], dict[str, Floats]]
    """Further columns of the table `importance`, by model and window length."""


def outer_folds(job: Job, entry: ModelEntry, subjects: int, groups: int) -> list[OuterFold]:
    """Return a model's folds: for the splits, permutations that need a search, learning curve and external test."""
    settings = job.evaluation
    rounds = [(str(split), 0, 1.0) for split in settings.splits]
    if not shares_permutations(job):
        rounds += [(settings.headline_split, number + 1, 1.0) for number in range(settings.permutations)]
    elif entry.model != BASELINE and not make_model_spec(job, entry).fits_label_sets:
        rounds += [(LABEL_FREE, number, 1.0) for number in range(settings.permutations + 1)]
    rounds += [("subject", 0, share) for share in sorted(settings.learning_curve)]
    rounds += [(EXTERNAL, 0, 1.0)] if settings.external else []
    return [
        OuterFold(split, repeat, fold, permutation, share)
        for split, permutation, share in rounds
        for repeat, fold in np.ndindex(make_splitter(job, split).grid(subjects, groups))
    ]


def list_searches(dataset: Dataset) -> list[Search]:
    job = dataset.job
    return [
        Search(position, window, outer)
        for position, entry in enumerate(model_entries(job))
        for window in job.windows_of(entry)
        for outer in outer_folds(job, entry, dataset.family_count, dataset.group_count)
    ]


def evaluate(dataset: Dataset) -> FoldResults:
    """Run every search of the dataset's job in this process, one after another."""
    results, entries = [], model_entries(dataset.job)
    for search in list_searches(dataset):
        fold = OuterFit(dataset, search)  # It loads the model's library, which the limit must then reach.
        try:
            with limited_threads(fold.context.threads):
                results.append((search, fold.run()))
        except RunError as error:
            raise RunError(f"The model {entries[search.entry].label} cannot be fitted: {error}") from error
    labels = label_sets(dataset)
    return gather(dataset, results, {s: fit_label_sets(dataset, s, labels) for s in shared_searches(dataset)})


def gather(
    dataset: Dataset, results: Iterable[tuple[Search, FoldResult]], shared: Mapping[Search, LabelSets]
) -> FoldResults:
    """Return the results of all searches, with `auto` and the permutation test made from them."""
    entries = [dataset.resolve(position) for position in range(len(model_entries(dataset.job)))]
    fits = [Fit(entries[s.entry].entry.label, s.window, s.outer, result, entries[s.entry]) for s, result in results]
    # On the permutation test's own folds, `auto` also chooses among the shared fits, so that test makes it.
    fits = [*auto_fits(dataset, [fit for fit in fits if fit.outer.split != LABEL_FREE]), *fits]
    return FoldResults(fits, permutation_table(dataset, fits, shared), importance_tests(dataset, fits, shared))
