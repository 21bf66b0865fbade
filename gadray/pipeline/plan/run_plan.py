"""From a job to a run: its cohort, the hashes of its inputs, and its id. Needs neither Ray nor the models."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gadray import preprocess, validation
from gadray.cohort.channels import with_common_channels
from gadray.cohort.discovery.joining import find_cohort
from gadray.cohort.entries import Cohort, Entry
from gadray.cohort.progress import with_progress
from gadray.errors import InputError, RecordingError, in_file
from gadray.features import registry as features
from gadray.io import reader
from gadray.io.sources import content_hash
from gadray.job import quick
from gadray.job.loading import variants
from gadray.job.schema import READING_KEYS, Job
from gadray.keys import derive_seed, digest
from gadray.models import registry as models
from gadray.pipeline.plan.external import find_external_cohort, in_external
from gadray.pipeline.plan.memory import check_subject_count
from gadray.store.runs import library_versions, run_id
from gadray.stratification import stratified_sample

_SIGNAL_LIBRARIES = ("numpy", "scipy", "numba", "mne")
_ARTIFACT_LIBRARIES = {
    "none": (),
    "ica": ("scikit-learn",),
    "iclabel": ("scikit-learn", "mne-icalabel", "python-picard"),
}


@dataclass(frozen=True)
class Plan:
    job: Job
    """With `channels: common` replaced by the electrodes."""
    cohort: Cohort
    input_hashes: dict[str, str]
    """For each usable recording, the hash of its files."""
    run_id: str
    external: dict[str, Plan] = field(default_factory=dict)
    """For each external cohort, the plan that prepares its recordings."""
    variants: tuple[Plan, ...] = ()
    """For a job with `vary`, the plan of each combination. The cohort is then the first one's."""

    def signal_key(self, entry: Entry) -> str:
        """Return the cache key of a recording's clean signal."""
        job = self.job
        return digest(
            [reader.VERSION, preprocess.VERSION],
            library_versions([*_SIGNAL_LIBRARIES, *_ARTIFACT_LIBRARIES[job.preprocess.artifacts]]),
            self.input_hashes[entry.recording],
            job.data.model_dump(mode="json", include=READING_KEYS),
            job.preprocess.model_dump(mode="json", exclude={"reject_uv"}),
            None if job.preprocess.artifacts == "none" else job.seed,
        )


def make_plan(job: Job) -> Plan:
    hashes: dict[str, str] = {}
    if not job.vary:
        return _plan_of_one(job, hashes)
    plans = []
    for variant in variants(job):
        with in_file(variant.name):
            plans.append(_plan_of_one(variant.job, hashes))
    run = run_id(job.name, digest(list(job.vary), [plan.run_id for plan in plans]))
    return replace(plans[0], job=job, run_id=run, external={}, variants=tuple(plans))


def _plan_of_one(job: Job, hashes: dict[str, str]) -> Plan:
    check_subject_count(sum(job.data.simulate.groups.values()) if job.data.simulate else 0)
    cohort = find_cohort(job)
    check_subject_count(len({entry.subject for entry in cohort.usable}))
    external = {name: find_external_cohort(job, name, cohort) for name in job.evaluation.external}
    if job.data.wants_common_channels:
        job, cohort = _with_shared_channels(job, cohort, external)
    main = hashed_plan(job, cohort, hashes)
    others = {
        name: hashed_plan(_with_channels(own, job.data.channels), found, hashes)
        for name, (own, found) in external.items()
    }
    # Where the files lie does not count: a cohort that was moved is the same cohort. Nor do library versions, which
    # may differ between the machine that submits and the cluster. They are in the key of each unit of work.
    places: Any = {"store": True, "data": {"path"}, "evaluation": {"external": {"__all__": {"path"}}}}
    job_hash = digest(
        [reader.VERSION, preprocess.VERSION, features.VERSION, models.VERSION, validation.VERSION],
        job.model_dump(mode="json", exclude=places),
        list(job.bands),
        [models.revision(entry) for entry in job.models],
        [features.revision(entry) for entry in job.all_features],
        [_contents(plan) for plan in (main, *others.values())],
    )
    run = run_id(job.name, job_hash)
    return replace(main, run_id=run, external={name: replace(plan, run_id=run) for name, plan in others.items()})


def _with_shared_channels(job: Job, cohort: Cohort, external: Mapping[str, tuple[Job, Cohort]]) -> tuple[Job, Cohort]:
    """Return the job with the electrodes that all its cohorts have, and the cohort with notes that list them."""
    job, cohort = with_common_channels(job, cohort)
    for name, (own, found) in external.items():
        with in_external(name):
            theirs = with_common_channels(own, found)[0].data.channels
            kept = [channel for channel in job.data.channels if channel in theirs]
            if len(kept) < 2:
                raise InputError("it shares under 2 electrodes with the main cohort. Map them with rename or montage.")
        if lacking := [channel for channel in job.data.channels if channel not in kept]:
            note = f"Left out because the external cohort {name} lacks them: {', '.join(lacking)}."
            job, cohort = _with_channels(job, kept), replace(cohort, notes=(*cohort.notes, note))
    return job, cohort


def _with_channels(job: Job, channels: list[str]) -> Job:
    return job.model_copy(update={"data": job.data.model_copy(update={"channels": channels})})


def hashed_plan(job: Job, cohort: Cohort, known: dict[str, str] | None = None) -> Plan:
    """Return the plan of one cohort, with its files hashed and as yet without a run id. `known` remembers hashes."""
    if job.quick:
        cohort = _few_subjects(job, cohort)
    in_memory = any(entry.source and entry.source.in_memory is not None for entry in cohort.entries)
    with ThreadPoolExecutor(1 if in_memory else 8) as pool:  # Silencing MNE is not safe in several threads.
        hashing = [pool.submit(_hash, entry, None if in_memory else known) for entry in cohort.entries]
        hashed = [each.result() for each in with_progress(hashing, "Hashing the recordings")]
    hashes = {entry.recording: content for entry, content in hashed if content}
    return Plan(job, replace(cohort, entries=tuple(entry for entry, _ in hashed)), hashes, "")


def _contents(plan: Plan) -> list[Any]:
    cohort = plan.cohort
    rows = [(e.recording, e.subject, e.target, e.columns, plan.input_hashes.get(e.recording)) for e in cohort.entries]
    levels = [[entry.level for entry in cohort.entries]] if plan.job.within else []
    reference = [[entry.in_norms for entry in cohort.entries]] if plan.job.norms else []
    return [rows, cohort.classes, cohort.simulated, *levels, *reference]


def _hash(entry: Entry, known: dict[str, str] | None) -> tuple[Entry, str | None]:
    if entry.reason is not None or entry.source is None:
        return entry, None
    try:
        known = {} if known is None else known
        if (name := repr(entry.source)) not in known:
            known[name] = content_hash(entry.source)
        return entry, known[name]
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
