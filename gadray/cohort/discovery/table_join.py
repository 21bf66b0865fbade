"""Joins participants.tsv, sessions.tsv and phenotype/ by subject and session, into one table with a row per visit."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.assignment import file_column
from gadray.cohort.discovery.folder import Folder, path_key
from gadray.cohort.discovery.matching import match_labels
from gadray.cohort.discovery.table_file import DEFAULT_TABLE, default_tables, open_file
from gadray.cohort.names import caseless, subject_key
from gadray.cohort.tables.cells import is_missing
from gadray.cohort.tables.missing import names_a_constant
from gadray.cohort.tables.participants import SPAN_COLUMNS, named_columns, subject_ids
from gadray.cohort.tables.table import Row, Table
from gadray.cohort.tables.visits import (
    ENTITY_COLUMNS,
    Labels,
    agree,
    compares_tasks,
    entity_columns,
    row_labels,
    visit_key,
)
from gadray.errors import InputError, suggest
from gadray.job.schema import Data, Job
from gadray.printing import first_few

_BIDS_ID = "participant_id"
_SESSIONS = "sessions"
_NOT_JOINED = "This table was not joined"
_OWN_SESSIONS = re.compile(r"(?:.*/)?(sub-[^/_]+)_sessions\.tsv", re.I)
_PHENOTYPE = re.compile(r"phenotype/([^/]+)\.(?:tsv|csv)", re.I)


@dataclass(frozen=True, eq=False)
class OtherTable:
    """A table beside the job's own."""

    short_name: str
    """participants, sessions, or the stem of a file in phenotype/. `hama.total` names the column total of hama."""
    table: Table
    id_column: str

    @cached_property
    def entities(self) -> dict[str, int]:
        return _bids_entities(self.table, self.id_column)

    def find(self, name: str) -> int | None:
        prefix, _, title = name.partition(".")
        column = self.table.find(name)
        return self.table.find(title) if column is None and caseless(prefix) == caseless(self.short_name) else column


_Rows = dict[str, list[tuple[Labels, Row]]]
"""Each subject's rows of one table, with their labels."""


def other_tables(folder: Folder, main: Table, data: Data, notes: list[str]) -> list[OtherTable]:
    """Return the folder's other tables. One that cannot be read is passed over, with a note."""
    files = dict.fromkeys(default_tables(folder)[:1], "participants")
    files |= {file: _SESSIONS for file in folder.files if caseless(file) == "sessions.tsv"}
    files |= {file: match[1] for file in folder.files if (match := _PHENOTYPE.fullmatch(file))}
    found = [
        OtherTable(short_name, *opened)
        for file, short_name in files.items()
        if path_key(folder.locate(file)) != path_key(main.name)
        and (opened := _open(folder, file, data, [_BIDS_ID, data.id_column], notes))
    ]
    own_sessions = [
        (match[1], opened[0])
        for file in folder.files
        if (match := _OWN_SESSIONS.fullmatch(file)) and (opened := _open(folder, file, data, ["session_id"], notes))
    ]
    return [*found, OtherTable(_SESSIONS, _stacked(folder, own_sessions), _BIDS_ID)] if own_sessions else found


def join_tables(
    folder: Folder, main: Table, others: Sequence[OtherTable], recordings: Collection[str], job: Job
) -> Table:
    """Return the job's table with the columns that it needs from the others, and a row for each recorded visit."""
    notes = list(main.notes)
    in_bids = bids.recordings(recordings)
    origins, from_names = _origins(main, others, in_bids, job, notes)
    joined = list(dict.fromkeys(other for other, _ in origins.values()))
    entities = _bids_entities(main, job.data.id_column)
    if not (entities or joined or from_names):
        return replace(main, notes=tuple(notes))

    subjects = subject_ids(main, job.data.id_column, notes)
    own = _by_subject(subjects, entities)
    other_rows = [_by_subject(subjects_of(other, own), other.entities) for other in joined]
    spellings = _spellings([(main, entities), *((other.table, other.entities) for other in joined)])
    recorded = _recorded(folder, main, in_bids, own, spellings, set(from_names.values()), job)

    # The joined table gains a column for each entity and each named column that the job's own table lacks.
    added = [ENTITY_COLUMNS[entity][0] for entity in spellings if entity not in (*entities, *from_names.values())]
    titles = [*main.header, *(name for name in (*added, *from_names, *origins) if main.find(name) is None)]
    table = replace(main, header=tuple(titles), rows=())
    label_columns = [*entities.items(), *((entity, table.column(name, name)) for name, entity in from_names.items())]
    label_columns += [(e, table.column(ENTITY_COLUMNS[e][0], e)) for e in spellings if ENTITY_COLUMNS[e][0] in added]
    ids, named_files = main.column(job.data.id_column, "data.id_column"), file_column(main)

    # A subject gets a row for each visit that a table or a recording has. A column `file` fixes the rows instead.
    rows = []
    for subject, own_rows in own.items():
        if named_files is None:
            visits = [labels for each in (own, *other_rows) for labels, _ in each[subject]] + recorded[subject]
            bases = [(labels, row) for labels in _fullest(visits) for row in _rows_at(main, own_rows, labels)]
        else:
            bases = [(_file_labels(row.cell(named_files), spellings) | labels, row) for labels, row in own_rows]
        for labels, base in bases:
            row = (base or Row(own_rows[0][1].number, ())).with_cell(ids, subject)
            for entity, column in label_columns:
                if entity in labels and is_missing(row.cell(column)):
                    row = row.with_cell(column, spellings[entity].get(labels[entity], " ".join(labels[entity])))
            at_visit = [_rows_at(o.table, each[subject], labels) for o, each in zip(joined, other_rows, strict=True)]
            for found in itertools.product(*at_visit):
                rows.append(_with_columns(table, row, origins, dict(zip(joined, found, strict=True)), job))
    codes = {name: o.table.codes.get(o.table.header[column], {}) for name, (o, column) in origins.items()}
    return replace(table, rows=tuple(rows), notes=tuple(dict.fromkeys(notes)), codes={**main.codes, **codes})


