"""BIDS cohorts: selects recordings by their entities."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

from gadray.cohort.names import caseless, natural_order, unpadded_key
from gadray.cohort.tables.visits import wanted_labels
from gadray.errors import InputError, suggest
from gadray.job.schema import Data
from gadray.printing import first_few

_BIDS_PATH = re.compile(r"sub-[^/]+/(ses-[^/]+/)?eeg/sub-[^/]+_eeg\.[^/.]+", re.I)
_BIDS_NAME = re.compile(r"(.*/)?sub-[^/]+_task-[^/]+_eeg\.[^/.]+", re.I)
_PREFIXES = {"task": "task-", "session": "ses-", "acquisition": "acq-", "run": "run-"}
JOB_KEYS = {"task": "data.task", "session": "data.session", "acquisition": "data.acq", "run": "data.run"}
"""The job key that selects by each entity."""


def recordings(files: Collection[str]) -> list[str]:
    """Return the files in the BIDS folder layout or, if there are none, the files with BIDS names."""
    return list(filter(_BIDS_PATH.fullmatch, files)) or list(filter(_BIDS_NAME.fullmatch, files))


def below_root(location: str) -> str | None:
    """Return a recording's path from its BIDS root, its name if only the name is BIDS, or else None."""
    if in_place := re.search(rf"(?<=/){_BIDS_PATH.pattern}\Z", location, re.I):
        return in_place[0]
    name = location.rpartition("/")[2]
    return name if _BIDS_NAME.fullmatch(name) else None


def subject_labels(files: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return each file's subject label, and a reason for each file whose folder and name disagree about it."""
    labels, doubts = {}, {}
    for file in files:
        *folders, name = caseless(file).split("/")
        own = [folder for folder in folders if folder.startswith("sub-")] or [name.partition("_")[0]]
        if name.startswith(f"{own[-1]}_"):
            labels[file] = own[-1].removeprefix("sub-")
        else:
            doubts[file] = "its name and its folder give different subjects. Move it or rename it."
    return labels, doubts


def choose(files: Sequence[str], data: Data, root: str, every_task: bool = False) -> list[str]:
    """Return the files of the job's task, sessions, acquisitions and runs."""
    chosen = {file: entities(file) for file in files}
    for entity in JOB_KEYS:
        present = sorted({found[entity] for found in chosen.values() if entity in found}, key=natural_order)
        if values := wanted_labels(data).get(entity):
            wanted = {label for value in values for label in _matching_labels(value, entity, present, root)}
            chosen = {file: found for file, found in chosen.items() if found.get(entity) in wanted}
        elif entity == "task" and not every_task and len(set(map(caseless, present))) > 1:
            raise InputError(f"{root}: holds several BIDS tasks ({first_few(present, 20)}). Choose one with data.task.")
    return list(chosen)


def choices(files: Iterable[str]) -> dict[str, list[str]]:
    """Return the labels of each entity in which the files differ, by the job key that selects among them."""
    found = [entities(file) for file in files]
    return {
        key: sorted({own[entity] for own in found if entity in own}, key=natural_order)
        for entity, key in JOB_KEYS.items()
        if len({own.get(entity) for own in found}) > 1
    }


@lru_cache(maxsize=100_000)
def entities(file: str) -> Mapping[str, str]:
    """Return the entities in a file's name, such as {'session': 'pre'}. A session's folder counts too."""
    from mne_bids import get_entities_from_fname

    found = get_entities_from_fname(file.rpartition("/")[2], on_error="ignore")
    if found.get("session") is None and (folder := re.search(r"(?:^|/)ses-([^/]+)/", file)):
        found["session"] = folder[1]
    return {entity: label for entity, label in found.items() if label is not None}


def _matching_labels(value: str, entity: str, present: list[str], root: str) -> list[str]:
    """Return the entity labels that a value in the job selects. `session: 1` may select ses-01."""
    name = caseless(value).removeprefix(_PREFIXES[entity])
    exact = [label for label in present if caseless(label) == name]
    alike = [label for label in present if unpadded_key(label) == unpadded_key(name)]
    if found := alike if entity == "run" else exact or (alike if len(alike) == 1 else []):
        return found
    raise InputError(
        f"{root}: {JOB_KEYS[entity]} is '{value}', but no chosen recording has it. {suggest(value, present)}"
    )
