"""Reads the table's rows as subjects: their ids, data.where, the target and the covariates."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from gadray.cohort.names import counted, first_few, subject_key, unpadded_key
from gadray.cohort.tables.cells import as_number, is_missing, is_text, label_key, read_labels, read_numbers
from gadray.cohort.tables.table import Row, Table
from gadray.cohort.tables.targets import read_targets
from gadray.errors import InputError, suggest
from gadray.job.schema import Job

_Value = float | str | None
_MAX_ID_LENGTH = 200
_MOST_CATEGORIES = 10


@dataclass(frozen=True)
class Participant:
    """One row of the table. A subject may have several."""

    subject: str
    row: Row
    kept: bool
    """False if data.where leaves the row out. It still claims its files, so that they go to no other subject."""
    target: _Value = None
    columns: dict[str, _Value] = field(default_factory=dict)
    reason: str | None = None


@dataclass(frozen=True)
class Participants:
    """The table's rows that have an id, the target's classes, and notes on what was assumed."""

    rows: tuple[Participant, ...]
    classes: tuple[str, ...]
    notes: tuple[str, ...]


def read_participants(table: Table, job: Job) -> Participants:
    """Return each row with its subject, target and covariates."""
    notes = list(table.notes)
    subjects = _subjects(table, job, notes)
    rows = _kept(table, list(subjects), job, notes)
    names = [subjects[row] for row in rows]
    targets = read_targets(table, rows, job)
    if job.target and not job.per_recording:
        _check_one_value(table, rows, names, job.target.column, targets.values)

    columns = {}
    for name in job.evaluation.columns:
        sites = name == job.evaluation.harmonize
        values = (
            read_labels(rows, table.column(name, "evaluation"))
            if sites or name == job.evaluation.group_by
            else _covariate(table, rows, name)
        )
        columns[name] = _first_values(names, values)
        pairs = zip(names, values, strict=True)
        if varying := {subject: None for subject, value in pairs if value not in (None, columns[name].get(subject))}:
            notes.append(f"'{name}' differs between the rows of {first_few(varying)}. The first value is used.")
    if group_by := job.evaluation.group_by:
        groups = read_labels(rows, table.column(group_by, "evaluation.group_by"))
        _check_one_value(table, rows, names, group_by, groups)
        columns[group_by] = _first_values(names, groups)

    participants = {row: Participant(subject, row, kept=False) for row, subject in subjects.items()}
    for row, subject, target in zip(rows, names, targets.values, strict=True):
        own = {name: by_subject.get(subject) for name, by_subject in columns.items()}
        lacks = group_by if group_by and own[group_by] is None else None
        lacks = job.target.column if job.target and target is None else lacks
        reason = f"its '{lacks}' is missing in the table. Fill it in to use the subject." if lacks else None
        participants[row] = Participant(subject, row, True, target, own, reason)
    return Participants(tuple(participants.values()), targets.classes, (*notes, *targets.notes))


def _subjects(table: Table, job: Job, notes: list[str]) -> dict[Row, str]:
    """Return the subject of each row that has an id, in the table's first spelling of that id."""
    column = table.column(job.data.id_column, "data.id_column")
    ids = {row: row.cell(column) for row in table.rows if row.cell(column).casefold() not in ("", "n/a")}
    if not ids:
        raise InputError(f"{table.name}: has no row with a {job.data.id_column}. Add a row for each subject.")
    if nameless := [row.number for row in table.rows if row not in ids]:
        notes.append(f"{table.name}: left out {counted(len(nameless), 'row')} without an id ({first_few(nameless)}).")
    if all(re.fullmatch(r"[0-9]+\.0", name) for name in ids.values()):  # Whole numbers, saved by pandas.
        ids = {row: name.removesuffix(".0") for row, name in ids.items()}

    spellings: dict[str, dict[str, None]] = defaultdict(dict)
    for row, name in ids.items():
        if len(name) > _MAX_ID_LENGTH or re.search(r"[\x00-\x1f\x7f-\x9f]", name):
            raise InputError(
                f"{table.name}, row {row.number}: the id has control characters, or over {_MAX_ID_LENGTH} "
                "characters. Type it again."
            )
        spellings[subject_key(name)][name] = None
    subjects = {key: next(iter(names)) for key, names in spellings.items()}
    if merged := [" = ".join(names) for names in spellings.values() if len(names) > 1]:
        notes.append(f"Ids that differ only in case or in 'sub-' are one subject: {first_few(merged)}.")
    alike = defaultdict(list)
    for subject in subjects.values():
        alike[unpadded_key(subject)].append(subject)
    if apart := [" and ".join(names[:3]) for names in alike.values() if len(names) > 1]:
        notes.append(f"These are taken as different people: {first_few(apart)}. If they are one, give them one id.")
    return {row: subjects[subject_key(name)] for row, name in ids.items()}


