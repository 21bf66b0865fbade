"""Checks a cohort from its table and file headers, without reading any signal."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gadray.cohort.discovery.folder import list_folder
from gadray.cohort.discovery.joining import find_cohort, join
from gadray.cohort.discovery.table_file import open_table
from gadray.cohort.duplicates import without_copied_files
from gadray.cohort.entries import Cohort, Entry
from gadray.cohort.loading import load_header
from gadray.cohort.tables.table import Table
from gadray.errors import RecordingError
from gadray.io.reader import Header
from gadray.io.sources import Source
from gadray.job.schema import Job


@dataclass(frozen=True)
class Inspection:
    """What `gadray check` found in a cohort."""

    cohort: Cohort
    """The cohort, including the reasons for skipping that were found in the headers."""
    headers: dict[str, Header]
    """The header of each recording that could be opened, by recording name."""
    table: Table | None
    """The participants table, or None if the job simulates its cohort."""


def inspect_cohort(job: Job) -> Inspection:
    """Find the job's cohort, read every header, and mark unusable and duplicate files."""
    if job.data.path is None:
        table, cohort = None, find_cohort(job)
    else:
        folder = list_folder(job.data.path)
        table = open_table(folder, job.data)
        cohort = join(folder, table, job)
    entries, headers = inspect_entries(job, cohort.entries)
    return Inspection(replace(cohort, entries=without_copied_files(entries)), headers, table)


def inspect_entries(job: Job, entries: Sequence[Entry]) -> tuple[list[Entry], dict[str, Header]]:
    """Return the entries and their headers. A file that is unreadable, undersampled or too short gets a reason."""
    headers, reasons = {}, {}
    longest: dict[str, float] = defaultdict(float)
    for entry in entries:
        if entry.reason is None and entry.source is not None:
            try:
                header = headers[entry.recording] = _usable_header(entry.source, job)
                longest[entry.subject] = max(longest[entry.subject], header.longest_stretch_s)
            except RecordingError as error:
                reasons[entry.recording] = str(error)

    # Window lengths are compared on the same subjects, so each subject needs the longest one too.
    lengths, slack_s = job.windows.seconds, 1 / job.preprocess.rate
    for entry in (entry for entry in entries if entry.recording in headers):
        needed_s = max(lengths) if longest[entry.subject] + slack_s <= max(lengths) else min(lengths)
        if headers[entry.recording].longest_stretch_s + slack_s <= needed_s:
            reasons[entry.recording] = (
                f"it is shorter than the window of {needed_s:g} s, or has no unbroken stretch that long. "
                "Shorten windows.seconds to use it."
            )
    return [replace(entry, reason=reasons.get(entry.recording, entry.reason)) for entry in entries], headers


def _usable_header(source: Source, job: Job) -> Header:
    """Return the header. Raise RecordingError if the sampling rate is too low for preprocess.band."""
    header = load_header(source, job.data)
    if header.rate_hz / 2 <= job.preprocess.band[1]:
        raise RecordingError(
            f"its rate of {header.rate_hz:g} Hz holds nothing from {header.rate_hz / 2:g} Hz up (the Nyquist "
            f"frequency), but preprocess.band reaches {job.preprocess.band[1]:g} Hz. Lower the band."
        )
    return header
