"""Checks a cohort from its table and file headers, without reading any signal."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from gadray.cohort.amplifiers import amplifier_notes
from gadray.cohort.channels import with_common_channels
from gadray.cohort.discovery.folder import list_folder
from gadray.cohort.discovery.joining import find_cohort, full_table, join, participants_table
from gadray.cohort.discovery.table_join import OtherTable, other_tables
from gadray.cohort.duplicates import without_copied_files
from gadray.cohort.entries import Cohort, Entry
from gadray.cohort.levels import complete_people
from gadray.cohort.loading import load_header
from gadray.cohort.progress import with_progress
from gadray.cohort.tables.table import Table
from gadray.errors import RecordingError
from gadray.io.caps import cap_sensors
from gadray.io.reader import Header, check_resampled_size
from gadray.io.references import mixed_references_advice, reference_electrodes
from gadray.io.sources import Source
from gadray.job.schema import READING_KEYS, Data, Job
from gadray.printing import counted, first_few

_KNOWN_HEADERS: ContextVar[dict[str, Header]] = ContextVar("known_headers")


@dataclass(frozen=True)
class Inspection:
    """What `gadray check` found in a cohort."""

    job: Job
    """The job, with `channels: common` replaced by the electrodes."""
    cohort: Cohort
    """The cohort, including the reasons for skipping that were found in the headers."""
    headers: dict[str, Header]
    """The header of each recording that could be opened, by recording name."""
    table: Table | None
    """The participants table, or None if the job simulates its cohort."""
    others: list[OtherTable]
    """The tables that can be joined to it."""


def inspect_cohort(job: Job) -> Inspection:
    """Find the job's cohort, read every header, and mark unusable and duplicate files."""
    if job.data.path is None:
        table, others, cohort = None, [], find_cohort(job)
    else:
        folder = list_folder(job.data.path)
        given = participants_table(folder, job.data)
        cohort, table = join(folder, given, job), full_table(folder, given, job)
        others = other_tables(folder, table, job.data, [])
    job, cohort = with_common_channels(job, cohort)
    inspected, headers = inspect_entries(job, cohort.entries)
    entries = tuple(complete_people(job, without_copied_files(inspected)))
    notes = (*cohort.notes, *header_notes(job, entries, headers))
    return Inspection(job, replace(cohort, entries=entries, notes=notes), headers, table, others)


@contextmanager
def remembering_headers() -> Iterator[None]:
    """Within the block, read each header once for each way of reading. That of a text file takes a pass over it."""
    token = _KNOWN_HEADERS.set({})
    try:
        yield
    finally:
        _KNOWN_HEADERS.reset(token)


def _remembered_header(source: Source, data: Data, reference: tuple[str, ...]) -> Header:
    known = _KNOWN_HEADERS.get(None)
    if known is None:
        return load_header(source, data, reference)
    if (key := repr((source, reference, data.model_dump(include=READING_KEYS)))) not in known:
        known[key] = load_header(source, data, reference)
    return known[key]


def inspect_entries(job: Job, entries: Sequence[Entry]) -> tuple[list[Entry], dict[str, Header]]:
    """Return the entries and their headers. A file that is unreadable, undersampled or too short gets a reason."""
    _sensors(job)  # An unknown cap is the job's fault, not each file's.
    headers, reasons = {}, {}
    longest: dict[str, float] = defaultdict(float)
    for entry in with_progress(entries, "Reading the recordings' headers"):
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
    inspected = [replace(entry, reason=reasons.get(entry.recording, entry.reason)) for entry in entries]
    return complete_people(job, inspected), headers


