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
from gadray.preprocess.clean import resample_only
from gadray.preprocess.signal import Cleaning, CleanSignal
from gadray.preprocess.windows import screen
from gadray.store.files import Files
from gadray.store.reader import Store
from gadray.store.recordings import StoredRecording

_WINDOW_COLUMNS = ["first", "stop", "start_s", "peak_to_peak_uv", "dropped"]


def inspect_cleaning(
    store: Store | str | os.PathLike[str],
    recording: str,
    run: str | None = None,
    window: float | None = None,
    data: str | os.PathLike[str] | None = None,
) -> Cleaning:
    """Return a recording before and after cleaning. It may be one that the run skipped.

    `recording` is its name, or its subject's if that has only one. `window` defaults to the shortest length. The
    signal before cleaning is read from the cohort again, at `data` if the folder has moved.
    """
    store = store if isinstance(store, Store) else Store(store)
    info = store.info(run)
    job, row = info.job, _find_row(store.recordings(info.id), recording, f"{store.path}: the run {info.id}")
    seconds = min(job.windows.seconds) if window is None else window
    if seconds not in job.windows.seconds:
        lengths = ", ".join(f"{length:g}" for length in job.windows.seconds)
        raise InputError(f"{store.path}: the run {info.id} has windows of {lengths} s, not {seconds:g} s. Choose one.")
    if data is not None and job.data.path is not None:
        job = job.model_copy(update={"data": job.data.model_copy(update={"path": absolute(data, Path.cwd())})})

    before, notes = None, []
    try:
        before = _before_cleaning(job, row)
    except (InputError, OSError) as error:
        notes.append(f"The signal before cleaning cannot be shown: {error}")
    stored = StoredRecording(Files(store.path), row["key"])
    after = stored.read_signal() if row["key"] and stored.record() is not None else None
    result = Cleaning(
        row["recording"], row["status"], row["reason"], before, after, seconds, pd.DataFrame(columns=_WINDOW_COLUMNS)
    )
    if after is None:
        if before is None:
            raise InputError(f"{store.path}: {row['recording']} has no signal to show, since: {row['reason']}")
        return replace(result, notes=notes)

    if before is not None and before.stretches != after.stretches:
        result = replace(result, before=None)
        notes.append("The signal before cleaning cannot be shown: this gadray keeps other parts of the file.")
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


def _find_row(recordings: pd.DataFrame, name: str, where: str) -> pd.Series:
    for names in (recordings["recording"], recordings["subject"], recordings["file"].map(os.path.basename)):
        rows = recordings[names == name]
        if len(rows) == 1:
            return rows.iloc[0]
        if len(rows):
            raise InputError(f"{where} has several recordings of {name}. Choose one: {', '.join(rows['recording'])}.")
    raise InputError(f"{where} has no recording '{name}'. {suggest(name, recordings['recording'])}")


def _before_cleaning(job: Job, row: pd.Series) -> CleanSignal:
    try:
        entries = find_cohort(job).entries
    except InputError as error:
        raise InputError(f"{error} If the cohort has moved, give its folder with --data.") from error
    source = next((entry.source for entry in entries if entry.recording == row["recording"]), None)
    if source is None:
        raise InputError("its file is not in the cohort.")
    if row["input_hash"] and content_hash(source) != row["input_hash"]:
        raise InputError("its files have changed since the run.")
    return resample_only(load_recording(source, job.data), job.preprocess.rate)
