"""All that a cohort's table and headers show, before any signal is read."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gadray.cohort.entries import Cohort, Entry, Source
from gadray.cohort.finding.folder import list_folder, open_table
from gadray.cohort.finding.joining import find_cohort, join
from gadray.cohort.names import some
from gadray.cohort.reading.reader import Header, inspect_recording
from gadray.cohort.sources import content_hash
from gadray.cohort.tables.table import Table
from gadray.errors import RecordingError
from gadray.job.locations import is_url
from gadray.job.schema import Job

_SAMPLE_BYTES = 65_536


@dataclass(frozen=True)
class Inspection:
    cohort: Cohort
    """With the reasons that the headers add."""
    headers: dict[str, Header]
    """By recording, for those that could be opened."""
    table: Table | None
    """None if the job simulates its cohort."""


def inspect_cohort(job: Job) -> Inspection:
    if job.data.path is None:
        table, cohort = None, find_cohort(job)
    else:
        folder = list_folder(job.data.path)
        table = open_table(folder, job.data)
        cohort = join(folder, table, job)
    entries, headers = inspect_entries(job, cohort.entries)
    return Inspection(replace(cohort, entries=tuple(_without_copies(entries))), headers, table)


def inspect_entries(job: Job, entries: Sequence[Entry]) -> tuple[list[Entry], dict[str, Header]]:
    """The entries, with a reason for each that is unreadable, too slow or too short, and the headers."""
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
    header = inspect_recording(source, job.data)
    if header.rate_hz / 2 <= job.preprocess.band[1]:
        raise RecordingError(
            f"its rate of {header.rate_hz:g} Hz holds nothing from {header.rate_hz / 2:g} Hz up (the Nyquist "
            f"frequency), but preprocess.band reaches {job.preprocess.band[1]:g} Hz. Lower the band."
        )
    return header


def _without_copies(entries: list[Entry]) -> list[Entry]:
    """Keeps one of byte-identical recordings, or none if their targets differ, as a run does by signal."""
    files = {
        entry.recording: _signal_file(entry.source)
        for entry in entries
        if entry.reason is None and entry.source is not None and entry.source.path is not None
    }
    # Recordings of one protocol often have one size, so a sample comes before reading any of them whole.
    alike = _groups([entry for entry in entries if entry.recording in files], lambda e: _sample(files[e.recording]))
    changed = {}
    for candidates in alike:
        for copies in _groups(candidates, lambda entry: content_hash(Source(files[entry.recording]))):
            conflict = len({copy.target for copy in copies}) > 1
            for copy in copies if conflict else copies[1:]:
                others = some(other.recording for other in copies if other is not copy)
                reason = (
                    f"it is a copy of {others} under another label, so none of them is used."
                    if conflict
                    else f"it is a copy of {copies[0].recording}, which is used."
                )
                changed[copy.recording] = replace(copy, reason=reason, expected=conflict)
    return [changed.get(entry.recording, entry) for entry in entries]


def _groups(entries: Iterable[Entry], key: Callable[[Entry], str]) -> list[list[Entry]]:
    by_key = defaultdict(list)
    for entry in entries:
        by_key[key(entry)].append(entry)
    return [group for group in by_key.values() if len(group) > 1]


def _signal_file(source: Source) -> str:
    """The file that holds the samples: renaming a copy changes the small header beside it."""
    path = str(source.path)
    samples = [other for other in source.companions if other.lower().endswith((".eeg", ".fdt", ".dat"))]
    return samples[0] if samples else path


def _sample(path: str) -> str:
    if is_url(path):
        return content_hash(Source(path))
    with Path(path).open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(size // 2)
        return f"{size} {hashlib.sha256(file.read(_SAMPLE_BYTES)).hexdigest()}"
