"""Reads the table's rows as subjects: their ids, data.where, the target and the covariates."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace

from gadray.cohort.names import subject_key, unpadded_key
from gadray.cohort.tables import missing
from gadray.cohort.tables.cells import is_missing, label_key, read_numbers
from gadray.cohort.tables.covariates import read_covariate
from gadray.cohort.tables.table import Row, Table
from gadray.cohort.tables.targets import read_targets
from gadray.cohort.tables.visits import Labels, matched_columns, row_labels, visit_key, wanted_labels
from gadray.errors import InputError, suggest
from gadray.job.schema import Data, Job
from gadray.job.values import Scalar
from gadray.printing import counted, first_few

Value = float | str | None
Span = tuple[float, float | None]
SPAN_COLUMNS = ("start_s", "stop_s")
_MAX_ID_LENGTH = 200


@dataclass(frozen=True)
class Participant:
    """One row of the table. A subject may have several."""

    subject: str
    row: Row
    kept: bool
    """False if the job leaves the row out. It still claims its files, so that they go to no other subject."""
    target: Value = None
    columns: dict[str, Value] = field(default_factory=dict)
    reason: str | None = None
    labels: Labels = field(default_factory=dict)
    """The row's visit and the like, by which it is matched to recordings."""
    other_visit: bool = False
    """Whether data.where keeps the row, but data.session or the like leaves it out."""
    span_s: Span | None = None
    """The part of the recording that the row describes, from the columns start_s and stop_s."""
    level: str = ""
    """Its cell in within.column."""
    in_norms: bool = False


@dataclass(frozen=True)
class Participants:
    """The table's rows that have an id, the target's classes, and notes on what was assumed."""

    rows: tuple[Participant, ...]
    classes: tuple[str, ...]
    notes: tuple[str, ...]


def named_columns(job: Job) -> dict[str, str]:
    """Return each column that the job names, with the job key that names it."""
    settings = job.evaluation
    by_key: dict[str, list[str | None]] = {
        "target.column": [job.target.column if job.target else None],
        "within.column": [job.within.column if job.within else None],
        "data.where": list(job.data.where),
        "evaluation.group_by": [settings.group_by],
        "evaluation.harmonize": [settings.harmonize],
        "evaluation.adjust_for": list(settings.adjust_for),
        "evaluation.covariates": list(settings.covariates),
        "evaluation.keep_together": [settings.keep_together],
        "evaluation.describe": list(settings.describe),
        "norms.where": list(job.norms.where) if job.norms else [],
        "norms.covariates": list(job.norms.covariates) if job.norms else [],
    }
    named: dict[str, str] = {}
    for key, names in by_key.items():
        named = {name: key for name in names if name} | named
    return named


def read_participants(table: Table, job: Job) -> Participants:
    """Return each row with its subject, target and covariates."""
    notes = list(table.notes)
    ids = table.column(job.data.id_column, "data.id_column")
    positions = {name: table.column(name, key) for name, key in named_columns(job).items()}
    entities = matched_columns(table, job.data)
    at_level = positions[job.within.column] if job.within and job.within.column else None
    if at_level is not None and at_level not in entities.values():
        entities["condition"] = at_level
    coded = [at for at in (*positions.values(), *map(table.find, SPAN_COLUMNS)) if at is not None]
    table = missing.blank_codes(
        table, [at for at in coded if at not in (ids, *entities.values())], job.data.missing, notes
    )
    subjects = subject_ids(table, job.data.id_column, notes)
    subjects = _with_constants(table, subjects, positions, [ids, *entities.values()], job, notes)
    table = replace(table, rows=tuple(subjects))

    labels = {row: row_labels(row, entities) for row in subjects}
    wanted = _meeting_where(table, list(subjects), job.data.where, "data.where", job, notes)
    reference = set(_meeting_where(table, list(subjects), job.norms.where, "norms.where", job, []) if job.norms else ())
    rows = of_chosen_visits(wanted, labels, job.data)
    targets = read_targets(table, rows, job)
    columns = {name: read_covariate(table, rows, positions[name], name, job, notes) for name in job.table_columns}
    spans = _spans(table, rows)

    participants = {row: Participant(subject, row, False, labels=labels[row]) for row, subject in subjects.items()}
    participants |= {row: replace(participants[row], other_visit=True) for row in wanted}
    scored = {
        subjects[row] for row in subjects if job.target and not is_missing(row.cell(positions[job.target.column]))
    }
    for index, (row, target) in enumerate(zip(rows, targets.values, strict=True)):
        own = {name: values[index] for name, values in columns.items()}
        reason = _lacking(job, target, own, "session" in labels[row] and subjects[row] in scored)
        level = "" if at_level is None or is_missing(row.cell(at_level)) else row.cell(at_level)
        participants[row] = Participant(
            subjects[row], row, True, target, own, reason, labels[row], False, spans[index], level, row in reference
        )
    return Participants(tuple(participants.values()), targets.classes, (*notes, *targets.notes))


