"""A sample of a job's cohort, prepared in a temporary store, and the time that preparing it takes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np

from gadray.cohort.entries import Entry
from gadray.errors import InputError, RecordingError
from gadray.features.registry import warm_up
from gadray.pipeline import run
from gadray.pipeline.plan.feature_arrays import required_arrays
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.prepare.inclusion import include_recordings
from gadray.pipeline.prepare.stage import Failure
from gadray.pipeline.prepare.worker import prepare_recording
from gadray.store import runs
from gadray.store.files import Files
from gadray.store.recordings import EPOCHS
from gadray.store.study import Study

_FEWEST_SUBJECTS_PER_CLASS = 6


@dataclass(frozen=True)
class CohortSample:
    study: Study
    share: float
    """Of the cohort's recordings."""
    seconds_per_recording: float


def busy_clock() -> float:
    """Return seconds on a clock that stops while this thread waits for a core, so other programs do not count."""
    waited_ns = 0
    with suppress(OSError, IndexError):
        waited_ns = int(Path("/proc/thread-self/schedstat").read_text().split()[1])
    return time.perf_counter() - waited_ns / 1e9


def prepare_sample(plan: Plan, folder: str, budget_s: float) -> CohortSample:
    """Prepare whole subjects, the classes in turn, for about `budget_s`. The job's own store is not touched."""
    job = plan.job.model_copy(update={"store": folder})
    plan, required = replace(plan, job=job, external={}), required_arrays(job)
    warm_up(spec.feature for spec in required if spec.name != EPOCHS)
    fewest = _FEWEST_SUBJECTS_PER_CLASS * max(len(plan.cohort.classes), 2) if job.target else 3
    run.register(plan)
    entries, failures = [], {}
    seconds: list[float] = []
    usable: set[str] = set()
    for recordings in _subjects_in_turn(plan):
        if len(usable) >= fewest and sum(seconds[1:]) > budget_s:
            break
        for entry in recordings:
            assert entry.source
            key, started = plan.signal_key(entry), busy_clock()
            try:
                prepare_recording(job, required, entry.source, plan.input_hashes[entry.recording], key)
                usable.add(entry.subject)
            except RecordingError as error:
                failures[key] = Failure(str(error), transient=False)
            entries.append(entry)
            seconds.append(busy_clock() - started)
    kept = sorted(entries, key=lambda entry: (entry.subject, entry.recording))
    sampled = replace(plan, cohort=replace(plan.cohort, entries=tuple(kept)))
    included = include_recordings(sampled, required, failures)
    if all(entry.reason for entry in included.entries):
        raise InputError(f"No recording can be used. {kept[0].recording}: {included.entries[0].reason}.")
    files = Files(folder)
    study = Study(files, runs.read_info(files, plan.run_id), included.tables["recordings"], included.tables["packs"])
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
