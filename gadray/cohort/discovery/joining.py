"""Joins the participants table to the recordings. Reads no signal."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.assignment import Assignment, by_file_column, by_id, file_column
from gadray.cohort.discovery.folder import Folder, explain_read_errors, list_folder, path_key
from gadray.cohort.discovery.path_columns import PathTable, path_readings, path_table, subject_column
from gadray.cohort.discovery.pattern_guess import propose_pattern
from gadray.cohort.discovery.sidecars import find_sidecars, stem
from gadray.cohort.discovery.table_file import default_tables, has_table, open_table
from gadray.cohort.discovery.table_join import join_tables, other_tables, subjects_of
from gadray.cohort.discovery.visit_matching import settle
from gadray.cohort.entries import Cohort, Entry
from gadray.cohort.levels import job_for_reading, shared_levels, with_levels
from gadray.cohort.names import caseless, natural_order
from gadray.cohort.progress import with_progress
from gadray.cohort.tables.cells import is_missing
from gadray.cohort.tables.design import condition_notes, family_notes, find_families, pooled_conditions
from gadray.cohort.tables.participants import Participant, Participants, read_participants
from gadray.cohort.tables.table import Row, Table
from gadray.cohort.tables.visits import entity_columns, visit_key, wanted_labels
from gadray.errors import InputError, suggest
from gadray.io.formats import companions, is_recording, needs_export, why_not_fetched
from gadray.io.sources import Source
from gadray.job.schema import Data, Evaluation, Job, Matrix, Simulate
from gadray.printing import first_few

_OTHER_ENDINGS = (".dat", ".raw", ".rec", ".ns3")
"""Formats of recordings whose endings other files have too."""


def find_cohort(job: Job) -> Cohort:
    """Return the job's cohort: every row and recording, each either usable or with the reason why it is not."""
    if job.data.simulate is not None:
        return _simulated_cohort(job, job.data.simulate)
    folder = list_folder(str(job.data.path))
    return join(folder, participants_table(folder, job.data), job)


def participants_table(folder: Folder, data: Data) -> Table | None:
    """Return the job's table, or None if the folder has none and data.pattern names the subjects."""
    if has_table(folder, data):
        return open_table(folder, data)
    if subject_column(data):
        return None
    if data.pattern:
        return open_table(folder, data, " Or put {subject} into data.pattern.")
    if not (files := recording_files(folder, data)) and folder.passed_over:
        _check_found(folder, {}, data)
    proposal = propose_pattern(files)
    fix = f' Or take the columns from the paths, with data.pattern: "{proposal.pattern}".' if proposal else ""
    return open_table(folder, data, fix)


def find_unlabelled(job: Job, optional: Sequence[str] = ()) -> Cohort:
    """Return the recordings in data.path that a model can be applied to, with the columns that it adjusts for.

    The target is not read. If the model needs no column, then neither a table nor a file's row is needed. The
    `optional` columns are read if the table has them all.
    """
    if optional:
        with suppress(InputError):
            return find_unlabelled(
                job.model_copy(update={"evaluation": job.evaluation.model_copy(update={"describe": list(optional)})})
            )
    needs = Evaluation(**job.evaluation.model_dump(include={"adjust_for", "harmonize", "describe"}))
    job, folder = job.model_copy(update={"target": None, "evaluation": needs}), list_folder(str(job.data.path))
    needs_rows = bool(needs.columns or job.data.where or (job.within and job.within.column))
    if needs_rows or job.data.pattern or has_table(folder, job.data):
        return join(folder, participants_table(folder, job.data), job, keep_strays=not needs_rows)
    parts = _recordings(folder, "", job.data)
    _check_found(folder, parts, job.data)
    files = bids.choose(in_bids, job.data, folder.root) if (in_bids := bids.recordings(parts)) else list(parts)
    nobody = Participant("", Row(0, ()), kept=True)
    return Cohort(_in_order(_file_entries(folder, [(file, nobody) for file in files], parts)), notes=folder.notes)


def join(folder: Folder, table: Table | None, job: Job, keep_strays: bool = False) -> Cohort:
    """Return the cohort that a folder's listing and its table describe. `keep_strays` uses files without a row."""
    return with_levels(job, _joined(folder, table, job_for_reading(job), keep_strays), folder.root)


