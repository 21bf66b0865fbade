"""After the prepare stage: decide which recordings are included, and record why the others are not."""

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
from gadray.cohort.levels import complete_people
from gadray.job.schema import Job
from gadray.keys import derive_seed
from gadray.pipeline.plan.feature_arrays import RequiredArrays
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.prepare.stage import Failure
from gadray.preprocess.controls import measures_table
from gadray.preprocess.fingerprint import find_overlaps
from gadray.stats.label_permutations import LabelPermutations
from gadray.store.files import Files
from gadray.store.recordings import StoredRecording, StoredWindows

_ARRAY_COLUMNS = ["name", "options", "bands", "window", "recording", "path", "first", "stop", "dropped"]
_OVERLAP_COLUMNS = ["first", "second", "seconds", "offset_s", "first_subject", "second_subject"]


@dataclass
class _Candidate:
    """A recording of the cohort, with what the store holds for it."""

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
    """`recordings`, `overlaps`, `spectra`, `control_measures`, and `packs`, the index of the feature arrays."""


def include_recordings(plan: Plan, required: RequiredArrays, failures: Mapping[str, Failure]) -> IncludedRecordings:
    """Leave out failed, duplicate and windowless recordings, and return the entries and the run's tables."""
    files, job = Files(plan.job.store), plan.job
    candidates = [_Candidate(entry) for entry in plan.cohort.entries]

    def look_up(candidate: _Candidate) -> None:
        candidate.key = plan.signal_key(candidate.entry)
        if candidate.key in failures:
            candidate.leave_out(failures[candidate.key].reason)
            return
        stored = StoredRecording(files, candidate.key)
        candidate.facts = stored.facts()
        spans = stored.spans([spec.key for spec in required])
        candidate.spans = {(spec.key, s): spans[spec.key, s] for spec, lengths in required.items() for s in lengths}

    files.map(look_up, _usable(candidates))
    _leave_out_duplicates(candidates)
    _leave_out_windowless(files, job, candidates)
    for candidate, entry in zip(candidates, complete_people(job, [each.entry for each in candidates]), strict=True):
        candidate.entry = entry
    if job.evaluation.shuffle_labels and job.target and _usable(candidates):
        _shuffle_labels(job, _usable(candidates))

    arrays = [
        (spec.name, spec.options, json.dumps(spec.bands), s, candidate.entry.recording, *asdict(span).values())
        for spec, lengths in required.items()
        for s in lengths
        for candidate in _usable(candidates)
        if candidate.spans and len(span := candidate.spans[spec.key, s])
    ]
    tables = {
        "recordings": pd.DataFrame([_row(plan, candidate) for candidate in candidates]),
        "packs": pd.DataFrame(arrays, columns=_ARRAY_COLUMNS),
        "overlaps": _overlaps(files, _usable(candidates)),
        "spectra": _spectra(files, job, _usable(candidates)),
        "control_measures": measures_table(
            {each.entry.recording: (each.facts or {}).get("controls", {}) for each in _usable(candidates)}
        ),
    }
    return IncludedRecordings([candidate.entry for candidate in candidates], tables)


def without_signals(plan: Plan) -> pd.DataFrame:
    """Return the table `recordings` of a cohort whose features are given, so that nothing is read or cleaned."""
    candidates = [_Candidate(entry) for entry in plan.cohort.entries]
    if plan.job.evaluation.shuffle_labels:
        _shuffle_labels(plan.job, _usable(candidates))
    return pd.DataFrame([_row(plan, candidate) for candidate in candidates])


def _usable(candidates: list[_Candidate]) -> list[_Candidate]:
    return [candidate for candidate in candidates if candidate.entry.reason is None]


def _windows(candidate: _Candidate) -> dict[float, StoredWindows]:
    """Return the windows by length. All feature arrays have the same windows, so any one of them will do."""
    return {seconds: span for (_, seconds), span in (candidate.spans or {}).items()}


def _leave_out_duplicates(candidates: list[_Candidate]) -> None:
    by_name = {candidate.entry.recording: candidate for candidate in candidates}
    signals = {name: candidate.facts["signal_hash"] for name, candidate in by_name.items() if candidate.facts}
    for copy in find_duplicates([by_name[name].entry for name in signals], lambda entry: signals[entry.recording]):
        candidate = by_name[copy.recording]
        candidate.duplicate = True
        candidate.leave_out(f"the same signal as {', '.join(copy.of)}{copy.outcome}", expected=copy.conflict)


