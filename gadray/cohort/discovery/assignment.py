"""Assigns each file to a row of the table: by the column `file`, or by the id in its path."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.folder import Folder
from gadray.cohort.discovery.matching import Matches, match_labels, match_paths
from gadray.cohort.discovery.visit_matching import describing_rows, recording_labels
from gadray.cohort.names import caseless, tidy
from gadray.cohort.tables.cells import is_missing
from gadray.cohort.tables.missing import names_a_constant
from gadray.cohort.tables.participants import Participant
from gadray.cohort.tables.table import Table
from gadray.cohort.tables.visits import compares_tasks, wanted_labels
from gadray.errors import InputError
from gadray.io.formats import needs_export
from gadray.job.locations import is_url
from gadray.job.schema import Job
from gadray.printing import counted, first_few

_NOT_CHOSEN = "the BIDS folder has no recording of it in the chosen task, session, acq and run."
_NO_FILE = "no recording has this id in its name. Add the file, or a column 'file', or remove the row."
_NO_VISIT = "it has no recording at the chosen visit."
NO_ROW = "no id in the table matches its name. Add a row, or a column 'file', to use it."
_UNREAD = re.compile(r"\.(zip|rar|7z|tar|tgz|(tar|edf|bdf|set|mat)\.(gz|bz2|xz)|part|partial|crdownload)$", re.I)
_NO_ROW_FOR_VISIT = "the table has no row for the visit or condition in its name. Add one, or a column 'file'."


@dataclass
class Assignment:
    """The table rows of each file, and the rows and files that could not be matched."""

    rows: dict[str, list[Participant]] = field(default_factory=dict)
    """The rows that describe each file. They are of one subject, and the job keeps them all."""
    fileless: list[tuple[Participant, str]] = field(default_factory=list)
    """Rows without a file, with the reason."""
    doubts: dict[str, str] = field(default_factory=dict)
    """Files whose subject is ambiguous, with the reason."""
    strays: dict[str, str] = field(default_factory=dict)
    """Files without a row, with the reason."""
    notes: list[str] = field(default_factory=list)


def file_column(table: Table) -> int | None:
    """Return the position of the column `file`, or None if there is none or it is empty."""
    column = table.find("file")
    return None if column is None or all(is_missing(row.cell(column)) for row in table.rows) else column


def by_file_column(
    folder: Folder, table: Table, column: int, rows: Sequence[Participant], stems: dict[str, str], job: Job
) -> Assignment:
    """Assign the files that the column `file` names. `stems` maps each recording to its path without extension."""
    assignment, index = Assignment(), FileIndex(folder, stems)
    named = set()
    for one in rows:
        cell = one.row.cell(column)
        files, all_meant = ([], False) if is_missing(cell) else index.find(cell)
        files = [cell] if job.data.pattern and cell in files else files
        named.update(files)
        if not one.kept:
            continue
        if not files or (len(files) > 1 and not all_meant):
            reason = f"its file '{cell}' is not in the folder. Correct row {one.row.number} of the table."
            if is_missing(cell) and job.data.pattern:
                reason = "no recording of it fits data.pattern. Add the file, or remove the row."
            elif is_missing(cell):
                reason = "its 'file' is missing in the table. Fill it in, or remove the row."
            elif len(files) > len(set(map(tidy, files))):
                reason = f"its file '{cell}' may be {first_few(map(repr, files))}, which differ in spaces. Rename one."
            elif files:
                reason = f"its file '{cell}' may be {first_few(files)}. Write the whole path in the table."
            assignment.fileless.append((one, reason))
            continue
        for file in files:
            assignment.rows.setdefault(file, []).append(one)
            if (first := assignment.rows[file][0]).subject != one.subject:
                raise InputError(
                    f"{table.name}, row {one.row.number}: gives {file} to {one.subject}, but row "
                    f"{first.row.number} gives it to {first.subject}. Correct one of them."
                )
    if wanted_labels(job.data) and (in_bids := bids.recordings(stems)):
        chosen = set(bids.choose(in_bids, job.data, folder.root, compares_tasks(job)))
        named.update(file for file in stems if file not in chosen)
        assignment.rows = {file: own for file, own in assignment.rows.items() if file in chosen}
    # A row of another visit that has no recording, such as a screening, is not a lost recording.
    recorded = {own[0].subject for own in assignment.rows.values()}
    assignment.fileless = [
        (one, reason)
        for one, reason in assignment.fileless
        if not ("session" in one.labels and is_missing(one.row.cell(column)) and one.subject in recorded)
    ]
    _add_fileless(assignment, rows, _NOT_CHOSEN if bids.recordings(stems) else _NO_VISIT)
    reason = "no row of the table names it in the column 'file'. Add a row to use it."
    assignment.strays = {file: reason for file in stems if file not in named}
    assignment.notes += _several_recordings_notes(assignment, False, job) if job.data.pattern else []
    return assignment


def by_id(folder: Folder, table: Table, rows: Sequence[Participant], stems: dict[str, str], job: Job) -> Assignment:
    """Assign each file to the subject whose id is in its path, and to that subject's rows of the same visit."""
    by_subject = defaultdict(list)
    for one in rows:
        by_subject[one.subject].append(one)
    assignment, stems = Assignment(), _without_originals(stems, by_subject)
    if in_bids := bids.recordings(stems):
        chosen = bids.choose(in_bids, job.data, folder.root, compares_tasks(job))
        subject_labels, misplaced = bids.subject_labels(chosen)
        matches = match_labels(subject_labels, by_subject)
        matches = Matches(matches.owners, matches.doubts | misplaced)
        outside = "it lies outside the BIDS layout. Name every file in a column 'file' to use it."
        assignment.strays = dict.fromkeys(stems.keys() - set(in_bids), outside)
    else:
        chosen, matches = list(stems), match_paths(stems, by_subject)
    assignment.doubts = matches.doubts
    assignment.strays |= {file: NO_ROW for file in chosen if file not in matches.owners and file not in matches.doubts}

    labels = recording_labels(matches.owners, stems, rows, bool(in_bids))
    files = defaultdict(list)
    for file, subject in matches.owners.items():
        files[subject].append(file)
    for subject, own_files in files.items():
        for file in own_files:
            described = describing_rows(labels[file], by_subject[subject])
            kept = [one for one in described if one.kept] if described else _stand_in(by_subject[subject], job)
            alike = [other for other in own_files if labels[other] == labels[file]]
            _check_unambiguous(table, described, alike, bool(in_bids), job)
            if kept:
                assignment.rows[file] = kept
    _add_fileless(assignment, [one for one in rows if one.subject in files], _NO_VISIT)
    _add_fileless(assignment, rows, _NOT_CHOSEN if in_bids else _NO_FILE)
    assignment.fileless = _with_unread_files(folder, assignment.fileless, stems, by_subject)
    assignment.notes += _several_recordings_notes(assignment, bool(in_bids), job)
    return assignment


