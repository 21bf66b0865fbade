"""The columns that tell a subject's rows apart: the visit, and a run, task, acquisition or condition within it."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Mapping

from gadray.cohort.names import caseless, subject_key, unpadded_key
from gadray.cohort.tables.cells import is_missing, label_key
from gadray.cohort.tables.table import Row, Table, title_key
from gadray.errors import InputError
from gadray.job.schema import Data, Job

Labels = dict[str, tuple[str, ...]]
"""For some entities, such as session, the `visit_key` of a row's or a file's label."""


def _numbered(*words: str) -> list[str]:
    """Return column names such as sessid, visit_number and session.no."""
    ends = ("id", "number", "num", "no", "no.", "nr", "#", "label", "name", "code")
    return [f"{word}{gap}{end}" for word in words for end in ends for gap in ("", "_", ".", "-")]


ENTITY_COLUMNS = {
    "session": (
        "session_id", "session", "ses", "visit", "visit_id", "redcap_event_name", "timepoint", "time_point", "wave",
        "sess", "viscode", *_numbered("session", "sess", "ses", "visit", "timepoint", "wave"),
    ),
    "run": ("run_id", "run", *_numbered("run")),
    "task": ("task_id", "task", "taskid", "task_name", "taskname"),
    "acquisition": ("acq_id", "acq", "acquisition"),
    "condition": ("condition", "eyes", "state"),
}  # fmt: skip
"""The column names of each entity, most telling first. All entities but condition are those of BIDS."""
VISIT_WORDS = ("ses", "sess", "session", "visit", "v", "wave")
"""Words that mark the number after them as a visit."""


def visit_key(label: str) -> tuple[str, ...]:
    """Return a key that is equal for ses-01, Visit 1 and 1.0, and for ses-week8 and REDCap's week_8_arm_1."""
    text = re.sub(r"^(ses|run|task|acq)-|_arm_\d+$", "", caseless(label))
    words = unpadded_key(label_key(text))
    return words[1:] if len(words) == 2 and words[0] in VISIT_WORDS and words[1].isdecimal() else words


def entity_columns(table: Table, id_column: str) -> dict[str, int]:
    """Return the column of each entity that the table has.

    Except for the session, a column counts only if it differs within a subject: `condition` is often a diagnosis.
    """
    ids = table.column(id_column, "data.id_column")
    titles = set(map(title_key, table.header))
    columns: dict[str, int] = {}
    for entity, names in ENTITY_COLUMNS.items():
        for name in (name for name in names if name in titles):
            with contextlib.suppress(InputError):  # Two columns of this name, which the job may never use.
                column = table.find(name)
                if column is not None and column != ids and _tells_rows_apart(table, ids, column, entity):
                    columns.setdefault(entity, column)
    return columns


def matched_columns(table: Table, data: Data) -> dict[str, int]:
    """Return the entity columns by which rows are matched to recordings.

    A job that takes one visit's rows with data.where and another's EEG with data.session has matched them itself.
    """
    columns = entity_columns(table, data.id_column)
    for name, values in data.where.items():
        about_visits = data.session and "session" in columns and table.find(name) == columns["session"]
        if about_visits and {visit_key(str(value)) for value in values}.isdisjoint(map(visit_key, data.session or ())):
            del columns["session"]
    return columns


def row_labels(row: Row, columns: Mapping[str, int]) -> Labels:
    """Return the row's label for each entity whose cell is filled in."""
    return {entity: visit_key(row.cell(at)) for entity, at in columns.items() if not is_missing(row.cell(at))}


def agree(first: Labels, second: Labels) -> bool:
    """Return whether two sets of labels are equal in every entity that both have."""
    return all(first[entity] == second[entity] for entity in first.keys() & second.keys())


def wanted_labels(data: Data) -> dict[str, list[str]]:
    """Return the labels that the job selects, for each entity that it restricts."""
    choices = {
        "task": [data.task] if data.task else None,
        "session": data.session,
        "acquisition": data.acq,
        "run": data.run,
    }
    return {entity: labels for entity, labels in choices.items() if labels}


def compares_tasks(job: Job) -> bool:
    """Return whether the job is about the BIDS tasks, so that it needs the recordings of all."""
    named = [job.within.column if job.within else None, job.target.column if job.target and job.per_recording else None]
    return any(title_key(name) in ENTITY_COLUMNS["task"] for name in named if name)


def _tells_rows_apart(table: Table, ids: int, column: int, entity: str) -> bool:
    labels = defaultdict(set)
    for row in table.rows:
        if not is_missing(row.cell(column)):
            labels[subject_key(row.cell(ids))].add(label_key(row.cell(column)))
    return bool(labels) if entity == "session" else any(len(own) > 1 for own in labels.values())
