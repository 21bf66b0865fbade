"""The fits of a run, and those of `auto`, which are made from the others without looking at a test score."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import AUTO, BASELINE
from gadray.pipeline.search.tasks import OuterFold, ResolvedEntry, subject_labels
from gadray.stats.combination import auto_members, chance_score
from gadray.stats.metrics import by_subject
from gadray.store.study import Study


@dataclass(frozen=True)
class Fit:
    """One model at one window length in one outer fold."""

    model: str
    window: float
    outer: OuterFold
    result: dict[str, Any]
    resolved: ResolvedEntry
    members: tuple["Fit", ...] = ()
    """For `auto`, the fits that it averages, the best first. Under `combine: best` there is one."""


def auto_fits(study: Study, fits: Sequence[Fit]) -> list[Fit]:
    """Return the fit of `auto` in each outer fold."""
    candidates = defaultdict(list)
    for fit in fits:
        if fit.resolved.entry.model != BASELINE:
            candidates[fit.outer].append(fit)
    auto = []
    for outer, in_fold in candidates.items():
        members = _members(study, in_fold)
        result = members[0].result if len(members) == 1 else _averaged(study, members)
        auto.append(Fit(AUTO, math.nan, outer, result, members[0].resolved, tuple(members)))
    return auto


def units_of_windows(study: Study, result: dict[str, Any]) -> NDArray[np.int64]:
    """Return the unit of each window in a result. Those of external cohorts are numbered on across the cohorts."""
    if "cohort" not in result:
        return study.unit_of[result["recording"]]
    unit, offset = np.empty(len(result["recording"]), dtype=np.int64), 0
    for number, cohort in enumerate(study.external.values()):
        rows = result["cohort"] == number
        unit[rows] = offset + cohort.unit_of[result["recording"][rows]]
        offset += len(cohort.labels)
    return unit


def _members(study: Study, fits: list[Fit]) -> list[Fit]:
    job, outer, chance = study.job, fits[0].outer, math.nan
    if job.search.combine == "average":
        labels = subject_labels(study, outer.permutation)
        if outer.split == "subject":
            result = fits[0].result
            labels = np.delete(labels, result["subjects"] if "subjects" in result else units_of_windows(study, result))
        chance = chance_score(job.objective, labels, len(study.info.classes))
    scores, tiebreaks = ([fit.result[name] for fit in fits] for name in ("score", "tiebreak"))
    members = [
        fits[position] for position in auto_members(job.search.combine, job.objective, scores, tiebreaks, chance)
    ]
    # Under the segment split each window length has test windows of its own.
    return [fit for fit in members if outer.split != "segment" or fit.window == members[0].window]


def _averaged(study: Study, members: list[Fit]) -> dict[str, Any]:
    """Return the best member's result, with the mean of all members' inner scores and predictions."""
    best = members[0]
    result = best.result | {"score": float(np.mean([fit.result["score"] for fit in members]))}
    if "recording" not in result:
        result["subjects"], result["predicted"] = _mean_per_unit(members, "subjects", "predicted")
        return result
    result["inner_subjects"], result["inner_predicted"] = _mean_per_unit(members, "inner_subjects", "inner_predicted")
    unit = units_of_windows(study, best.result)
    total, count = np.zeros_like(best.result["predicted"]), np.zeros(len(unit))
    for fit in members:
        if fit.window == best.window:
            total, count = total + fit.result["predicted"], count + 1
            continue
        # Windows of another length do not line up, so each of the best member's windows gets its unit's mean.
        theirs = units_of_windows(study, fit.result)
        units, _, means = by_subject(theirs, theirs, fit.result["predicted"])
        known = np.isin(unit, units)
        total[known] += means[np.searchsorted(units, unit[known])]
        count += known
    return result | {"predicted": (total.T / count).T}


def _mean_per_unit(members: list[Fit], units: str, predicted: str) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Return the units that every member predicted, and the mean of those predictions."""
    shared = reduce(np.intersect1d, (fit.result[units] for fit in members))
    rows = [fit.result[predicted][np.searchsorted(fit.result[units], shared)] for fit in members]
    return shared, np.mean(rows, axis=0)