def _lacking(job: Job, target: Value, columns: dict[str, Value], at_another_visit: bool) -> str | None:
    """Return why a row cannot be used, or None if it has all that the job needs."""
    if job.target and target is None and not job.within:  # There, another level's row may have it.
        if at_another_visit:
            return (
                f"its '{job.target.column}' is missing in the table at this visit, and another visit's is not used. "
                "Fill it in, or choose visits with data.session."
            )
        return f"its '{job.target.column}' is missing in the table. Fill it in to use the subject."
    if (group_by := job.evaluation.group_by) and columns[group_by] is None:
        return f"its '{group_by}' is missing in the table. Fill it in to use the subject."
    return None


def subject_ids(table: Table, id_column: str, notes: list[str]) -> dict[Row, str]:
    """Return the subject of each row that has an id, in the table's first spelling of that id."""
    column = table.column(id_column, "data.id_column")
    ids = {row: row.cell(column) for row in table.rows if row.cell(column).casefold() not in ("", "n/a")}
    if not ids:
        raise InputError(f"{table.name}: has no row with a {id_column}. Add a row for each subject.")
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


def _with_constants(
    table: Table, subjects: dict[Row, str], positions: dict[str, int], keys: list[int], job: Job, notes: list[str]
) -> dict[Row, str]:
    """Return the rows with each constant, such as age, copied to the subject's rows that lack it.

    A column that is filled at one visit only looks constant whatever it holds. That is good enough for a covariate,
    but the target and the columns of data.where must also be named like a constant.
    """
    target = positions[job.target.column] if job.target else None
    decisive = {target, *(positions[name] for name in job.data.where)}
    for column in dict.fromkeys(positions.values()):
        by_name = missing.names_a_constant(table.header[column])
        if column in keys or (column in decisive and not by_name) or (column == target and job.per_recording):
            continue
        if filled := missing.fill_constant(table, subjects, column, partly=by_name and column not in decisive):
            notes.append(missing.filled_note(table.header[column], [subjects[row] for row in filled]))
            subjects = {filled.get(row, row): subject for row, subject in subjects.items()}
    return subjects


def of_chosen_visits(rows: list[Row], labels: dict[Row, Labels], data: Data) -> list[Row]:
    """Return the rows of the job's sessions, runs and the like. A column that names none of them does not choose."""
    for entity, values in wanted_labels(data).items():
        wanted = set(map(visit_key, values))
        if any(own.get(entity) in wanted for own in labels.values()):
            rows = [row for row in rows if entity not in labels[row] or labels[row][entity] in wanted]
    return rows


def _meeting_where(
    table: Table, rows: list[Row], where: dict[str, list[Scalar]], job_key: str, job: Job, notes: list[str]
) -> list[Row]:
    """Return the rows that meet every condition of data.where or norms.where."""
    kept = rows
    for name, values in where.items():
        column = table.column(name, job_key)
        key = subject_key if column == table.find(job.data.id_column) else label_key
        present = {key(row.cell(column)): row.cell(column) for row in rows}
        wanted = {key(table.label(column, str(value))): str(value) for value in values}
        # A misspelt class would otherwise drop out of the study unseen.
        if absent := [value for value_key, value in wanted.items() if value_key not in present]:
            raise InputError(
                f"{table.name}: {job_key} asks for '{absent[0]}' in column '{name}', but no row has it. "
                f"{suggest(absent[0], list(filter(None, present.values()))[:30])}"
            )
        blank = [row for row in kept if is_missing(row.cell(column)) and key(row.cell(column)) not in wanted]
        if blank:
            numbers = first_few(row.number for row in blank)
            notes.append(f"data.where leaves out {counted(len(blank), 'row')} with no '{name}' ({numbers}).")
        kept = [row for row in kept if key(row.cell(column)) in wanted]
    if not kept:
        raise InputError(f"{table.name}: no row meets every condition of {job_key}. Remove a condition.")
    if where:
        notes.append(f"data.where keeps {len(kept):,} of {counted(len(rows), 'row')}.")
    return kept


def _spans(table: Table, rows: list[Row]) -> list[Span | None]:
    """Return each row's start_s and stop_s. An empty start is the file's start, and an empty stop its end."""
    columns = [table.find(name) for name in SPAN_COLUMNS]
    starts, stops = ([None] * len(rows) if at is None else read_numbers(table, rows, at) for at in columns)
    spans: list[Span | None] = []
    for row, start, stop in zip(rows, starts, stops, strict=True):
        if (start or 0) < 0 or (stop is not None and stop <= (start or 0)):
            raise InputError(
                f"{table.place(row, max(at or 0 for at in columns))}: start_s and stop_s are seconds from the start "
                "of the recording, with start_s first. Correct them."
            )
        spans.append(None if start is None and stop is None else (start or 0.0, stop))
    return spans