def _joined(folder: Folder, table: Table | None, job: Job, keep_strays: bool) -> Cohort:
    parts = _recordings(folder, table.name if table else "", job.data)
    stems = {file: stem(file) for file in parts}
    from_paths = _path_table(folder, table, parts, job)
    table = from_paths.table
    unread = list(table.notes)
    others = other_tables(folder, table, job.data, unread)
    table = join_tables(folder, replace(table, notes=tuple(unread)), others, parts, job)
    participants = read_participants(table, job)
    if not bids.recordings(parts):
        _check_choices(folder.root, participants, job.data)
    if (column := file_column(table)) is not None:
        assignment = by_file_column(folder, table, column, participants.rows, stems, job)
        assignment.doubts |= from_paths.doubts
        assignment.strays = {
            f: why for f, why in (assignment.strays | from_paths.strays).items() if f not in from_paths.doubts
        }
    else:
        _check_found(folder, parts, job.data)
        assignment = by_id(folder, table, participants.rows, stems, job)
    notes = [*folder.notes, *participants.notes, *assignment.notes]
    settled = settle(table, assignment.rows, job, notes)
    if keep_strays and column is None:
        candidates = set(bids.recordings(parts) or parts)
        unknown = [file for file in (*assignment.strays, *assignment.doubts) if file in candidates]
        settled += [(file, Participant("", Row(0, ()), kept=True)) for file in unknown]
        assignment = Assignment(fileless=assignment.fileless)
    entries = _uniquely_named([*_file_entries(folder, settled, parts), *_unmatched_entries(assignment)])

    used = {one.row: one.subject for _, one in settled if one.subject and one.reason is None}
    beside = [(other.table, subjects_of(other, set(used.values()))) for other in others]
    families, conditions = find_families([(table, used), *beside], job), pooled_conditions(table, used, job)
    notes += [*family_notes(families, job), *condition_notes(conditions)]
    return Cohort(
        _in_order(entries),
        participants.classes,
        _is_simulated(table),
        tuple(dict.fromkeys(notes)),
        families.column if families else None,
        conditions,
        _possible_levels(table, participants, parts, job),
    )


def _possible_levels(
    table: Table, participants: Participants, files: Collection[str], job: Job
) -> dict[str, list[str]]:
    """Return the levels of each column and BIDS entity that tells most people's recordings apart."""
    subjects, found = len({one.subject for one in participants.rows}), {}
    if len(files) < 1.5 * subjects and table.find("start_s") is None:  # Rows of visits without a recording.
        return {}
    owners = bids.subject_labels(bids.recordings(files))[0]
    for entity in ("session", "task", "acquisition"):
        labels = [(owner, own[entity]) for file, owner in owners.items() if entity in (own := bids.entities(file))]
        found[entity] = entity, shared_levels(labels, len(set(owners.values())))
    for entity, at in entity_columns(table, job.data.id_column).items():
        labels = [(one.subject, one.row.cell(at)) for one in participants.rows if not is_missing(one.row.cell(at))]
        if entity != "run" and not found.get(entity, ("", []))[1]:
            found[entity] = table.header[at], shared_levels(labels, subjects)
    return {column: levels for column, levels in found.values() if levels}


def full_table(folder: Folder, table: Table | None, job: Job) -> Table:
    """Return the table with the columns of data.pattern, if the job has one."""
    parts = _recordings(folder, table.name if table else "", job.data) if job.data.pattern else {}
    return _path_table(folder, table, parts, job).table


def _path_table(folder: Folder, table: Table | None, parts: dict[str, tuple[str, ...]], job: Job) -> PathTable:
    if table is not None and not job.data.pattern:
        return PathTable(table)
    _check_found(folder, parts, job.data)
    return path_table(folder, table, parts, job)


def recording_files(folder: Folder, data: Data) -> list[str]:
    """Return the folder's recordings, without their companion files."""
    return list(_recordings(folder, folder.locate(data.table), data))