def _without_originals(stems: dict[str, str], subjects: Iterable[str]) -> dict[str, str]:
    """Return the files without those in a format that must be exported, unless they are all that a subject has."""
    if not any(map(needs_export, stems)):
        return stems
    owners = match_paths(stems, subjects).owners
    served = {None, *(subject for file, subject in owners.items() if not needs_export(file))}
    return {file: stem for file, stem in stems.items() if not (needs_export(file) and owners.get(file) in served)}


def _with_unread_files(
    folder: Folder, fileless: list[tuple[Participant, str]], recordings: Collection[str], subjects: Iterable[str]
) -> list[tuple[Participant, str]]:
    """Return the rows without a recording, and say so if the subject has a packed or half downloaded file instead."""
    unread = {file: found for file in folder.files if file not in recordings and (found := _UNREAD.search(file))}
    owners = match_paths({file: file[: found.start()] for file, found in unread.items()}, subjects).owners
    endings = {subject: unread[file][0].lower() for file, subject in owners.items()}
    return [
        (one, f"its file ends in {endings[one.subject]}. Unpack it, or finish its download.")
        if one.subject in endings and reason in (_NO_FILE, _NOT_CHOSEN)
        else (one, reason)
        for one, reason in fileless
    ]


def _stand_in(rows: Sequence[Participant], job: Job) -> list[Participant]:
    """Return what describes a file whose visit has no row: the subject's constants, but no other target."""
    kept = [one for one in rows if one.kept][:1]
    if any(one.labels and not one.kept for one in rows) or job.data.session:
        return []  # The job chooses among visits, and this is not one of them.
    if job.target is None or (names_a_constant(job.target.column) and not job.per_recording):
        return kept
    return [replace(one, target=None, span_s=None, reason=_NO_ROW_FOR_VISIT) for one in kept]


