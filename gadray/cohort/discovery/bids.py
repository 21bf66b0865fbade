"""BIDS cohorts: selects recordings by task, session and run, and finds each one's channels.tsv."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from gadray.cohort.discovery.folder import Folder
from gadray.cohort.names import caseless, first_few, natural_order, unpadded_key
from gadray.errors import InputError, suggest
from gadray.job.schema import Data

_BIDS_PATH = re.compile(r"sub-[^/]+/(ses-[^/]+/)?eeg/sub-[^/]+_eeg\.[^/.]+", re.I)
_BIDS_NAME = re.compile(r"(.*/)?sub-[^/]+_task-[^/]+_eeg\.[^/.]+", re.I)
_PREFIXES = {"task": "task-", "session": "ses-", "run": "run-"}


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


def choose(files: Sequence[str], data: Data, root: str) -> list[str]:
    """Return the files of the job's task, sessions and runs."""
    entities = {file: _entities(file) for file in files}
    for entity, values in {
        "task": [data.task] if data.task else None,
        "session": data.session,
        "run": data.run,
    }.items():
        present = sorted({found[entity] for found in entities.values() if entity in found}, key=natural_order)
        if values:
            wanted = {label for value in values for label in _matching_labels(value, entity, present, root)}
            entities = {file: found for file, found in entities.items() if found.get(entity) in wanted}
        elif entity == "task" and len(set(map(caseless, present))) > 1:
            raise InputError(f"{root}: holds several BIDS tasks ({first_few(present, 20)}). Choose one with data.task.")
    return list(entities)


def channel_tables(folder: Folder, files: Iterable[str]) -> dict[str, str]:
    """Return each file's channels.tsv by the BIDS inheritance principle: the nearest one that shares its entities.

    mne-bids is not used here: it cannot search S3, and it searches the disk again for every file.
    """
    by_folder = defaultdict(list)
    for file in folder.files:
        parent, _, name = file.rpartition("/")
        if f"_{name}".lower().endswith("_channels.tsv"):
            by_folder[parent].append(file)
    tables = {}
    for file in files if by_folder else ():
        parts, own = file.split("/"), _entities(file).items()
        applying = [
            (depth, len(entities), table)
            for depth in range(len(parts))
            for table in by_folder.get("/".join(parts[:depth]), [])
            if (entities := _entities(table).items()) <= own
        ]
        if applying:
            tables[file] = max(applying)[-1]
    return tables


def _entities(file: str) -> dict[str, str]:
    from mne_bids import get_entities_from_fname

    found = get_entities_from_fname(file.rpartition("/")[2], on_error="ignore")
    return {entity: label for entity, label in found.items() if label is not None}


def _matching_labels(value: str, entity: str, present: list[str], root: str) -> list[str]:
    """Return the entity labels that a value in the job selects. `session: 1` may select ses-01."""
    name = caseless(value).removeprefix(_PREFIXES[entity])
    exact = [label for label in present if caseless(label) == name]
    alike = [label for label in present if unpadded_key(label) == unpadded_key(name)]
    if found := alike if entity == "run" else exact or (alike if len(alike) == 1 else []):
        return found
    raise InputError(f"{root}: data.{entity} is '{value}', but no chosen recording has it. {suggest(value, present)}")