def _check_found(folder: Folder, parts: dict[str, tuple[str, ...]], data: Data) -> None:
    """Raise InputError if the folder has no recording, with advice that fits what it has instead."""
    if parts:
        return
    as_matrices = data.model_copy(update={"matrix": data.matrix or Matrix()})
    for name in (name for name in folder.passed_over if not name.endswith(")")):
        inner = list_folder(folder.locate(name))
        if files := _recording_names(inner, "", data) or _recording_names(inner, "", as_matrices):
            table = "" if default_tables(inner) else f", and data.table to {'../' * (name.count('/') + 1)}{data.table}"
            raise InputError(
                f"{folder.root}: holds no recording outside the folder {name}, which is passed over because BIDS "
                f"keeps other versions of the recordings there. To use its files, such as {files[0]}, set data.path "
                f"to {inner.root}{table}."
            )
    fix = "Check data.path." + "".join(f" {note}" for note in folder.notes)
    if matrices := _recording_names(folder, folder.locate(data.table), as_matrices):
        fix = f"For bare matrices in .csv, .txt, .mat or .npy files, such as {matrices[0]}, set data.matrix."
    elif archives := [file for file in folder.files if re.search(r"\.(zip|tar|t?gz|bz2|xz|rar|7z)$", file, re.I)]:
        fix = f"Unpack {first_few(archives, 3)}."
    raise InputError(
        f"{folder.root}: holds no recording in a format that gadray knows, such as .edf, .vhdr, .set or .fif. {fix}"
    )


def _check_choices(root: str, participants: Participants, data: Data) -> None:
    """Outside BIDS, data.session and the like can only choose among the labels in a column of the table."""
    for entity, values in wanted_labels(data).items():
        present = {one.labels[entity] for one in participants.rows if entity in one.labels}
        if not present:
            raise InputError(
                f"{root}: {bids.JOB_KEYS[entity]} chooses among BIDS files, such as "
                "sub-01/eeg/sub-01_task-rest_eeg.edf, or by a column such as session_id, and there is neither. "
                "Remove it, and use a column 'file'."
            )
        for value in (value for value in values if visit_key(value) not in present):
            advice = suggest(value, sorted(map(" ".join, present)))
            raise InputError(f"{root}: {bids.JOB_KEYS[entity]} is '{value}', but no row of the table has it. {advice}")


def _is_simulated(table: Table) -> bool:
    """Return whether `gadray simulate` wrote the table, so that results can say that the data is simulated."""
    column = table.find("simulated")
    return column is not None and any(caseless(row.cell(column)) == "yes" for row in table.rows)


def _simulated_cohort(job: Job, spec: Simulate) -> Cohort:
    from gadray.cohort.simulator.subjects import simulated_source, simulated_table

    seed = job.seed if spec.seed is None else spec.seed
    frame = simulated_table(spec, seed)
    rows = tuple(Row(index, tuple(map(str, cells))) for index, cells in enumerate(frame.itertuples(index=False)))
    table = Table("The simulated table", tuple(frame.columns), rows)
    if spec.visits > 1:
        _check_choices(table.name, read_participants(table, job_for_reading(job)), job.data)
    names = list(frame.participant_id + "_" + frame.session_id if spec.visits > 1 else frame.participant_id)
    sources = [simulated_source(spec, seed, row.number) for row in rows]
    return replace(row_by_row(table, job, names, sources), simulated=True)


def row_by_row(table: Table, job: Job, names: Sequence[str], sources: Sequence[Source]) -> Cohort:
    """Return the cohort of a table that has one row for each of these recordings, in their order."""
    return with_levels(job, _row_by_row(table, job_for_reading(job), names, sources), table.name)


def _row_by_row(table: Table, job: Job, names: Sequence[str], sources: Sequence[Source]) -> Cohort:
    participants, position = read_participants(table, job), {row.number: at for at, row in enumerate(table.rows)}
    if nameless := sorted(position.keys() - {one.row.number for one in participants.rows}):
        raise InputError(f"{table.name}, row {nameless[0]}: has no {job.data.id_column}. Give every row its subject.")
    notes = list(participants.notes)
    rows = {names[position[one.row.number]]: [one] for one in participants.rows if one.kept}
    settled = settle(table, rows, job, notes)
    entries = [
        _entry(name, one, replace(sources[position[one.row.number]], span_s=one.span_s), one.reason)
        for name, one in settled
    ]
    used = {one.row: one.subject for _, one in settled if one.reason is None}
    notes += family_notes(find_families([(table, used)], job), job)
    notes += condition_notes(pooled_conditions(table, used, job))
    return Cohort(_in_order(entries), participants.classes, _is_simulated(table), tuple(notes))


