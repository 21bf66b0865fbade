"""Chooses a job's `data` keys from what a cohort's folder holds."""

import contextlib
from collections import Counter

from gadray.cohort.channels import electrodes_by_recording, shared_channels
from gadray.cohort.discovery import bids
from gadray.cohort.discovery.folder import Folder, list_folder
from gadray.cohort.discovery.joining import join, participants_table, recording_files
from gadray.cohort.entries import Cohort
from gadray.cohort.inspection import Inspection, inspect_cohort
from gadray.cohort.overview import block_lines
from gadray.cohort.recipe.draft import Draft
from gadray.cohort.recipe.layout import choose_layout
from gadray.cohort.tables.design import eyes_closed, is_at_rest, likeliest_rest
from gadray.cohort.tables.table import title_key
from gadray.cohort.tables.visits import ENTITY_COLUMNS, compares_tasks
from gadray.errors import InputError, RecordingError
from gadray.io.formats import CHANNEL_FILE_SUFFIXES, channel_names
from gadray.io.reader import list_electrodes
from gadray.io.sources import Source
from gadray.job.schema import Data, Matrix, Target
from gadray.printing import first_few


def choose_reading(draft: Draft, target: str) -> tuple[Inspection, str]:
    """Set the table, the recordings, the electrodes and the condition.

    Return the cohort as it is then read, and the target's column.
    """
    folder = list_folder(str(draft.data_only().data.path))
    if not recording_files(folder, draft.data_only().data) and recording_files(folder, draft.data_only(matrix={}).data):
        draft.set("data.matrix", {}, "The recordings are matrices of numbers. What they do not state goes here.")
    keeps_one = not draft.is_overridden("within")  # Of the tasks, conditions and blocks.
    if compares_tasks(draft.data_only()):
        target = choose_layout(draft, folder, target)
    else:
        _choose_bids(draft, bids.recordings(recording_files(folder, draft.data_only().data)), target)
        target = choose_layout(draft.without("within"), folder, target)  # Its column may come from the layout.
    if keeps_one:
        _choose_condition(draft, folder, target)
    cohort = _cohort(draft, folder)
    _choose_channel_file(draft, folder, cohort)
    _choose_channels(draft, draft.data_only().data, cohort)
    inspection = inspect_cohort(draft.data_only())
    return inspect_cohort(draft.data_only()) if keeps_one and _choose_block(draft, inspection) else inspection, target


def _cohort(draft: Draft, folder: Folder, target: Target | None = None) -> Cohort:
    job = draft.data_only().model_copy(update={"target": target})
    return join(folder, participants_table(folder, job.data), job)


def _choose_bids(draft: Draft, files: list[str], target: str) -> None:
    if title_key(target) in ENTITY_COLUMNS["task"]:
        return
    tasks = Counter(bids.entities(file).get("task") for file in files)
    if len(names := likeliest_rest(name for name, _ in tasks.most_common() if name)) > 1:
        draft.set("data.task", names[0], f"The folder has the tasks {first_few(names, 20)}.", guess=True)
    data = draft.data_only().data
    choices = bids.choices(bids.choose(files, data, str(data.path))) if files else {}
    names = [] if title_key(target) in ENTITY_COLUMNS["acquisition"] else likeliest_rest(choices.get("data.acq", []))
    if names and eyes_closed(names[0]) and not draft.is_overridden("within"):
        draft.set("data.acq", names[0], f"The folder has the acquisitions {first_few(names, 20)}.", guess=True)


def _choose_condition(draft: Draft, folder: Folder, target: str) -> None:
    """Keep the resting recordings if a column shows other conditions too, unless the target tells them apart."""
    with contextlib.suppress(InputError):  # What is wrong with the target is reported when the job is read.
        cohort = _cohort(draft, folder, Target(column=target, task="classification", per="recording"))
        for title, values in cohort.conditions.items():
            if is_at_rest(rest := likeliest_rest(values)[0]):
                where = {**draft.data_only().data.where, title: rest}
                job = draft.data_only(where=where)
                kept = {entry.subject for entry in join(folder, participants_table(folder, job.data), job).usable}
                if len(kept) >= 0.8 * len({entry.subject for entry in cohort.usable}):
                    comment = (
                        f"The column holds the conditions {first_few(values, 8)}, which would otherwise be pooled."
                    )
                    draft.set("data.where", where, comment, guess=True)
                    return


def _choose_channel_file(draft: Draft, folder: Folder, cohort: Cohort) -> None:
    """Name the channels of matrices that do not name their own after a .ced, .locs or similar file."""
    data = draft.data_only().data
    files = [file for file in folder.files if file.lower().endswith(CHANNEL_FILE_SUFFIXES)]
    source = next((entry.source for entry in cohort.usable), None)
    if (
        data.matrix is None
        or data.matrix.channels
        or not files
        or source is None
        or _is_read(source, data, data.matrix)
    ):
        return
    lists = {tuple(channel_names(folder.locate(file))): file for file in reversed(files)}
    if len(lists) > 1:
        raise InputError(
            f"{folder.root}: the recordings do not name their channels, and {first_few(lists.values())} list "
            "different ones. Give the right names, in order, with --set data.matrix.channels=[Fp1,Fp2,...]."
        )
    ((names, file),) = lists.items()
    draft.set("data.matrix.channels", list(names), f"The channels are those of {file}, in its order.", guess=True)
    named = data.matrix.model_copy(update={"channels": list(names)})
    turned = named.model_copy(update={"layout": "channels_by_samples"})
    if not _is_read(source, data, named) and _is_read(source, data, turned):
        draft.set("data.matrix.layout", turned.layout, "Each is a row.")


def _is_read(source: Source, data: Data, matrix: Matrix) -> bool:
    """Return whether a file's electrodes can be listed, given a rate if it lacks only that."""
    for rate in dict.fromkeys([matrix.rate, matrix.rate or 250]):
        with contextlib.suppress(RecordingError):
            settings = data.model_copy(update={"matrix": matrix.model_copy(update={"rate": rate})})
            return len(list_electrodes(source, settings)) >= 2
    return False


def _choose_channels(draft: Draft, data: Data, cohort: Cohort) -> None:
    if draft.is_overridden("data.channels"):
        return
    electrodes = electrodes_by_recording(data, cohort.usable)
    if not electrodes:
        why = _why_nothing_is_read(data, cohort)
        raise InputError(f"{data.path}: {why}" + " Give gadray init such keys with --set." * (" data." in why))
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
    return f"no recording can be used. {cohort.entries[0].recording}: {cohort.entries[0].reason}"


def _choose_block(draft: Draft, inspection: Inspection) -> bool:
    """Keep one condition if the recordings hold several, and return whether that changed the job."""
    headers = inspection.headers.values()
    if draft.is_overridden("data.blocks") or len({name for header in headers for name in header.used_blocks}) < 2:
        return False
    choices = f"The recordings hold these blocks: {'; '.join(block_lines(inspection))}."
    closed = [[name for name, _ in header.blocks if eyes_closed(name)] for header in headers]
    if sum(map(bool, closed)) < 0.8 * len(headers):
        draft.set("data.blocks", None, f"{choices} All are used. Name one to keep only that.", guess=True)
        return False
    commonest = Counter(name for names in closed for name in names).most_common(1)[0][0]
    draft.set("data.blocks", [commonest], choices, guess=True)
    return True
