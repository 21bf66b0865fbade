"""Turn the files, cohort folders and MNE objects that `predict` is given into recordings."""

import operator
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

from gadray.cohort.discovery.joining import find_unlabelled
from gadray.cohort.discovery.single import single_source
from gadray.cohort.levels import LACKS_A_LEVEL
from gadray.cohort.names import unpadded_key
from gadray.cohort.tables.visits import visit_key
from gadray.errors import InputError, RecordingError
from gadray.io.formats import is_recording
from gadray.io.sources import Source, is_mne_object
from gadray.job.locations import absolute, is_url, remote_file_system
from gadray.job.schema import Job, Within
from gadray.printing import listed

Location = str | os.PathLike[str]
Covariates = Mapping[str, float | str | None]


@dataclass(frozen=True)
class NewRecording:
    name: str
    """The path as it was given, or the recording's name in its cohort."""
    source: Source | None
    """None if it cannot be used, and then `reason` says why."""
    reason: str = ""
    subject: str = ""
    columns: Covariates = field(default_factory=dict)
    level: str = ""


def find_people(locations: Iterable[Any], job: Job, optional: Sequence[str] = ()) -> list[list[NewRecording]]:
    """Return the recordings behind each prediction: one, or for a design within people one person's set, in order."""
    within, people, loose = job.within, list[list[NewRecording]](), []
    for position, location in enumerate(locations):
        if isinstance(location, Mapping):
            people.append(_named_set(location, job, position))
        elif within is None:
            people += [[each] for each in find_recordings(location, job, position, optional)]
        elif within.column is None:
            whole = find_recordings(location, job.model_copy(update={"within": None}), position, optional)
            people += [[_block(each, level) for level in within.used_levels] for each in whole]
        else:
            found = find_recordings(location, job, position, optional)
            loose += [each for each in found if not each.subject and not each.reason]
            people += [[each] for each in found if not each.subject and each.reason]
            for subject in dict.fromkeys(each.subject for each in found if each.subject):
                people.append(_one_at_each_level([each for each in found if each.subject == subject], within))
    return people + ([_in_order(loose, within)] if within and loose else [])


def _block(recording: NewRecording, level: str) -> NewRecording:
    return replace(recording, source=recording.source and replace(recording.source, block=level), level=level)


def _named_set(recordings: Mapping[Any, Any], job: Job, position: int) -> list[NewRecording]:
    if job.within is None:
        raise InputError(
            f"recordings[{position}] is a dictionary, and this model takes single recordings. Pass a list."
        )
    given, levels = {str(level): place for level, place in recordings.items()}, job.within.used_levels
    if set(given) != set(levels):
        raise InputError(f"recordings[{position}] has {listed(given)}, and this model needs {listed(levels)}.")
    found = [find_recordings(given[level], job, position) for level in levels]
    if any(len(own) != 1 or own[0].subject for own in found):
        raise InputError(f"recordings[{position}] names a folder. Give one recording for each level.")
    return [replace(own[0], level=level) for own, level in zip(found, levels, strict=True)]


def _one_at_each_level(recordings: list[NewRecording], within: Within) -> list[NewRecording]:
    if unusable := [each for each in recordings if each.reason]:
        return [min(unusable, key=lambda each: each.reason.startswith(LACKS_A_LEVEL))]
    if len(recordings) > len(within.used_levels):
        reason = "its subject has several recordings at one level. Choose one with --set data.run or data.where."
        return [replace(recordings[0], source=None, reason=reason)]
    return sorted(recordings, key=lambda each: within.used_levels.index(each.level))


def _in_order(recordings: list[NewRecording], within: Within) -> list[NewRecording]:
    """Return one person's files with their levels: those that their names give, or else in the order given."""
    levels = within.used_levels
    if len(recordings) != len(levels):
        raise InputError(
            f"This model needs one person's recordings at {listed(levels)}, and was given {len(recordings)}. Give "
            f"{len(levels)} files in that order or, for several people, a folder whose table or paths have the column "
            f"{within.column}."
        )
    words = [Counter(unpadded_key(each.name)) if each.source and each.source.path else Counter() for each in recordings]
    shared = reduce(operator.and_, words)
    needed = {level: Counter(visit_key(level)) for level in levels}
    common = reduce(operator.and_, needed.values())
    named = [[level for level in levels if needed[level] - common <= own - shared] for own in words]
    if sorted(named) == sorted([level] for level in levels):  # A shell's pattern puts post before pre.
        recordings = [recordings[named.index([level])] for level in levels]
    elif any(own and level not in own for own, level in zip(named, levels, strict=True)):
        raise InputError(
            f"{listed(each.name for each in recordings)}: their names do not fit {listed(levels)}. Check the order."
        )
    return [replace(each, level=level) for each, level in zip(recordings, levels, strict=True)]


def find_recordings(location: Any, job: Job, position: int = 0, optional: Sequence[str] = ()) -> list[NewRecording]:
    """Return the one recording of a file or MNE object, or all those of a folder that the job's data keys select."""
    name = f"recordings[{position}]"
    if is_mne_object(location):
        return [NewRecording(name, Source(in_memory=location))]
    if not isinstance(location, str | os.PathLike):
        raise InputError(
            f"{name} is of the type {type(location).__name__}. Pass a path, or an MNE Raw or Epochs object."
        )
    path = os.fspath(location)
    if _is_cohort(path, job):
        data = job.data.model_copy(update={"path": absolute(path, Path.cwd())})
        try:
            entries = find_unlabelled(job.model_copy(update={"data": data}), optional).entries
        except InputError as error:
            if not (job.within and job.within.column) or data.pattern:
                raise
            example = f"--set \"data.pattern='{{subject}}_{{{job.within.column}}}.edf'\""
            raise InputError(f"{error} If the paths give the levels, add an option such as {example}.") from error
        found = [
            NewRecording(e.recording, None if e.reason else e.source, e.reason or "", e.subject, e.columns, e.level)
            for e in entries
            if e.expected or not e.reason or e.reason.startswith(LACKS_A_LEVEL)
        ]
        if not found:
            raise InputError(f"{path}: holds no recording to predict for. Check the path, and any --set data keys.")
        return found
    try:
        return [NewRecording(path, single_source(path))]
    except RecordingError as error:
        return [NewRecording(path, None, str(error))]


def _is_cohort(path: str, job: Job) -> bool:
    """Some formats keep one recording in a folder."""
    if is_recording(path.rstrip("/"), job.data.model_copy(update={"matrix": None})):
        return False
    return bool(remote_file_system(path).isdir(path)) if is_url(path) else Path(path).is_dir()
