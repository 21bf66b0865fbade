"""The permutation test: p-values from running the whole procedure again on permuted labels.

A model is fitted anew for each permutation, unless it can fit all of them at once, which needs the same folds for
all. Stratified folds depend on the labels, and those of the true labels would favour the true labels. So if any model
of a job fits label sets, the test has folds of its own, drawn without the labels, on which every model is scored for
true and permuted labels alike. That keeps it exact.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.job.schema import AUTO, BASELINE, LOG_LOSS, Job
from gadray.models.protocol import fit_steps, transformed
from gadray.process_settings import limited_threads
from gadray.stats.metrics import Floats, WeightedMetrics, by_subject, headline_metric, higher_is_better
from gadray.validation.auto import Fit, choose, training_units
from gadray.validation.dataset import Dataset
from gadray.validation.fitted import importance_of_inputs, make_steps
from gadray.validation.model_spec import ResolvedEntry, make_model_spec, model_entries
from gadray.validation.outer_fold import IMPORTANCE_SETS, OuterFit, Search
from gadray.validation.splits import LABEL_FREE, OuterFold, make_splitter
from gadray.validation.trials import score_predictions

_SCORED_AT_ONCE = 256
_Candidate = tuple[str, float]
"""A model and a window length."""
_AUTO: _Candidate = AUTO, math.inf
"""Infinity stands for the table's NaN, which cannot be looked up."""


@dataclass(frozen=True)
class LabelSets:
    """One candidate's results in one fold, for consecutive sets of labels. Set 0 is the true labels."""

    units: NDArray[Any]
    """Those that were tested."""
    predicted: Floats
    """(unit, set) or (unit, set, class)."""
    score: Floats
    """The inner score of each set. It is left at 0 where `auto` has nothing to choose from."""
    tiebreak: Floats
    first_set: int = 0
    null_weight: NDArray[Any] | None = None
    """For each row of the table `importance`, its mean under the permutations."""
    strength: NDArray[Any] | None = None
    """(row, set): what the test of importance compares, for the first `IMPORTANCE_SETS` sets."""


def shares_permutations(job: Job) -> bool:
    """Return whether some model fits all permutations at once, so that the test has folds of its own."""
    wanted = job.evaluation.permutations and make_splitter(job, job.evaluation.headline_split).by_subject
    return bool(wanted) and any(make_model_spec(job, entry).fits_label_sets for entry in job.models)


def label_sets(dataset: Dataset) -> NDArray[Any]:
    """Return (unit, set): the true labels, and then each permutation's."""
    splitter = make_splitter(dataset.job, LABEL_FREE)
    return np.column_stack([splitter.labels(dataset, n) for n in range(dataset.job.evaluation.permutations + 1)])


def shared_searches(dataset: Dataset) -> list[Search]:
    """Return the fits that each serve every permutation."""
    job = dataset.job
    if not shares_permutations(job):
        return []
    return [
        Search(position, window, OuterFold(LABEL_FREE, repeat, fold, 0))
        for position, entry in enumerate(job.models)
        if make_model_spec(job, entry).fits_label_sets
        for window in job.windows_of(entry)
        for repeat, fold in np.ndindex(make_splitter(job, LABEL_FREE).grid(dataset.family_count, dataset.group_count))
    ]


def fit_label_sets(dataset: Dataset, search: Search, labels: NDArray[Any]) -> LabelSets:
    """Run one of `shared_searches` for labels (unit, set)."""
    job, fold = dataset.job, OuterFit(dataset, search)
    spec, context = fold.resolved.spec, fold.context
    with limited_threads(context.threads):
        steps = make_steps(spec, context)
        train = fit_steps(steps, fold.training_data().unlabelled())
        test, known = transformed(steps, fold.test_data().unlabelled()), labels[dataset.unit_of[train.recording]]
        model = spec.estimator_class(spec.fixed, context)
        found = model.predict_label_sets(train, known, test)
        null_weight = strength = None
        if explained := model.explain_label_sets(known[:, :IMPORTANCE_SETS]):
            totals = np.maximum(explained[0][:, 1:].sum(axis=0, dtype=np.float64), 1e-300)
            shares = np.einsum("fs,s->f", explained[0][:, 1:], 1 / totals)
            if (of_inputs := importance_of_inputs(steps, shares)) is not None:
                strength = explained[1]
                if steps:
                    strength = np.column_stack([cast(Floats, importance_of_inputs(steps, x)) for x in strength.T])
                null_weight, strength = (_by_row(dataset, fold.resolved, x) for x in (of_inputs, strength))
    assert found is not None
    unit, scores = dataset.unit_of[test.recording], np.zeros((2, labels.shape[1]))
    units, _, predicted = by_subject(unit, unit, found[0])
    if len(_candidates(job)) > 1:
        for row, objective in enumerate([job.objective, LOG_LOSS] if context.classes else [job.objective]):
            sets = zip(known.T, found[1].swapaxes(0, 1), strict=True)
            scores[row] = [score_predictions(objective, replace(train, y=y), inner, context) for y, inner in sets]
    return LabelSets(units, predicted, scores[0], scores[1], 0, null_weight, strength)


