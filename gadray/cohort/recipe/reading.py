"""Chooses a job's `data` keys from what a cohort's folder holds."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable

from gadray.cohort.channels import electrodes_by_recording, shared_channels
from gadray.cohort.discovery import bids
from gadray.cohort.discovery.folder import Folder, list_folder
from gadray.cohort.discovery.joining import join, recording_files
from gadray.cohort.discovery.table_file import default_tables, open_file, open_table
from gadray.cohort.entries import Cohort
from gadray.cohort.inspection import Inspection, inspect_cohort
from gadray.cohort.names import first_few
from gadray.cohort.overview import block_lines
from gadray.cohort.recipe.draft import Draft
from gadray.errors import InputError, RecordingError
from gadray.io.reader import list_electrodes
from gadray.job.schema import Data

_CLOSED = re.compile(r"clos|(^|[^a-z])(rest)?ec($|[^a-z])|geschlossen|augen zu|ferm|cerrad|闭眼", re.I)
_TABLE = re.compile(r"[^/]+(/[^/]+)?\.(tsv|csv|xlsx?|z?sav)", re.I)
_MOST_TABLES = 50


def choose_reading(draft: Draft, target: str) -> Inspection:
    """Set the table, the recordings, the electrodes and the block, and return the cohort as it is then read."""
    folder = list_folder(str(draft.data_only().data.path))
    files = recording_files(folder, draft.data_only().data)
    if not files and any(re.search(r"\.(csv|tsv|txt)(\.\w+)?$", file, re.I) for file in folder.files):
        draft.set(
            "data.matrix",
            {},
            "The recordings are text. Their header names the channels, and their time column gives the rate.",
        )
    _choose_bids(draft, bids.recordings(files))
    _choose_table(draft, folder, target)
    job = draft.data_only()
    _choose_channels(draft, job.data, join(folder, open_table(folder, job.data), job))
    inspection = inspect_cohort(draft.data_only())
    return inspect_cohort(draft.data_only()) if _choose_block(draft, inspection) else inspection


def _at_rest(labels: Iterable[str]) -> list[str]:
    """Return the labels with the likeliest for resting EEG first: eyes closed, then rest."""
    return sorted(labels, key=lambda label: (not _CLOSED.search(label), "rest" not in label.casefold()))


def _choose_bids(draft: Draft, files: list[str]) -> None:
    tasks = Counter(bids.entities(file).get("task") for file in files)
    if len(names := _at_rest(name for name, _ in tasks.most_common() if name)) > 1:
        draft.set("data.task", names[0], f"The folder has the tasks {first_few(names, 20)}.", guess=True)
    data = draft.data_only().data
    choices = bids.choices(bids.choose(files, data, str(data.path))) if files else {}
    if (names := _at_rest(choices.get("data.acq", []))) and _CLOSED.search(names[0]):
        draft.set("data.acq", names[0], f"The folder has the acquisitions {first_few(names, 20)}.", guess=True)


def _choose_table(draft: Draft, folder: Folder, target: str) -> None:
    """Find a table with another name by its target column, and its id column by the files that it matches."""
    by_target = draft.data_only(id_column=target).data
    if not draft.is_overridden("data.table") and not default_tables(folder):
        candidates = sorted(filter(_TABLE.fullmatch, folder.files), key=lambda file: bool(re.search(r"\d", file)))
        having = [file for file in candidates[:_MOST_TABLES] if _opens(folder, file, by_target)]
        if having:
            others = f"These have '{target}' too: {first_few(having[1:])}." if having[1:] else ""
            draft.set("data.table", having[0], others, guess=bool(others))
    try:
        open_table(folder, draft.data_only().data)
    except InputError:
        if draft.is_overridden("data.id_column") or not (matched := _matched_by_column(draft, folder, target)):
            raise
        best = max(matched, key=lambda title: matched[title])
        draft.set("data.id_column", best, f"Its values match the files of {matched[best]} subjects.", guess=True)


def _opens(folder: Folder, file: str, data: Data) -> bool:
    try:
        open_file(folder, file, data)
    except InputError:
        return False
    return True


def _matched_by_column(draft: Draft, folder: Folder, target: str) -> dict[str, int]:
    """Return how many subjects get a recording with each column as the id, if they are most of its values."""
    matched = {}
    with contextlib.suppress(InputError):
        table = open_table(folder, draft.data_only(id_column=target).data)
        for at, title in enumerate(table.header[:30]):
            # With a column `file` any column matches, so the id must also be named like one.
            named = table.find("file") is None or re.search(r"id$|^id|subj|partic|patient|code", title, re.I)
            if title and named and at not in (table.find(target), table.find("file")):
                with contextlib.suppress(InputError):
                    subjects = {entry.subject for entry in join(folder, table, draft.data_only(id_column=title)).usable}
                    if len(subjects) > len({row.cell(at) for row in table.rows}) / 2:
                        matched[title] = len(subjects)
    return matched


def _choose_channels(draft: Draft, data: Data, cohort: Cohort) -> None:
    if draft.is_overridden("data.channels"):
        return
    electrodes = electrodes_by_recording(data, cohort.usable)
    if not electrodes:
        raise InputError(f"{data.path}: {_why_nothing_is_read(data, cohort)} Give gadray init such keys with --set.")
    counts = Counter(name for own in electrodes.values() for name in own)
    usual = {name for name, count in counts.items() if count >= 0.9 * len(electrodes)}
    complete = {recording: own for recording, own in electrodes.items() if usual <= set(own)}
    shared = [name for name, count in counts.items() if count == len(electrodes)]
    if len(shared) < 0.75 * len(usual) and len(complete) >= 0.9 * len(electrodes):
        odd = first_few(recording for recording in electrodes if recording not in complete)
        comment = f"Most recordings have these. With `common`, {odd} would be kept, on {len(shared)} electrodes."
        draft.set("data.channels", shared_channels(data, complete), comment, guess=True)
    else:
        others = f" Only some have {first_few(sorted(counts.keys() - set(shared)), 20)}." * (len(counts) > len(shared))
        draft.set(
            "data.channels", shared_channels(data, electrodes), f"The electrodes that every recording has.{others}"
        )


def _why_nothing_is_read(data: Data, cohort: Cohort) -> str:
    for entry in cohort.usable[:1]:
        try:
            if entry.source is not None:
                list_electrodes(entry.source, data)
        except RecordingError as error:
            return f"no recording can be read. {entry.recording}: {error}"
        return (
            "no recording has electrodes of the 10-5 system. Name a numbered cap in data.montage, such as "
            "GSN-HydroCel-129 or biosemi128, or map the labels with data.rename."
        )
    return f"no recording matches a row of the table. {cohort.entries[0].recording}: {cohort.entries[0].reason}"


def _choose_block(draft: Draft, inspection: Inspection) -> bool:
    """Keep one condition if the recordings hold several, and return whether that changed the job."""
    headers = inspection.headers.values()
    if draft.is_overridden("data.blocks") or len({name for header in headers for name in header.used_blocks}) < 2:
        return False
    choices = f"The recordings hold these blocks: {'; '.join(block_lines(inspection))}."
    closed = [[name for name, _ in header.blocks if _CLOSED.search(name)] for header in headers]
    if sum(map(bool, closed)) < 0.8 * len(headers):
        draft.set("data.blocks", None, f"{choices} All are used. Name one to keep only that.", guess=True)
        return False
    commonest = Counter(name for names in closed for name in names).most_common(1)[0][0]
    draft.set("data.blocks", [commonest], choices, guess=True)
    return True
