"""Checks the job and the MNE objects that `evaluate` and `estimator` are given."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gadray.cohort.channels import with_common_channels
from gadray.cohort.entries import Cohort
from gadray.cohort.inspection import header_notes, inspect_entries
from gadray.errors import InputError, suggest
from gadray.io.sources import Source, is_mne_object
from gadray.job.loading import load_job, source_name
from gadray.job.locations import templates
from gadray.job.schema import Job
from gadray.pipeline.plan.checks import check_job

JobLike = str | os.PathLike[str] | Mapping[str, Any]


def read_job(job: JobLike, overrides: Iterable[str] = ()) -> Job:
    """Return the job of a template's name, a file or a dictionary. Its own cohort, if it names one, is not used."""
    if not isinstance(job, str | os.PathLike | Mapping):
        raise InputError(
            f"job is of the type {type(job).__name__}. Pass a template's name, a job file or a dictionary."
        )
    if isinstance(job, str) and not Path(job).is_file():
        shipped = {name: path for name, path in templates().items() if path.parent.name == "jobs"}
        if (name := job.removesuffix(".yaml")) not in shipped:
            raise InputError(f"'{job}' is neither a job file nor a template. {suggest(name, shipped)}")
        job = shipped[name]
    loaded = load_job(job, data=".", overrides=[overrides] if isinstance(overrides, str) else overrides)
    if loaded.target is None:
        raise InputError(
            f"{source_name(job)}: has no target. Add one, such as {{column: group, task: classification}}."
        )
    if any(key == "data.path" or key.startswith("evaluation.external") for key in loaded.vary):
        raise InputError(f"{source_name(job)}: vary names files. Remove that key, or use gadray.submit.")
    if loaded.evaluation.external:
        raise InputError(f"{source_name(job)}: evaluation.external reads files. Remove it, or use gadray.submit.")
    windows = loaded.windows.model_copy(update={"store_epochs": False})
    return loaded.model_copy(update={"data": loaded.data.model_copy(update={"path": "X"}), "windows": windows})


def object_sources(x: Any) -> list[Source]:
    """Return a source for each MNE object in a list."""
    if is_mne_object(x) or isinstance(x, str | Mapping) or not isinstance(x, Iterable):
        raise InputError(
            f"X is a single {type(x).__name__}. Pass a list with one MNE Raw or Epochs object for each recording."
        )
    sources = [Source(in_memory=recording) for recording in x]
    for position, source in enumerate(sources):
        if not is_mne_object(source.in_memory):
            raise InputError(
                f"X[{position}] is of the type {type(source.in_memory).__name__}. Pass an MNE Raw or Epochs object "
                "for each recording: mne.io.read_raw reads a file, and mne.io.RawArray wraps an array."
            )
    if not sources:
        raise InputError("X is empty. Pass a list with one MNE Raw or Epochs object for each recording.")
    return sources


def checked(job: Job, cohort: Cohort) -> tuple[Job, Cohort]:
    """Return the job with its electrodes settled. Refuse any object whose channels, rate or length do not suit it."""
    job, cohort = with_common_channels(job, cohort)
    check_job(job)
    entries, headers = inspect_entries(job, cohort.usable)
    if unsuitable := [f"{entry.recording}: {entry.reason}" for entry in entries if entry.reason]:
        more = [f"The same holds for {len(unsuitable) - 3} more."] if len(unsuitable) > 3 else []
        raise InputError("\n".join(unsuitable[:3] + more))
    return job, replace(cohort, notes=(*cohort.notes, *header_notes(job, entries, headers)))