def permutation_table(dataset: Dataset, fits: Sequence[Fit], shared: Mapping[Search, LabelSets]) -> pd.DataFrame:
    """Return the table `permutations`, from the run's fits, `auto` among them, and those of `shared_searches`."""
    job, metric, rows = dataset.job, headline_metric(dataset.job), []
    if not job.evaluation.permutations or not _candidates(job):
        return pd.DataFrame()
    labels, split = label_sets(dataset), LABEL_FREE if shared else job.evaluation.headline_split
    folds: dict[_Candidate, dict[tuple[int, int], list[LabelSets]]] = defaultdict(lambda: defaultdict(list))
    for fit in fits:
        if fit.outer.split == split and fit.outer.share == 1:
            (units, predicted), inner = (
                fit.result.per_unit(dataset),
                np.array([[fit.result.score], [fit.result.tiebreak]]),
            )
            part = LabelSets(units, predicted[:, None], inner[0], inner[1], fit.outer.permutation)
            folds[_AUTO if fit.members else (fit.model, fit.window)][fit.outer.repeat, fit.outer.fold].append(part)
    for search, part in shared.items():
        folds[model_entries(job)[search.entry].label, search.window][search.outer.repeat, search.outer.fold] = [part]
    if shared:
        candidates = [folds[candidate] for candidate in _candidates(job)]
        folds[_AUTO] = {
            place: [_auto(dataset, labels, [_joined(each[place]) for each in candidates])] for place in candidates[0]
        }
    smallest_p = float((labels == labels[:, :1]).all(axis=0).mean())  # A permutation that moves no label ties.
    for model, window in (_AUTO, *_candidates(job)):
        observed, *null = _scores(metric, labels, folds[model, window])
        names = {
            "model": model,
            "window": math.nan if model == AUTO else window,
            "split": job.evaluation.headline_split,
        }
        test = {"null_mean": np.mean(null), "permutations": len(null), "p": permutation_p(metric, observed, null)}
        rows.append(names | {"metric": metric, "observed": observed} | test | {"smallest_p": smallest_p})
    return pd.DataFrame(rows).assign(label_free_folds=True) if shared else pd.DataFrame(rows)


def importance_tests(
    dataset: Dataset, fits: Sequence[Fit], shared: Mapping[Search, LabelSets]
) -> dict[_Candidate, dict[str, Floats]]:
    """Return, for each candidate that was permuted, the columns null_weight and p of its table `importance`.

    p compares a row's standardised strength with the largest of all rows under each permutation (Nichols and Holmes
    2002, doi:10.1002/hbm.1058), so it is corrected for their number.
    """
    job, split = dataset.job, LABEL_FREE if shared else dataset.job.evaluation.headline_split
    sets = min(job.evaluation.permutations + 1, IMPORTANCE_SETS)
    found = [
        (model_entries(job)[s.entry].label, s.window, 0, each.null_weight, each.strength) for s, each in shared.items()
    ]
    for fit in fits if sets > 1 else ():
        if fit.outer.split == split and fit.outer.share == 1 and not fit.members and fit.result.importance is not None:
            weights, number = _by_row(dataset, fit.resolved, fit.result.importance[:, None]), fit.outer.permutation
            found.append((fit.model, fit.window, number, weights[:, 0] * (number > 0), weights))
    totals: dict[_Candidate, Floats] = {}
    for model, window, first, null_weight, strength in found:
        if strength is not None and null_weight is not None:
            total = totals.setdefault((model, window), np.zeros((len(strength), sets + 1)))
            total[:, first : first + strength.shape[1]] += strength
            total[:, -1] += null_weight
    tests = {}
    for candidate, total in totals.items():
        # Roots are far less skewed, so that single permutations do not set the largest value.
        standardised = np.sqrt(total[:, :-1]) - np.sqrt(total[:, :-1]).mean(axis=1, keepdims=True)
        standardised /= standardised.std() + standardised.std(axis=1, keepdims=True) + 1e-300
        p = (standardised.max(axis=0) >= standardised[:, :1] - 1e-9).mean(axis=1)
        tests[candidate] = {"null_weight": total[:, -1] / max(total[:, -1].sum(), 1e-300), "p": p}
    return tests