def _open(folder: Folder, file: str, data: Data, id_columns: list[str], notes: list[str]) -> tuple[Table, str] | None:
    errors = []
    for id_column in dict.fromkeys(id_columns):
        try:
            return open_file(folder, file, data.model_copy(update={"id_column": id_column})), id_column
        except InputError as error:
            errors.append(error)
    if not any(note.startswith(_NOT_JOINED) for note in notes):
        notes.append(f"{_NOT_JOINED}: {errors[0]}")
    return None


def _stacked(folder: Folder, tables: Sequence[tuple[str, Table]]) -> Table:
    """Return the subjects' own sessions.tsv files as one table."""
    titles = list({caseless(title): title for _, table in tables for title in table.header if title}.values())
    header = (_BIDS_ID, *(title for title in titles if caseless(title) != _BIDS_ID))
    rows = []
    for subject, table in tables:
        columns = [table.find(title) for title in header[1:]]
        for row in table.rows:
            cells = (subject, *("" if column is None else row.cell(column) for column in columns))
            rows.append(Row(row.number, cells, dict.fromkeys(range(len(header)), table.place(row, 0))))
    return Table(folder.locate("sub-*/sub-*_sessions.tsv"), header, tuple(rows))


def _bids_entities(table: Table, id_column: str) -> dict[str, int]:
    return {entity: column for entity, column in entity_columns(table, id_column).items() if entity in bids.JOB_KEYS}


def _origins(
    main: Table, others: Sequence[OtherTable], in_bids: Sequence[str], job: Job, notes: list[str]
) -> tuple[dict[str, tuple[OtherTable, int]], dict[str, str]]:
    """Return the columns that come from another table, and those, such as session, that come from file names."""
    origins, from_names = {}, {}
    per_subject = job.data.table == DEFAULT_TABLE and "session" not in _bids_entities(main, job.data.id_column)
    for name, key in (dict.fromkeys((*SPAN_COLUMNS, "simulated"), "") | named_columns(job)).items():
        having = [(other, column) for other in others if (column := other.find(name)) is not None]
        standard = [(other, column) for other, column in having if other.short_name in (_SESSIONS, "participants")]
        by_visit = [(other, column) for other, column in having if "session" in other.entities]
        entity = next((e for e in bids.JOB_KEYS if caseless(name) in ENTITY_COLUMNS[e]), None)
        if main.find(name) is not None:
            # A value for each visit is more exact than the one in participants.tsv.
            changes = key == "target.column" and not names_a_constant(name)
            having = [found for found in by_visit if per_subject and (changes or found in standard)]
        elif entity and any(entity in bids.entities(file) for file in in_bids):
            from_names[name] = entity
            continue
        elif not key:
            having = standard
        elif not having:
            titles = dict.fromkeys(title for table in (main, *(o.table for o in others)) for title in table.header)
            unread = "".join(f" {note}" for note in notes if note.startswith(_NOT_JOINED))
            raise InputError(
                f"{main.name}: has no column '{name}' ({key}). {suggest(name, filter(None, titles))}{unread}"
            )
        if len(having) > 1:
            having = [found for found in having if found in standard and (found in by_visit or not by_visit)] or having
        if len(having) > 1 and key and not (entity or (names_a_constant(name) and key != "target.column")):
            raise InputError(
                f"{first_few(other.table.name for other, _ in having)}: each has a column '{name}' ({key}). "
                f"Name the one to use, such as {having[0][0].short_name}.{name}."
            )
        if having:
            origins[name] = having[0]
            notes += [
                *having[0][0].table.notes,
                *([f"'{name}' is read from {having[0][0].table.name}."] if key else []),
            ]
    return origins, from_names


