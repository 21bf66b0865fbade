"""Assigns each file to a row of the table: by the column `file`, or by the id in its path."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.folder import Folder
from gadray.cohort.discovery.matching import Matches, match_labels, match_paths
from gadray.cohort.names import caseless, counted, first_few, tidy
from gadray.cohort.tables.cells import is_missing
from gadray.cohort.tables.participants import Participant
from gadray.cohort.tables.table import Table
from gadray.errors import InputError
from gadray.job.locations import is_url
from gadray.job.schema import Data

_NOT_CHOSEN = "the BIDS folder has no recording of it in the chosen task, session and run."


@dataclass
class Assignment:
    """The table row of each file, and the rows and files that could not be matched."""

    owners: dict[str, Participant] = field(default_factory=dict)
    fileless: list[tuple[Participant, str]] = field(default_factory=list)
    """Rows without a file, with the reason."""
    doubts: dict[str, str] = field(default_factory=dict)
    """Files whose subject is ambiguous, with the reason."""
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
    """Assign the files that the column `file` names. `stems` maps each recording to its path without extension."""
    assignment, index = Assignment(), _FileIndex(folder, stems)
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
                reason = f"its file '{cell}' may be {first_few(files)}. Write the whole path in the table."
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
    """Assign each file to the subject whose id is in its path, or in its BIDS subject label."""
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
                    f"but nothing says which of its recordings ({first_few(files[subject])}) they describe. "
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
            f"{first_few(own, 3)}. All are used. To choose, "
            + ("set data.session or data.run." if in_bids else "add a column 'file'.")
        )
    return assignment


class _FileIndex:
    """Finds the files that a cell of the column `file` names.

    A cell is tried as an exact path, then in any case, as a folder, and without its extension or leading folders.
    """

    def __init__(self, folder: Folder, stems: Mapping[str, str]) -> None:
        """`stems` maps each recording to its path without the extension."""
        self._folder = folder
        self._exact, self._folded, self._tails, self._folders = (defaultdict[str, list[str]](list) for _ in range(4))
        for file in folder.files:
            # Cells were tidied when the table was read, so file names are tidied to match.
            self._exact[tidy(file)].append(file)
            self._folded[caseless(file)].append(file)
        for file, stem in stems.items():
            parts = caseless(file).split("/")
            for depth in range(len(parts)):
                self._tails["/".join(parts[depth:])].append(file)
                if stem != file:
                    self._tails["/".join(caseless(stem).split("/")[depth:])].append(file)
                if depth:
                    self._folders["/".join(parts[:depth])].append(file)

    def find(self, cell: str) -> tuple[list[str], bool]:
        """Return the matching files, and whether the cell names all of them (a folder) or only one."""
        if is_url(cell):
            path = cell.removeprefix(f"{self._folder.root}/")
        else:
            path = posixpath.normpath(cell.replace("\\", "/"))
            location = self._folder.locate(path)
            if location.startswith(f"{self._folder.root}/"):  # Give each file one name, whatever the route.
                path = location.removeprefix(f"{self._folder.root}/")
        if found := self._exact.get(path) or self._folded.get(caseless(path)):
            return found, False
        if self._folder.holds(path):
            return [path], False
        if found := self._folders.get(caseless(path)):
            return found, True
        if re.match(r"/|[A-Za-z]:/", path):  # An absolute path from another machine: match its end.
            parts = caseless(path).split("/")
            tails = ("/".join(parts[depth:]) for depth in range(1, len(parts)))
            return next(filter(None, map(self._folded.get, tails)), []), False
        return self._tails.get(caseless(path), []), False