def _by_row(dataset: Dataset, resolved: ResolvedEntry, weights: Floats) -> NDArray[Any]:
    """Return weights (column,) or (column, set) summed into the rows of the table `importance`."""
    summing = resolved.inputs.importance_rows(tuple(dataset.channels))[1]
    return np.asarray(summing.astype(weights.dtype) @ weights, dtype=np.float32)


def permutation_p(metric: str, observed: float, null: Iterable[float]) -> float:
    """Return the share of permutations that score at least as well as the real labels.

    The real labels count as one permutation, and ties count against them: p is never 0, and never too small.
    """
    excess = (np.fromiter(null, float) - observed) * (1 if higher_is_better(metric) else -1)
    return (int(np.count_nonzero(excess >= -1e-9 * abs(observed))) + 1) / (len(excess) + 1)


def _candidates(job: Job) -> list[_Candidate]:
    return [
        (entry.label, window) for entry in job.models if entry.model != BASELINE for window in job.windows_of(entry)
    ]


def _joined(parts: list[LabelSets]) -> LabelSets:
    """Return one fold's results for all sets, from results that test the same units."""
    parts = sorted(parts, key=lambda part: part.first_set)
    scores, tiebreaks = np.concatenate([[part.score, part.tiebreak] for part in parts], axis=1)
    return LabelSets(parts[0].units, np.concatenate([part.predicted for part in parts], axis=1), scores, tiebreaks)


def _auto(dataset: Dataset, labels: NDArray[Any], candidates: list[LabelSets]) -> LabelSets:
    """Return the predictions of `auto` in one fold, which chooses anew for each set of labels."""
    first = candidates[0]
    if len(candidates) == 1:
        return first
    predicted = np.empty_like(first.predicted)
    for number, training in enumerate(labels[training_units(dataset, first.units)].T):
        scores, tiebreaks = [each.score[number] for each in candidates], [each.tiebreak[number] for each in candidates]
        chosen = choose(dataset.job, scores, tiebreaks, training, len(dataset.classes))
        predicted[:, number] = np.mean([candidates[position].predicted[:, number] for position in chosen], axis=0)
    return replace(first, predicted=predicted)


def _scores(metric: str, labels: NDArray[Any], folds: Mapping[tuple[int, int], list[LabelSets]]) -> Floats:
    """Return each set's metric: over the units' mean predictions in each repeat, and then the mean of the repeats."""
    scores = []
    for repeat in sorted({repeat for repeat, _ in folds}):
        parts = [part for place, in_fold in folds.items() if place[0] == repeat for part in in_fold]
        total, count = np.zeros((*labels.shape, *parts[0].predicted.shape[2:])), np.zeros(labels.shape)
        for part in parts:
            sets = slice(part.first_set, part.first_set + part.predicted.shape[1])
            total[part.units, sets] += part.predicted
            count[part.units, sets] += 1
        scores.append(np.concatenate(list(_scores_of_sets(metric, labels, total, count))))
    return np.asarray(np.mean(scores, axis=0))


def _scores_of_sets(metric: str, labels: NDArray[Any], total: Floats, count: Floats) -> Iterator[Floats]:
    for first in range(0, labels.shape[1], _SCORED_AT_ONCE):
        tested = count[:, first : first + _SCORED_AT_ONCE]
        (unit, number), sets = np.nonzero(tested), tested.shape[1]
        means = (total[unit, first + number].T / tested[unit, number]).T
        yield WeightedMetrics(number, sets, labels[unit, first + number], means).scores([metric], np.eye(sets))[metric]