def _recordings(folder: Folder, table: str, data: Data) -> dict[str, tuple[str, ...]]:
    """Return each recording with its companion files. A companion, such as a .eeg file, is not a recording."""
    names = with_progress(_recording_names(folder, table, data), "Finding the recordings' files")
    parts = {file: _companions(folder.locate(file)) for file in names}
    taken = {path_key(part) for found in parts.values() for part in found}
    # A BrainVision header that has not been fetched names no companions.
    taken |= {path_key(folder.locate(f"{stem(file)}.eeg")) for file in parts if file.lower().endswith(".vhdr")}
    # A maker's own file often lies beside its export.
    exported = {caseless(stem(file)) for file in parts if not needs_export(file)}
    parts = {
        file: found for file, found in parts.items() if not (needs_export(file) and caseless(stem(file)) in exported)
    }
    return {file: found for file, found in parts.items() if path_key(folder.locate(file)) not in taken}


def _recording_names(folder: Folder, table: str, data: Data) -> list[str]:
    # A pattern that ends in an extension says what the recordings are, as a column `file` does.
    pattern = data.pattern if data.pattern and stem(data.pattern) != data.pattern else None
    return [
        file
        for file in folder.files
        if (is_recording(file.rpartition("/")[2], data) or (pattern and _fits_as_recording(pattern, file)))
        and path_key(folder.locate(file)) != path_key(table)
        and not re.fullmatch(r"sessions\.tsv|phenotype/.*|.*\.z?sav", file, re.I)
    ]


def _fits_as_recording(pattern: str, file: str) -> bool:
    return file.lower().endswith(_OTHER_ENDINGS) and bool(path_readings(pattern, file))


def _companions(location: str) -> tuple[str, ...]:
    with explain_read_errors(location):
        return companions(location)


def _file_entries(
    folder: Folder, settled: list[tuple[str, Participant]], parts: dict[str, tuple[str, ...]]
) -> list[Entry]:
    counts = Counter(file for file, _ in settled)
    sidecars, entries = find_sidecars(folder, counts), []
    for file, one in settled:
        location, name = folder.locate(file), _name(file)
        if one.span_s is not None and counts[file] > 1:
            start_s, stop_s = one.span_s
            name += f" [from {start_s:g} s]" if stop_s is None else f" [{start_s:g}-{stop_s:g} s]"
        if re.search("[\ud800-\udfff]", file):
            entries.append(_entry(name, one, None, "its name is not UTF-8 text. Rename it."))
        else:
            found = parts[file] if file in parts else _companions(location)
            others = tuple(dict.fromkeys((*found, *map(folder.locate, sidecars.get(file, ())))))
            # Each file is looked at here, so that what is not fetched is not taken for missing or damaged.
            reason = next(filter(None, map(why_not_fetched, (location, *others))), None)
            source = None if reason else Source(location, others, span_s=one.span_s)
            entries.append(_entry(name, one, source, reason or one.reason))
    return entries


def _unmatched_entries(assignment: Assignment) -> list[Entry]:
    return [
        *(_entry(one.subject, one, None, reason) for one, reason in assignment.fileless),
        *(Entry(_name(file), "", None, reason=reason) for file, reason in assignment.doubts.items()),
        # A table often lists only some of a folder's recordings, on purpose.
        *(Entry(_name(file), "", None, reason=reason, expected=False) for file, reason in assignment.strays.items()),
    ]


def _uniquely_named(entries: list[Entry]) -> list[Entry]:
    unique: dict[str, Entry] = {}
    for entry in entries:
        name, count = entry.recording, 1
        while name in unique:
            count += 1
            name = f"{entry.recording} ({count})"
        unique[name] = replace(entry, recording=name)
    return list(unique.values())


def _name(file: str) -> str:
    """Return a file's recording name: printable, and in Unicode NFC so that it is the same on macOS."""
    return unicodedata.normalize("NFC", file.encode(errors="surrogateescape").decode(errors="backslashreplace"))


def _entry(recording: str, one: Participant, source: Source | None, reason: str | None) -> Entry:
    return Entry(
        recording, one.subject, source, one.target, one.columns, reason, level=one.level, in_norms=one.in_norms
    )


def _in_order(entries: list[Entry]) -> tuple[Entry, ...]:
    return tuple(sorted(entries, key=lambda entry: (natural_order(entry.subject), natural_order(entry.recording))))