def _usable_header(source: Source, job: Job) -> Header:
    """Return the header. Raise RecordingError if the rate is too low, or too many electrodes were deleted."""
    header = _remembered_header(source, job.data, reference_electrodes(job.preprocess.reference))
    if header.rate_hz / 2 <= job.preprocess.band[1]:
        raise RecordingError(
            f"its rate of {header.rate_hz:g} Hz holds nothing from {header.rate_hz / 2:g} Hz up (the Nyquist "
            f"frequency), but preprocess.band reaches {job.preprocess.band[1]:g} Hz. Lower the band."
        )
    check_resampled_size(len(job.data.channels), header.seconds, job.preprocess.rate)
    if len(header.deleted) > job.preprocess.max_bad_channels:
        raise RecordingError(
            f"it has missing channels {', '.join(header.deleted)}, more than preprocess.max_bad_channels "
            f"({job.preprocess.max_bad_channels}) allows to be interpolated. Leave them out of data.channels."
        )
    return header


def header_notes(job: Job, entries: Sequence[Entry], headers: Mapping[str, Header]) -> list[str]:
    """Return notes on the usable recordings: mixed conditions and references, absent electrodes, and the cap."""
    used = {e.recording: headers[e.recording] for e in entries if e.reason is None and e.recording in headers}
    notes = [*_block_notes(job, used), *_reference_notes(job, used)]
    target = job.target.column if job.target else None
    notes += amplifier_notes([entry for entry in entries if entry.recording in used], used, target)
    if used and (
        absent := [n for n in next(iter(used.values())).deleted if all(n in h.deleted for h in used.values())]
    ):
        notes.append(
            f"No recording has {', '.join(absent)}, which will be interpolated in all. "
            "If the cap had no such electrode, leave it out of data.channels."
        )
    if sensors := _sensors(job):
        pairs = ", ".join(f"{name} = {sensor}" for name, sensor in sensors.items())
        notes.append(f"These sensors of {job.data.montage} stand for the electrodes: {pairs}.")
    return notes


def _sensors(job: Job) -> dict[str, str]:
    return cap_sensors(job.data.montage, job.data.channels) if job.data.montage else {}


def _block_notes(job: Job, headers: Mapping[str, Header]) -> Iterator[str]:
    mixed = {recording: header.used_blocks for recording, header in headers.items() if len(header.used_blocks) > 1}
    if mixed and len(job.data.blocks or ()) != 1:
        names = dict.fromkeys(name for blocks in mixed.values() for name in blocks)
        yield (
            f"Warning: several conditions are mixed in {counted(len(mixed), 'recording')}, such as "
            f"{next(iter(mixed))}: {first_few(names, 8)}. Keep one with data.blocks."
        )
    elif mixed:
        yield (
            f"Warning: the block '{''.join(job.data.blocks or ())}' overlaps other conditions in "
            f"{first_few(mixed, 3)}: {first_few(next(iter(mixed.values())), 8)}. Check their annotations."
        )
    # With the condition as the target, each recording is meant to hold a different one.
    single = _recordings_by({r: h.used_blocks[0] for r, h in headers.items() if len(h.used_blocks) == 1})
    if len(single) > 1 and not (job.per_recording or job.within) and len(job.data.blocks or ()) != 1:
        yield f"Warning: the recordings are of different conditions: {_listed(single)}. Keep one with data.blocks."


def _reference_notes(job: Job, headers: Mapping[str, Header]) -> Iterator[str]:
    references = _recordings_by({recording: h.reference for recording, h in headers.items() if h.reference})
    if len(references) < 2:
        return
    removed, advice = mixed_references_advice(references, job.preprocess.reference)
    yield f"{'The' if removed else 'Warning: the'} recordings have mixed references: {_listed(references)}. {advice}"


def _recordings_by(values: Mapping[str, str]) -> dict[str, list[str]]:
    recordings = defaultdict(list)
    for recording, value in values.items():
        recordings[value].append(recording)
    return dict(sorted(recordings.items(), key=lambda item: -len(item[1])))


def _listed(recordings: Mapping[str, Sequence[str]]) -> str:
    return first_few(f"{value} ({first_few(names, 2)})" for value, names in recordings.items())
