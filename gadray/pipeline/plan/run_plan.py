"""From a job to a run: its cohort, the hashes of its inputs, and its id. Needs neither Ray nor the models."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from gadray import preprocess, validation
from gadray.cohort.discovery.joining import find_cohort
from gadray.cohort.entries import Cohort, Entry
from gadray.errors import RecordingError
from gadray.features import registry as features
from gadray.io import reader
from gadray.io.sources import content_hash
from gadray.job import quick
from gadray.job.schema import READING_KEYS, Job
from gadray.keys import derive_seed, digest
from gadray.models import registry as models
from gadray.store.runs import run_id
from gadray.stratification import stratified_sample


@dataclass(frozen=True)
class Plan:
    job: Job
    cohort: Cohort
    input_hashes: dict[str, str]
    """For each usable recording, the hash of its files."""
    run_id: str

    def signal_key(self, entry: Entry) -> str:
        """Return the cache key of a recording's clean signal."""
        job = self.job
        return digest(
            [reader.VERSION, preprocess.VERSION],
            self.input_hashes[entry.recording],
            job.data.model_dump(mode="json", include=READING_KEYS),
            job.preprocess.model_dump(mode="json", exclude={"reject_uv"}),
            job.seed if job.preprocess.artifacts == "ica" else None,
        )


def make_plan(job: Job) -> Plan:
    cohort = find_cohort(job)
    if job.quick:
        cohort = _few_subjects(job, cohort)
    with ThreadPoolExecutor(8) as pool:
        hashed = list(pool.map(_hash, cohort.entries))
    cohort = replace(cohort, entries=tuple(entry for entry, _ in hashed))
    hashes = {entry.recording: content for entry, content in hashed if content}
    job_hash = digest(
        [reader.VERSION, preprocess.VERSION, features.VERSION, models.VERSION, validation.VERSION],
        # Where the files lie does not count: a cohort that was moved is the same cohort.
        job.model_dump(mode="json", exclude={"store": True, "data": {"path"}}),
        list(job.bands),
        [models.MODELS.revision(entry.model) for entry in job.models],
        [features.FEATURES.revision(entry.feature) for entry in job.all_features],
        [(e.recording, e.subject, e.target, e.columns, hashes.get(e.recording)) for e in cohort.entries],
        [cohort.classes, cohort.simulated],
    )
    return Plan(job, cohort, hashes, run_id(job.name, job_hash))


def _hash(entry: Entry) -> tuple[Entry, str | None]:
    if entry.reason is not None or entry.source is None:
        return entry, None
    try:
        return entry, content_hash(entry.source)
    except (RecordingError, OSError) as error:
        return replace(entry, reason=str(error)), None


def _few_subjects(job: Job, cohort: Cohort) -> Cohort:
    targets = {entry.subject: entry.target for entry in cohort.usable}
    subjects, seed = np.array(list(targets)), derive_seed(job.seed, "quick")
    labels = np.array([0 if target is None else target for target in targets.values()])
    if cohort.classes:
        rng = np.random.default_rng(seed)
        kept = {
            s for name in cohort.classes for s in rng.permutation(subjects[labels == name])[: quick.SUBJECTS_PER_CLASS]
        }
    elif len(subjects) > quick.SUBJECTS_FOR_REGRESSION:
        kept = set(subjects[stratified_sample(labels, quick.SUBJECTS_FOR_REGRESSION, False, seed)])
    else:
        kept = set(subjects)
    if len(kept) == len(subjects):
        return cohort
    return replace(
        cohort,
        entries=tuple(entry for entry in cohort.entries if entry.subject in kept),
        notes=(*cohort.notes, f"This quick run uses {len(kept)} of the {len(subjects)} subjects."),
    )
