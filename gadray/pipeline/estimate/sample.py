"""A sample of the cohort, prepared in a temporary store."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, zip_longest

import numpy as np

from gadray.cohort.entries import Entry
from gadray.features.registry import warm_up
from gadray.pipeline.estimate.timing import busy_clock
from gadray.pipeline.plan.feature_arrays import required_arrays
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.prepare.here import LocalPreparation
from gadray.store.recordings import EPOCHS
from gadray.store.study import Study

_FEWEST_SUBJECTS_PER_CLASS = 6


@dataclass(frozen=True)
class CohortSample:
    study: Study
    share: float
    """Of the cohort's recordings."""
    seconds_per_recording: float


def prepare_sample(plan: Plan, folder: str, budget_s: float) -> CohortSample:
    """Prepare whole subjects, the classes in turn, for about `budget_s`. The job's own store is not touched."""
    job = plan.job.model_copy(update={"store": folder})
    plan, required = replace(plan, job=job, external={}), required_arrays(job)
    warm_up(spec.feature for spec in required if spec.name != EPOCHS)
    fewest = _FEWEST_SUBJECTS_PER_CLASS * max(len(plan.cohort.classes), 2) if job.target else 3
    preparation, entries = LocalPreparation(plan), []
    seconds: list[float] = []
    usable: set[str] = set()
    for recordings in _subjects_in_turn(plan):
        if len(usable) >= fewest and sum(seconds[1:]) > budget_s:
            break
        for entry in recordings:
            started = busy_clock()
            if preparation.add(entry):
                usable.add(entry.subject)
            entries.append(entry)
            seconds.append(busy_clock() - started)
    study, _ = preparation.finish(tuple(sorted(entries, key=lambda entry: (entry.subject, entry.recording))))
    # The first one also loads the libraries.
    return CohortSample(study, len(entries) / len(plan.cohort.usable), float(np.mean(seconds[1:] or seconds)))


def _subjects_in_turn(plan: Plan) -> Iterator[list[Entry]]:
    by_subject = defaultdict(list)
    for entry in plan.cohort.usable:
        by_subject[entry.subject].append(entry)
    subjects, by_class = list(by_subject.values()), defaultdict(list)
    for number in np.random.default_rng(0).permutation(len(subjects)):
        by_class[subjects[number][0].target if plan.cohort.classes else None].append(subjects[number])
    return filter(None, chain.from_iterable(zip_longest(*by_class.values())))