def _check_unambiguous(table: Table, rows: Sequence[Participant], files: list[str], in_bids: bool, job: Job) -> None:
    """Raise InputError if the rows differ in what matters, and nothing says which of them describes which file."""
    kept = [one for one in rows if one.kept]
    by_session = in_bids and bool(job.data.session)
    if len(kept) < len(rows) and kept and len(files) > 1 and not by_session:
        problem = f"{'data.where' if job.data.where else 'data.session'} keeps some rows of {kept[0].subject}"
    elif len({one.span_s for one in kept} - {None}) > 1 and len(files) > 1:
        problem = f"{kept[0].subject} has several rows with start_s and stop_s"
    elif job.target and len({one.target is None for one in kept}) > 1 and _several_visits(kept, files, in_bids, job):
        problem = f"'{job.target.column}' is missing in some rows of {kept[0].subject}"
    else:
        return
    fix = "Add a column 'file'" + (", or a column session_id with the files' sessions." if in_bids else ".")
    raise InputError(
        f"{table.name}, row {kept[0].row.number}: {problem}, but nothing says which of its recordings "
        f"({first_few(files)}) they describe. {fix}"
    )


def _several_visits(rows: Sequence[Participant], files: list[str], in_bids: bool, job: Job) -> bool:
    """Return whether rows and recordings that could not be matched may be of different visits."""
    if len(sessions := {one.labels.get("session") for one in rows}) == 1 and None not in sessions:
        return False
    if in_bids:
        return bool(job.data.session) or "data.session" in bids.choices(files)
    return len(sessions) > 1 and len(files) > 1


def _add_fileless(assignment: Assignment, rows: Iterable[Participant], reason: str) -> None:
    """Report once each subject that the job wants, and that has neither a file nor a reason yet."""
    seen = {own[0].subject for own in assignment.rows.values()} | {one.subject for one, _ in assignment.fileless}
    for one in sorted(rows, key=lambda one: not one.kept):
        if (one.kept or one.other_visit) and one.subject not in seen:
            seen.add(one.subject)
            assignment.fileless.append((one, reason))


def _several_recordings_notes(assignment: Assignment, in_bids: bool, job: Job) -> list[str]:
    files = defaultdict(list)
    for file, own in assignment.rows.items():
        if any(one.reason is None for one in own):
            files[own[0].subject].append(file)
    several = {subject: own for subject, own in files.items() if len(own) > 1}
    if not several or job.per_recording or job.within:
        return []
    choices: dict[str, list[str]] = {}
    for own_files in several.values() if in_bids else ():
        choices = bids.choices(own_files) | choices
    keys = " or ".join(f"{key} ({first_few(labels)})" for key, labels in choices.items())
    subject, own_files = next(iter(several.items()))
    if keys and job.data.session and "data.session" not in choices:
        keys += " as well as data.session"
    fix = f"set {keys}" if keys else "use data.where" if job.data.pattern else "add a column 'file'"
    return [
        f"Several recordings were found for {counted(len(several), 'subject')}, such as {subject}: "
        f"{first_few(own_files, 3)}. All are used. To choose, {fix}."
    ]


class FileIndex:
    """Finds the files that a cell of the column `file` names.

    A cell is tried as an exact path, then in any case, as a folder, and without its extension or leading folders.
    """

    def __init__(self, folder: Folder, stems: Mapping[str, str]) -> None:
        """`stems` maps each recording to its path without the extension."""
        self._folder, self._listed = folder, set(folder.files)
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
        if cell in self._listed and (cell != tidy(cell) or "\\" in cell):  # A path that data.pattern put there.
            return [cell], False
        path = cell if is_url(cell) else posixpath.normpath(cell.replace("\\", "/"))
        path = self._folder.relative(self._folder.locate(path)) or path  # Give each file one name, whatever the route.
        if found := self._exact.get(path) or self._folded.get(caseless(path)):
            return found, False
        if self._folder.holds(path):
            return [path], False
        if found := self._folders.get(caseless(path)):
            return found, True
        if found := self._folder.respelt(path):
            return found, False
        if re.match(r"/|[A-Za-z]:/", path):  # An absolute path from another machine: match its end.
            parts = caseless(path).split("/")
            tails = ("/".join(parts[depth:]) for depth in range(1, len(parts)))
            return next(filter(None, map(self._folded.get, tails)), []), False
        return self._tails.get(caseless(path), []), False