def subjects_of(other: OtherTable, subjects: Iterable[str]) -> dict[Row, str]:
    """Return the subject of each of another table's rows, as the job's table spells it."""
    ids = subject_ids(other.table, other.id_column, []) if other.table.rows else {}
    owners = match_labels({name: subject_key(name) for name in ids.values()}, subjects).owners
    return {row: owners[name] for row, name in ids.items() if name in owners}


def _by_subject(subjects: Mapping[Row, str], entities: Mapping[str, int]) -> _Rows:
    rows: _Rows = defaultdict(list)
    for row, subject in subjects.items():
        rows[subject].append((row_labels(row, entities), row))
    return rows


def _spellings(tables: Iterable[tuple[Table, Mapping[str, int]]]) -> dict[str, dict[tuple[str, ...], str]]:
    """Return the first spelling of each label, for each entity that some table has."""
    spellings: dict[str, dict[tuple[str, ...], str]] = {}
    for table, entities in tables:
        for entity, column in entities.items():
            for cell in itertools.filterfalse(is_missing, (row.cell(column) for row in table.rows)):
                spellings.setdefault(entity, {}).setdefault(visit_key(cell), cell)
    return spellings


def _recorded(
    folder: Folder,
    main: Table,
    in_bids: Sequence[str],
    subjects: Iterable[str],
    spellings: dict[str, dict[tuple[str, ...], str]],
    named: set[str],
    job: Job,
) -> dict[str, list[Labels]]:
    """Return the labels of each subject's chosen BIDS recordings, and add their spellings to `spellings`.

    An entity counts if the job names it as a column, or if a table and a file share one of its labels.
    A column session_id that holds labels such as ses-pre is meant as in BIDS, and always counts.
    """
    recorded: dict[str, list[Labels]] = defaultdict(list)
    found = {file: bids.entities(file) for file in in_bids}
    used = named | {e for own in found.values() for e in own if visit_key(own[e]) in spellings.get(e, {})}
    used |= {"session" for label in spellings.get("session", {}).values() if caseless(label).startswith("ses-")}
    for own in found.values():
        for entity in used & own.keys():
            spellings.setdefault(entity, {}).setdefault(visit_key(own[entity]), own[entity])
    if used and in_bids and file_column(main) is None:
        labels, _ = bids.subject_labels(bids.choose(in_bids, job.data, folder.root, compares_tasks(job)))
        for file, subject in match_labels(labels, subjects).owners.items():
            recorded[subject].append({e: visit_key(label) for e, label in found[file].items() if e in used})
    return recorded


def _file_labels(cell: str, spellings: Mapping[str, Mapping[tuple[str, ...], str]]) -> Labels:
    """Return the known labels among the BIDS entities of a cell of the column `file`."""
    found = bids.entities(cell.replace("\\", "/")) if "sub-" in cell else {}
    return {
        entity: visit_key(label) for entity, label in found.items() if visit_key(label) in spellings.get(entity, {})
    }


def _fullest(visits: Sequence[Labels]) -> list[Labels]:
    """Return each set of labels once, without those that another set contains."""
    distinct = list({frozenset(labels.items()): labels for labels in visits}.values())
    return [labels for labels in distinct if not any(labels.items() < other.items() for other in distinct)]


def _rows_at(table: Table, rows: Sequence[tuple[Labels, Row]], labels: Labels) -> list[Row | None]:
    """Return a subject's rows of one visit, or [None]. A row that names no visit fills their empty cells."""
    agreeing = [(len(own.keys() & labels.keys()), row) for own, row in rows if agree(own, labels)]
    most = max((shared for shared, _ in agreeing), default=0)
    found: list[Row | None] = []
    for row in (row for shared, row in agreeing if shared == most):
        for general in (other for shared, other in agreeing if shared < most):
            for column, cell in enumerate(general.cells):
                if is_missing(row.cell(column)) and not is_missing(cell):
                    row = row.with_cell(column, cell, table.place(general, column))
        found.append(row)
    return found or [None]


def _with_columns(
    table: Table,
    row: Row,
    origins: Mapping[str, tuple[OtherTable, int]],
    found: Mapping[OtherTable, Row | None],
    job: Job,
) -> Row:
    """Return the row with the cells from other tables. A visit without the target never keeps the subject's."""
    for name, (other, column) in origins.items():
        source, at = found[other], table.column(name, name)
        if source is not None and not is_missing(source.cell(column)):
            row = row.with_cell(at, source.cell(column), other.table.place(source, column))
        elif job.target and name == job.target.column and not names_a_constant(name):
            row = row.with_cell(at, "")
    return row
