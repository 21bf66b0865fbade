"""Gather what cleaning did to one recording, for `gadray inspect`."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gadray.cohort.discovery.joining import find_cohort
from gadray.cohort.loading import load_recording
from gadray.errors import InputError, suggest
from gadray.io.sources import content_hash
from gadray.job.locations import absolute
from gadray.job.schema import Job
from gadray.pipeline.plan.external import find_external_entries
from gadray.preprocess.clean import resample_only
from gadray.preprocess.spatial import LAPLACIAN_CM2
from gadray.preprocess.windows import Cleaning, CleanSignal, screen
from gadray.printing import listed
from gadray.store.files import Files
from gadray.store.reader import Store, one_run
from gadray.store.recordings import StoredRecording

_WINDOW_COLUMNS = ["first", "stop", "start_s", "peak_to_peak_uv", "dropped"]


def inspect_cleaning(
    store: Store | str | os.PathLike[str],
    recording: str,
    run: str | None = None,
    window: float | None = None,
    data: str | os.PathLike[str] | None = None,
    cohort: str | None = None,
) -> Cleaning:
    """Return a recording before and after cleaning. It may be one that the run skipped.

    `recording` is its name, or its subject's if that has only one. `window` defaults to the shortest length. The
    signal before cleaning is read from the cohort again, at `data` if the folder has moved. `cohort` names an
    external cohort to look in. Without it the main cohort comes first.
    """
    store = store if isinstance(store, Store) else Store(store)
    info = one_run(store, run)
    job, where = info.job, f"{store.path}: the run {info.id}"
    if cohort is not None and cohort not in job.evaluation.external:
        fix = suggest(cohort, job.evaluation.external) if job.evaluation.external else "Leave --cohort out."
        raise InputError(f"{where} has no external cohort '{cohort}'. {fix}")
    tables = [store.recordings(info.id).assign(cohort=""), store.external_recordings(info.id)]
    recordings = pd.concat([table for table in tables if len(table.columns)], ignore_index=True)
    if cohort is not None:
        recordings, where = recordings[recordings["cohort"] == cohort], f"{where}, in its cohort {cohort},"
    row = _find_row(recordings, recording, where)
    seconds = min(job.windows.seconds) if window is None else window
    if seconds not in job.windows.seconds:
        lengths = ", ".join(f"{length:g}" for length in job.windows.seconds)
        raise InputError(f"{store.path}: the run {info.id} has windows of {lengths} s, not {seconds:g} s. Choose one.")
    if data is not None:
        job = _moved(job, row["cohort"], absolute(data, Path.cwd()))

    before, notes = None, []
    try:
        before = _before_cleaning(job, row)
    except (InputError, OSError) as error:
        notes.append(f"The signal before cleaning cannot be shown: {error}")
    stored = StoredRecording(Files(store.path), row["key"])
    after = stored.read_signal() if row["key"] and stored.record() is not None else None
    name = f"{row['recording']} of {row['cohort']}" if row["cohort"] else row["recording"]
    result = Cleaning(name, row["status"], row["reason"], before, after, seconds, pd.DataFrame(columns=_WINDOW_COLUMNS))
    if after is None:
        if before is None:
            raise InputError(f"{store.path}: {name} has no signal to show, since: {row['reason']}")
        return replace(result, notes=notes)

    if before is not None and before.stretches != after.stretches:
        result = replace(result, before=None)
        notes.append("The signal before cleaning cannot be shown: this gadray keeps other parts of the file.")
    if before is not None and job.preprocess.reference != "keep":
        notes.append(_reference_note(job.preprocess.reference))
    if len(after.component_maps) < len(after.components):
        notes.append("This store was written before the components' maps were kept. Submit its job again to see them.")
    found = screen(after, seconds, job.windows.overlap, job.preprocess.reject_uv)
    dropped = np.select([found.damaged, found.too_large], ["damaged", "amplitude"], "")
    columns = found.first, found.first + found.samples, found.start_s, found.peak_to_peak_uv, dropped
    return replace(
        result,
        windows=pd.DataFrame(dict(zip(_WINDOW_COLUMNS, columns, strict=True))),
        limit_uv=found.limit_uv,
        maps=list(zip(after.components, after.component_maps, strict=False)),
        notes=notes,
    )


def _reference_note(reference: str | list[str]) -> str:
    names = {"average": "is against the average", "laplacian": f"is the Laplacian, in µV/cm² times {LAPLACIAN_CM2} cm²"}
    after = names[reference] if isinstance(reference, str) else f"is against {listed(reference)}"
    return f"Before cleaning the signal has the file's reference. After cleaning it {after}."


def _find_row(recordings: pd.DataFrame, name: str, where: str) -> pd.Series:
    for _, part in recordings.groupby(recordings["cohort"] != ""):  # The main cohort, then the others.
        for names in (part["recording"], part["subject"], part["file"].map(os.path.basename)):
            rows = part[names == name]
            if len(rows) == 1:
                return rows.iloc[0]
            if len(cohorts := rows["cohort"].unique()) > 1:
                raise InputError(f"{where} has {name} in the cohorts {', '.join(cohorts)}. Choose one with --cohort.")
            if len(rows):
                choices = ", ".join(rows["recording"])
                raise InputError(f"{where} has several recordings of {name}. Choose one: {choices}.")
    raise InputError(f"{where} has no recording '{name}'. {suggest(name, recordings['recording'])}")


def _moved(job: Job, cohort: str, path: str) -> Job:
    """Return the job with one cohort at another path. The main cohort's name is empty."""
    keys = job.evaluation.external[cohort] if cohort else job.data
    if keys.path is None:
        return job
    keys = keys.model_copy(update={"path": path})
    if not cohort:
        return job.model_copy(update={"data": keys})
    return job.model_copy(update={"evaluation": job.evaluation.model_copy(update={"external": {cohort: keys}})})


def _before_cleaning(job: Job, row: pd.Series) -> CleanSignal:
    try:
        job, cohort = find_external_entries(job, row["cohort"]) if row["cohort"] else (job, find_cohort(job))
    except InputError as error:
        raise InputError(f"{error} If the cohort has moved, give its folder with --data.") from error
    source = next((entry.source for entry in cohort.entries if entry.recording == row["recording"]), None)
    if source is None:
        raise InputError("its file is not in the cohort.")
    if row["input_hash"] and content_hash(source) != row["input_hash"]:
        raise InputError("its files have changed since the run.")
    return resample_only(load_recording(source, job.data), job.preprocess.rate)
