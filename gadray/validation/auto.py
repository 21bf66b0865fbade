"""`auto`: the candidate with the best inner score, or all the better ones, averaged. It never sees a test score."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import AUTO, BASELINE, LOG_LOSS, Job
from gadray.stats.metrics import score
from gadray.validation.dataset import Dataset
from gadray.validation.model_spec import ResolvedEntry
from gadray.validation.outer_fold import FoldResult
from gadray.validation.splits import OuterFold, make_splitter
from gadray.validation.trials import as_loss

MOST_AVERAGED = 10


@dataclass(frozen=True)
class Fit:
    """One model at one window length in one outer fold."""

    model: str
    window: float
    outer: OuterFold
    result: FoldResult
    resolved: ResolvedEntry
    members: tuple[Fit, ...] = ()
    """For `auto`, the fits that it averages, the best first. Under `combine: best` there is one."""


def choose(
    job: Job, scores: Sequence[float], tiebreaks: Sequence[float], labels: NDArray[Any], classes: int
) -> list[int]:
    """Return the positions of the candidates that `auto` averages, from their inner scores on these training labels.

    The run, its permutation test, the exported model and `gadray.estimator` all choose by this rule.
    """
    averages = job.search.combine == "average" and len(scores) > 1
    chance = chance_score(job.objective, labels, classes) if averages else math.nan
    return auto_members(job.search.combine, job.objective, scores, tiebreaks, chance)


def auto_members(
    combine: str, objective: str, scores: Sequence[float], tiebreaks: Sequence[float], chance: float
) -> list[int]:
    """Return the positions of the candidates whose predictions `auto` averages with equal weights, best first.

    `combine` is the job's `search.combine`. Under "average" these are the candidates whose inner score is nearer
    to the best one than to `chance`, the value of `chance_score`. So a useless candidate dilutes nothing.
    """
    losses = [as_loss(objective, value) for value in scores]
    order = sorted(range(len(losses)), key=lambda position: (losses[position], tiebreaks[position]))
    if combine != "average" or len(order) == 1:
        return order[:1]
    best = losses[order[0]]
    limit = best + abs(as_loss(objective, chance) - best) / 2 if math.isfinite(best) else -math.inf
    return order[:1] + [position for position in order[1:MOST_AVERAGED] if losses[position] <= limit]


def chance_score(objective: str, labels: NDArray[Any], classes: int) -> float:
    """Return the objective of guessing on these training labels: every class equally often, or their median."""
    if objective == LOG_LOSS:
        return math.log(classes)
    if classes:
        return score(objective, np.repeat(labels, classes), np.tile(np.eye(classes), (len(labels), 1)))
    value = score(objective, labels, np.full(len(labels), np.median(labels)))
    return 0.0 if math.isnan(value) else value


def auto_fits(dataset: Dataset, fits: Sequence[Fit]) -> list[Fit]:
    """Return the fit of `auto` in each outer fold."""
    candidates = defaultdict(list)
    for fit in fits:
        if fit.model != BASELINE:
            candidates[fit.outer].append(fit)
    auto = []
    for outer, in_fold in candidates.items():
        splitter = make_splitter(dataset.job, outer.split)
        labels = splitter.labels(dataset, outer.permutation)
        if splitter.by_subject:
            labels = labels[training_units(dataset, dataset.units_of(in_fold[0].result.recording))]
        scores, tiebreaks = [fit.result.score for fit in in_fold], [fit.result.tiebreak for fit in in_fold]
        members = [in_fold[n] for n in choose(dataset.job, scores, tiebreaks, labels, len(dataset.classes))]
        # Under the segment split each window length has test windows of its own.
        members = [fit for fit in members if splitter.by_subject or fit.window == members[0].window]
        result = members[0].result if len(members) == 1 else _averaged(dataset, members)
        auto.append(Fit(AUTO, math.nan, outer, result, members[0].resolved, tuple(members)))
    return auto


def training_units(dataset: Dataset, tested: NDArray[Any]) -> NDArray[np.bool_]:
    """Return the mask of the main cohort's units that a fold which tests these units may learn from."""
    subject = dataset.subject_of_unit
    trainable = np.bincount(dataset.unit_of, dataset.trains_on) > 0
    return trainable & ~np.isin(subject, subject[tested[tested < len(subject)]])


def _averaged(dataset: Dataset, members: list[Fit]) -> FoldResult:
    """Return the best member's result, with the mean of all members' inner scores and predictions."""
    best, results = members[0], [fit.result for fit in members]
    unit = dataset.units_of(best.result.recording)
    total, count = np.zeros_like(best.result.predicted), np.zeros(len(unit))
    for fit in members:
        if fit.window == best.window:
            total, count = total + fit.result.predicted, count + 1
            continue
        # Windows of another length do not line up, so each of the best member's windows gets its unit's mean.
        units, means = fit.result.per_unit(dataset)
        known = np.isin(unit, units)
        total[known] += means[np.searchsorted(units, unit[known])]
        count += known
    shared = reduce(np.intersect1d, (result.inner_subjects for result in results))
    inner = [result.inner_predicted[np.searchsorted(result.inner_subjects, shared)] for result in results]
    return replace(
        best.result,
        score=float(np.mean([result.score for result in results])),
        predicted=(total.T / count).T,
        inner_subjects=shared,
        inner_predicted=np.mean(inner, axis=0),
    )
