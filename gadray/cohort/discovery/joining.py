"""Joins the participants table to the recordings. Reads no signal."""

import os
import re
import unicodedata
from dataclasses import replace

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.assignment import Assignment, by_file_column, by_id
from gadray.cohort.discovery.folder import Folder, explain_read_errors, list_folder
from gadray.cohort.discovery.table_file import open_table
from gadray.cohort.entries import Cohort, Entry
from gadray.cohort.names import caseless, natural_order
from gadray.cohort.tables.cells import is_missing
from gadray.cohort.tables.participants import Participant, read_participants
from gadray.cohort.tables.table import Row, Table
from gadray.errors import InputError
from gadray.io.formats import companions, is_recording
from gadray.io.sources import Source
from gadray.job.locations import is_url
from gadray.job.schema import Data, Job, Simulate

_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,7}(\.gz)?$", re.I)


def find_cohort(job: Job) -> Cohort:
    """Return the job's cohort: every row and recording, each either usable or with the reason why it is not."""
    if job.data.simulate is not None:
        return _simulated_cohort(job, job.data.simulate)
    folder = list_folder(str(job.data.path))
    return join(folder, open_table(folder, job.data), job)


def join(folder: Folder, table: Table, job: Job) -> Cohort:
    """Return the cohort that a folder's listing and its table describe."""
    participants = read_participants(table, job)
    parts = _recordings(folder, table, job.data)
    stems = {file: _EXTENSION.sub("", file) for file in parts}
    if (job.data.task or job.data.session or job.data.run) and not bids.recordings(parts):
        raise InputError(
            f"{folder.root}: data.task, data.session and data.run choose among BIDS files, such as "
            "sub-01/eeg/sub-01_task-rest_eeg.edf, and there are none. Remove them, and use a column 'file'."
        )
    column = table.find("file")
    if column is not None and not all(is_missing(row.cell(column)) for row in table.rows):
        assignment = by_file_column(folder, table, column, participants.rows, stems, job.data)
    elif not parts:
        raise InputError(
            f"{folder.root}: holds no recording in a format that gadray knows, such as .edf, .vhdr, .set "
            "or .fif. For bare matrices in .csv, .txt, .mat or .npy files, set data.matrix."
        )
    else:
        assignment = by_id(folder, table, participants.rows, stems, job.data)
    entries = _entries(folder, assignment, parts)
    notes = (*folder.notes, *participants.notes, *assignment.notes)
    return Cohort(entries, participants.classes, _is_simulated(table), notes)


def _is_simulated(table: Table) -> bool:
    """Return whether `gadray simulate` wrote the table, so that results can say that the data is simulated."""
    column = table.find("simulated")
    return column is not None and any(caseless(row.cell(column)) == "yes" for row in table.rows)


def _simulated_cohort(job: Job, spec: Simulate) -> Cohort:
    from gadray.cohort.simulator.subjects import simulated_source, simulated_table

    seed = job.seed if spec.seed is None else spec.seed
    frame = simulated_table(spec, seed)
    rows = tuple(Row(index, tuple(map(str, cells))) for index, cells in enumerate(frame.itertuples(index=False)))
    participants = read_participants(Table("The simulated table", tuple(frame.columns), rows), job)
    names = list(frame.participant_id + "_" + frame.session_id if spec.visits > 1 else frame.participant_id)
    entries = [
        _entry(names[one.row.number], one, simulated_source(spec, seed, one.row.number), one.reason)
        for one in participants.rows
        if one.kept
    ]
    return Cohort(_in_order(entries), participants.classes, simulated=True, notes=participants.notes)


def _recordings(folder: Folder, table: Table, data: Data) -> dict[str, tuple[str, ...]]:
    """Return each recording with its companion files. A companion, such as a .eeg file, is not a recording."""
    parts = {
        file: _companions(folder.locate(file))
        for file in folder.files
        if is_recording(file.rpartition("/")[2], data) and folder.locate(file) != table.name
    }
    taken = {part for found in parts.values() for part in found}
    return {file: found for file, found in parts.items() if folder.locate(file) not in taken}


def _companions(location: str) -> tuple[str, ...]:
    with explain_read_errors(location):
        return companions(location)


def _entries(folder: Folder, assignment: Assignment, parts: dict[str, tuple[str, ...]]) -> tuple[Entry, ...]:
    sidecars = bids.channel_tables(folder, bids.recordings(assignment.owners))
    entries = []
    for file, one in assignment.owners.items():
        location = folder.locate(file)
        if re.search("[\ud800-\udfff]", file):
            entries.append(_entry(_name(file), one, None, "its name is not UTF-8 text. Rename it."))
        elif not is_url(location) and not os.path.exists(location):  # noqa: PTH110 (Path.exists can raise)
            reason = "it links to a file that is not there. In a DataLad folder, run datalad get."
            entries.append(_entry(_name(file), one, None, reason))
        else:
            found = parts[file] if file in parts else _companions(location)
            sidecar = (folder.locate(sidecars[file]),) if file in sidecars else ()
            source = Source(location, tuple(dict.fromkeys((*found, *sidecar))))
            entries.append(_entry(_name(file), one, source, one.reason))
    entries += [_entry(one.subject, one, None, reason) for one, reason in assignment.fileless]
    entries += [Entry(_name(file), "", None, reason=reason) for file, reason in assignment.doubts.items()]
    # A table often lists only some of a folder's recordings, on purpose.
    entries += [
        Entry(_name(file), "", None, reason=reason, expected=False) for file, reason in assignment.strays.items()
    ]

    unique: dict[str, Entry] = {}
    for entry in entries:
        name, count = entry.recording, 1
        while name in unique:
            count += 1
            name = f"{entry.recording} ({count})"
        unique[name] = replace(entry, recording=name)
    return _in_order(list(unique.values()))


def _name(file: str) -> str:
    """Return a file's recording name: printable, and in Unicode NFC so that it is the same on macOS."""
    return unicodedata.normalize("NFC", file.encode(errors="surrogateescape").decode(errors="backslashreplace"))


def _entry(recording: str, one: Participant, source: Source | None, reason: str | None) -> Entry:
    return Entry(recording, one.subject, source, one.target, one.columns, reason)


def _in_order(entries: list[Entry]) -> tuple[Entry, ...]:
    return tuple(sorted(entries, key=lambda entry: (natural_order(entry.subject), natural_order(entry.recording))))