def _leave_out_windowless(files: Files, job: Job, candidates: list[_Candidate]) -> None:
    """Leave out each subject (or scored recording) without a window at some length, so that lengths compare fairly."""
    by_unit = defaultdict(list)
    for candidate in _usable(candidates):
        by_unit[candidate.entry.recording if job.per_recording or job.within else candidate.entry.subject].append(
            candidate
        )
    for recordings in by_unit.values():
        lacking = [s for s in job.windows.seconds if not any(len(_windows(candidate)[s]) for candidate in recordings)]
        for candidate in recordings:
            windows = _windows(candidate)
            if lacking or not any(map(len, windows.values())):
                seconds = min(lacking or job.windows.seconds)
                cause = windows[seconds].why_empty(files, seconds)
                candidate.leave_out(f"no usable window of {seconds:g} s: {cause}")


def _shuffle_labels(job: Job, candidates: list[_Candidate]) -> None:
    subject = pd.factorize(np.array([candidate.entry.subject for candidate in candidates]))[0]
    unit = np.arange(len(candidates)) if job.per_recording else subject
    first = np.unique(unit, return_index=True)[1]
    targets = np.array([candidates[row].entry.target for row in first], dtype=object)
    relatives = [each.entry.columns.get(job.evaluation.keep_together or "") for each in candidates]
    family = pd.factorize(
        np.array([f"{name}" if name else f"\n{n}" for name, n in zip(relatives, subject, strict=True)])
    )[0]
    labels, classes = pd.factorize(targets) if job.classifies else (targets.astype(float), ())
    shuffled = targets[
        LabelPermutations(labels, len(classes), family[first], job.seed).shuffle(derive_seed(job.seed, "shuffle"))
    ]
    for candidate, number in zip(candidates, unit, strict=True):
        candidate.entry = replace(candidate.entry, target=shuffled[number])


def _row(plan: Plan, candidate: _Candidate) -> dict[str, Any]:
    """Return the recording's row of the table `recordings`."""
    entry, job, facts = candidate.entry, plan.job, candidate.facts or {}
    acquisition, windows = facts.get("acquisition", {}), _windows(candidate)
    row = {
        "recording": entry.recording,
        "subject": entry.subject,
        "status": "ok" if entry.reason is None else "duplicate" if candidate.duplicate else "skipped",
        "reason": entry.reason or "",
        "target": (entry.target or "") if job.classifies else _number(entry.target),
        "file": (entry.source and entry.source.path) or "",
        "input_hash": plan.input_hashes.get(entry.recording, ""),
        "key": candidate.key,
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
        "reference": acquisition.get("reference", ""),
        "blocks": "; ".join(acquisition.get("blocks", ())),
    }
    row |= {"level": entry.level} if job.within else {}
    row |= {"in_norms": entry.in_norms} if job.norms else {}
    return row | {f"column_{name}": entry.columns.get(name) for name in job.table_columns}


def _minutes_kept(job: Job, windows: Mapping[float, StoredWindows]) -> float:
    """Return the minutes in the kept windows of the shortest length, counting overlaps once."""
    seconds = min(job.windows.seconds)
    kept = len(windows[seconds]) if windows else 0
    return seconds * (1 + (kept - 1) * (1 - job.windows.overlap)) / 60 if kept else 0.0


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _spectra(files: Files, job: Job, candidates: list[_Candidate]) -> pd.DataFrame:
    """Return each recording's power spectral density in uV^2/Hz, averaged over its channels."""
    summaries = files.map(lambda each: StoredRecording(files, each.key).read_summary(job.preprocess.band), candidates)
    rows = [
        (candidate.entry.recording, frequency, power)
        for candidate, summary in zip(candidates, summaries, strict=True)
        for frequency, power in zip(summary.frequencies.tolist(), summary.spectrum.mean(axis=0).tolist(), strict=True)
    ]
    return pd.DataFrame(rows, columns=["recording", "frequency", "power"]).astype({"recording": "category"})


def _overlaps(files: Files, candidates: list[_Candidate]) -> pd.DataFrame:
    subject = {candidate.entry.recording: candidate.entry.subject for candidate in candidates}
    prints = files.map(lambda candidate: StoredRecording(files, candidate.key).read_fingerprint(), candidates)
    rows = [
        (found.first, found.second, found.seconds, found.offset_s, subject[found.first], subject[found.second])
        for found in find_overlaps(dict(zip(subject, prints, strict=True)))
    ]
    return pd.DataFrame(rows, columns=_OVERLAP_COLUMNS)
