"""Gives each file to a row of the table: by the column `file`, or by the id in its path."""

from collections import defaultdict
from dataclasses import dataclass, field

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.file_column import FileIndex
from gadray.cohort.discovery.folder import Folder
from gadray.cohort.discovery.matching import Matches, match_labels, match_paths
from gadray.cohort.names import counted, some
from gadray.cohort.tables.cells import is_missing
from gadray.cohort.tables.participants import Participant
from gadray.cohort.tables.table import Table
from gadray.errors import InputError
from gadray.job.schema import Data

_NOT_CHOSEN = "the BIDS folder has no recording of it in the chosen task, session and run."


@dataclass
class Assignment:
    owners: dict[str, Participant] = field(default_factory=dict)
    fileless: list[tuple[Participant, str]] = field(default_factory=list)
    """Rows without a file, with the reason."""
    doubts: dict[str, str] = field(default_factory=dict)
    """Files that could be given to no one, with the reason."""
    strays: dict[str, str] = field(default_factory=dict)
    """Files without a row, with the reason."""
    notes: list[str] = field(default_factory=list)


def by_file_column(
    folder: Folder,
    table: Table,
    column: int,
    rows: tuple[Participant, ...],
    stems: dict[str, str],
    data: Data,
) -> Assignment:
    assignment, index = Assignment(), FileIndex(folder, stems)
    named = set()
    for one in rows:
        cell = one.row.cell(column)
        files, all_meant = ([], False) if is_missing(cell) else index.find(cell)
        named.update(files)
        if not one.kept:
            continue
        if not files or (len(files) > 1 and not all_meant):
            reason = f"its file '{cell}' is not in the folder. Correct row {one.row.number} of the table."
            if is_missing(cell):
                reason = "its 'file' is missing in the table. Fill it in, or remove the row."
            elif files:
                reason = f"its file '{cell}' may be {some(files)}. Write the whole path in the table."
            assignment.fileless.append((one, reason))
            continue
        for file in files:
            owner = assignment.owners.setdefault(file, one)
            if owner.subject != one.subject:
                raise InputError(
                    f"{table.name}, row {one.row.number}: gives {file} to {one.subject}, but row "
                    f"{owner.row.number} gives it to {owner.subject}. Correct one of them."
                )
            if owner.reason:
                assignment.owners[file] = one
    if data.task or data.session or data.run:
        chosen = set(bids.choose(bids.recordings(stems), data, folder.root))
        named.update(file for file in stems if file not in chosen)
        listed = {one.subject: one for one in assignment.owners.values()}
        assignment.owners = {file: one for file, one in assignment.owners.items() if file in chosen}
        left = {one.subject for one in assignment.owners.values()}
        assignment.fileless += [(one, _NOT_CHOSEN) for subject, one in listed.items() if subject not in left]
    reason = "no row of the table names it in the column 'file'. Add a row to use it."
    assignment.strays = {file: reason for file in stems if file not in named}
    return assignment


def by_id(folder: Folder, table: Table, rows: tuple[Participant, ...], stems: dict[str, str], data: Data) -> Assignment:
    by_subject = defaultdict(list)
    for one in rows:
        by_subject[one.subject].append(one)
    assignment = Assignment()
    no_row = "no id in the table matches its name. Add a row, or a column 'file', to use it."
    no_file = "no recording has this id in its name. Add the file, or a column 'file', or remove the row."
    if in_bids := bids.recordings(stems):
        chosen = bids.choose(in_bids, data, folder.root)
        labels, misplaced = bids.subject_labels(chosen)
        matches = match_labels(labels, by_subject)
        matches = Matches(matches.owners, matches.doubts | misplaced)
        outside = "it lies outside the BIDS layout. Name every file in a column 'file' to use it."
        assignment.strays = dict.fromkeys(stems.keys() - set(in_bids), outside)
        no_file = _NOT_CHOSEN
    else:
        chosen, matches = list(stems), match_paths(stems, by_subject)
    assignment.doubts = matches.doubts
    assignment.strays |= {file: no_row for file in chosen if file not in matches.owners and file not in matches.doubts}

    files = defaultdict(list)
    for file, subject in matches.owners.items():
        files[subject].append(file)
    several = {}
    for subject, own_rows in by_subject.items():
        kept = [one for one in own_rows if one.kept]
        if not kept:
            continue
        if len(files[subject]) > 1:
            several[subject] = files[subject]
            if len(kept) < len(own_rows) and not data.session:
                raise InputError(
                    f"{table.name}, row {kept[0].row.number}: data.where keeps some rows of {subject}, "
                    f"but nothing says which of its recordings ({some(files[subject])}) they describe. "
                    "Add a column 'file'" + (", or set data.session." if in_bids else ".")
                )
        one = next((one for one in kept if one.reason is None), kept[0])
        assignment.owners |= dict.fromkeys(files[subject], one)
        if not files[subject]:
            assignment.fileless.append((one, no_file))
    if several:
        subject, own = next(iter(several.items()))
        assignment.notes.append(
            f"Several recordings were found for {counted(len(several), 'subject')}, such as {subject}: "
            f"{some(own, 3)}. All are used. To choose, "
            + ("set data.session or data.run." if in_bids else "add a column 'file'.")
        )
    return assignment
