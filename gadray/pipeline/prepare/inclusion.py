"""After the prepare stage: which recordings take part, and why the others do not."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gadray.cohort.duplicates import find_duplicates
from gadray.cohort.entries import Entry
from gadray.job.schema import Job
from gadray.keys import derive_seed
from gadray.pipeline.plan.feature_arrays import RequiredArrays
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.prepare.stage import Failure
from gadray.preprocess.fingerprint import find_overlaps
from gadray.store.files import Files
from gadray.store.recordings import StoredRecording, StoredWindows
from gadray.validation.splits import permuted

_ARRAY_COLUMNS = ["name", "options", "bands", "window", "recording", "path", "first", "stop", "dropped"]
_OVERLAP_COLUMNS = ["first", "second", "seconds", "offset_s", "first_subject", "second_subject"]


@dataclass
class _Member:
    entry: Entry
    key: str = ""
    facts: dict[str, Any] | None = None
    spans: Mapping[tuple[str, float], StoredWindows] | None = None
    duplicate: bool = False

    def leave_out(self, reason: str, expected: bool = True) -> None:
        self.entry = replace(self.entry, reason=reason, expected=expected)


@dataclass(frozen=True)
class IncludedRecordings:
    entries: list[Entry]
    tables: dict[str, pd.DataFrame]
    """recordings, packs and overlaps."""


def include_recordings(plan: Plan, required: RequiredArrays, failures: Mapping[str, Failure]) -> IncludedRecordings:
    files, job = Files(plan.job.store), plan.job
    members = [_Member(entry) for entry in plan.cohort.entries]

    def look_up(member: _Member) -> None:
        member.key = plan.signal_key(member.entry)
        if member.key in failures:
            member.leave_out(failures[member.key].reason)
            return
        stored = StoredRecording(files, member.key)
        member.facts = stored.facts()
        spans = stored.spans([kind.key for kind in required])
        member.spans = {(kind.key, s): spans[kind.key, s] for kind, lengths in required.items() for s in lengths}

    files.map(look_up, _usable(members))
    _leave_out_duplicates(members)
    _leave_out_windowless(job, members)
    if job.evaluation.shuffle_labels and job.target:
        _shuffle_labels(job, _usable(members))

    packs = [
        (kind.name, kind.options, json.dumps(kind.bands), s, member.entry.recording, *asdict(span).values())
        for kind, lengths in required.items()
        for s in lengths
        for member in _usable(members)
        if member.spans and len(span := member.spans[kind.key, s])
    ]
    tables = {
        "recordings": pd.DataFrame([_row(plan, member) for member in members]),
        "packs": pd.DataFrame(packs, columns=_ARRAY_COLUMNS),
        "overlaps": _overlaps(files, _usable(members)),
    }
    return IncludedRecordings([member.entry for member in members], tables)


def _usable(members: list[_Member]) -> list[_Member]:
    return [member for member in members if member.entry.reason is None]


def _windows(member: _Member) -> dict[float, StoredWindows]:
    """Every kind of pack has the same windows, so any one stands for a length."""
    return {seconds: span for (_, seconds), span in (member.spans or {}).items()}


def _leave_out_duplicates(members: list[_Member]) -> None:
    by_name = {member.entry.recording: member for member in members}
    signals = {name: member.facts["signal_hash"] for name, member in by_name.items() if member.facts}
    for copy in find_duplicates([by_name[name].entry for name in signals], lambda entry: signals[entry.recording]):
        member = by_name[copy.recording]
        member.duplicate = True
        member.leave_out(f"the same signal as {', '.join(copy.of)}{copy.outcome}", expected=copy.conflict)


def _leave_out_windowless(job: Job, members: list[_Member]) -> None:
    """Lengths are compared on the same subjects, so a subject without a window at one is left out of all."""
    by_subject = defaultdict(list)
    for member in _usable(members):
        by_subject[member.entry.subject].append(member)
    for recordings in by_subject.values():
        lacking = [s for s in job.windows.seconds if not any(len(_windows(member)[s]) for member in recordings)]
        for member in recordings:
            windows = _windows(member)
            if lacking or not any(map(len, windows.values())):
                seconds = min(lacking or job.windows.seconds)
                cause = (
                    f"all {windows[seconds].dropped} were flat or above preprocess.reject_uv"
                    if windows[seconds].dropped
                    else "it has no unbroken stretch that long"
                )
                member.leave_out(f"no usable window of {seconds:g} s: {cause}")


def _shuffle_labels(job: Job, members: list[_Member]) -> None:
    subjects = {member.entry.subject: member.entry for member in members}
    targets = np.array([entry.target for entry in subjects.values()], dtype=object)
    shuffled = dict(zip(subjects, permuted(targets, derive_seed(job.seed, "shuffle")), strict=True))
    for member in members:
        member.entry = replace(member.entry, target=shuffled[member.entry.subject])


def _row(plan: Plan, member: _Member) -> dict[str, Any]:
    entry, job, facts = member.entry, plan.job, member.facts or {}
    acquisition, windows = facts.get("acquisition", {}), _windows(member)
    row = {
        "recording": entry.recording,
        "subject": entry.subject,
        "status": "ok" if entry.reason is None else "duplicate" if member.duplicate else "skipped",
        "reason": entry.reason or "",
        "target": (entry.target or "") if job.classifies else _number(entry.target),
        "file": (entry.source and entry.source.path) or "",
        "input_hash": plan.input_hashes.get(entry.recording, ""),
        "key": member.key,
        "seconds": _number(acquisition.get("seconds")),
        "minutes_kept": _minutes_kept(job, windows),
        "windows_kept": sum(map(len, windows.values())),
        "windows_dropped": sum(span.dropped for span in windows.values()),
        "components_removed": len(facts.get("components", ())),
        "components": "; ".join(facts.get("components", ())),
        "channels_repaired": len(facts.get("repaired", ())),
        "repaired": "; ".join(facts.get("repaired", ())),
        "flags": "; ".join(facts.get("flags", ())),
        "rate_hz": _number(acquisition.get("rate_hz")),
        "channel_count": _number(acquisition.get("channel_count")),
        "channel_set": acquisition.get("channel_set", ""),
        "year": _number(acquisition.get("year")),
    }
    columns = [*job.evaluation.covariates, *filter(None, [job.evaluation.group_by])]
    return row | {f"column_{name}": entry.columns.get(name) for name in columns}


def _minutes_kept(job: Job, windows: Mapping[float, StoredWindows]) -> float:
    """The time in the kept windows of the shortest length, with each window's overlap counted once."""
    seconds = min(job.windows.seconds)
    kept = len(windows[seconds]) if windows else 0
    return seconds * (1 + (kept - 1) * (1 - job.windows.overlap)) / 60 if kept else 0.0


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _overlaps(files: Files, members: list[_Member]) -> pd.DataFrame:
    subject = {member.entry.recording: member.entry.subject for member in members}
    prints = files.map(lambda member: StoredRecording(files, member.key).read_fingerprint(), members)
    rows = [
        (found.first, found.second, found.seconds, found.offset_s, subject[found.first], subject[found.second])
        for found in find_overlaps(dict(zip(subject, prints, strict=True)))
    ]
    return pd.DataFrame(rows, columns=_OVERLAP_COLUMNS)