def _kept(table: Table, rows: list[Row], job: Job, notes: list[str]) -> list[Row]:
    """Return the rows that meet every condition of data.where."""
    kept = rows
    for name, values in job.data.where.items():
        column = table.column(name, "data.where")
        key = subject_key if column == table.find(job.data.id_column) else label_key
        present = {key(row.cell(column)): row.cell(column) for row in rows}
        wanted = {key(str(value)): str(value) for value in values}
        # A misspelt class would otherwise drop out of the study unseen.
        if absent := [value for value_key, value in wanted.items() if value_key not in present]:
            raise InputError(
                f"{table.name}: data.where asks for '{absent[0]}' in column '{name}', but no row has it. "
                f"{suggest(absent[0], list(filter(None, present.values()))[:30])}"
            )
        blank = [row for row in kept if is_missing(row.cell(column)) and key(row.cell(column)) not in wanted]
        if blank:
            numbers = first_few(row.number for row in blank)
            notes.append(f"data.where leaves out {counted(len(blank), 'row')} with no '{name}' ({numbers}).")
        kept = [row for row in kept if key(row.cell(column)) in wanted]
    if not kept:
        raise InputError(f"{table.name}: no row meets every condition of data.where. Remove a condition.")
    if job.data.where:
        notes.append(f"data.where keeps {len(kept):,} of {counted(len(rows), 'row')}.")
    return kept


def _covariate(table: Table, rows: list[Row], name: str) -> Sequence[_Value]:
    """Return a covariate as numbers or categories. A stray word among many numbers is an error."""
    column = table.column(name, "evaluation.covariates")
    cells = {row.cell(column) for row in rows}
    numbers, texts = {as_number(cell) for cell in cells} - {None}, set(filter(is_text, cells))
    if numbers and (not texts or len(numbers) > max(_MOST_CATEGORIES, len(texts))):
        return read_numbers(table, rows, column)
    return read_labels(rows, column)


def _first_values(subjects: list[str], values: Sequence[_Value]) -> dict[str, _Value]:
    """Return each subject's first value that is not missing."""
    pairs = reversed(list(zip(subjects, values, strict=True)))
    return {subject: value for subject, value in pairs if value is not None}


def _check_one_value(table: Table, rows: list[Row], subjects: list[str], name: str, values: Sequence[_Value]) -> None:
    """Raise InputError if two rows of one subject differ in this column."""
    column = table.column(name, name)
    first: dict[str, tuple[Row, _Value]] = {}
    for row, subject, value in zip(rows, subjects, values, strict=True):
        if value is None:
            continue
        earlier, known = first.setdefault(subject, (row, value))
        if known != value:
            raise InputError(
                f"{table.name}, row {row.number}: {subject} has '{row.cell(column)}' in column '{name}', "
                f"but '{earlier.cell(column)}' in row {earlier.number}. A subject has one value: correct it, "
                "give different people different ids, or keep one visit with data.where."
            )
