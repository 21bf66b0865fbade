"""Matches a subject's recordings to its rows by visit, run or condition, and settles each recording's values."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from gadray.cohort.discovery import bids
from gadray.cohort.names import unpadded_key
from gadray.cohort.tables.participants import Participant, Value
from gadray.cohort.tables.table import Table
from gadray.cohort.tables.visits import VISIT_WORDS, Labels, agree, visit_key
from gadray.errors import InputError
from gadray.job.schema import Job
from gadray.printing import first_few

_Words = tuple[str, ...]
_USUAL_VISITS = {("pre",), ("post",), ("baseline",), ("followup",), ("follow", "up"), ("before",), ("after",)}
_UNKNOWN: _Words = ("",)
"""The label of a file that names no visit, when other files of its subject do. No row has it."""


def recording_labels(
    owners: Mapping[str, str], stems: Mapping[str, str], rows: Sequence[Participant], in_bids: bool
) -> dict[str, Labels]:
    """Return each file's labels: its BIDS entities, or else the table's labels that are words of its path.

    An entity counts only if a file and a row share a label, since a column `visit` may also hold dates.
    """
    known = defaultdict(set)
    for one in rows:
        for entity, label in one.labels.items():
            known[entity].add(label)
    labels: dict[str, Labels] = {file: {} for file in owners}
    for entity, values in known.items():
        if in_bids and entity in bids.JOB_KEYS:
            found = {file: visit_key(own[entity]) for file in owners if entity in (own := bids.entities(file))}
        else:
            named = {file: _named_in(stems[file], subject, entity, values) for file, subject in owners.items()}
            naming = {owners[file] for file, label in named.items() if label in values}
            found = {file: label or _UNKNOWN for file, label in named.items() if label or owners[file] in naming}
        if not values.isdisjoint(found.values()):
            for file, label in found.items():
                labels[file][entity] = label
    return labels


def describing_rows(labels: Labels, rows: Sequence[Participant]) -> list[Participant]:
    """Return the rows that agree with a file's labels in the most entities, and differ in none."""
    agreeing = [(len(labels.keys() & one.labels.keys()), one) for one in rows if agree(labels, one.labels)]
    return [one for shared, one in agreeing if shared == max(count for count, _ in agreeing)]


def settle(
    table: Table, rows: Mapping[str, Sequence[Participant]], job: Job, notes: list[str]
) -> list[tuple[str, Participant]]:
    """Return each file, or each of its spans, with one row that holds its values.

    Raise InputError if rows disagree about the target of a recording, or about a value that a subject has once.
    """
    by_subject: dict[str, list[Participant]] = defaultdict(list)
    for own in rows.values():
        by_subject[own[0].subject] += own
    for own_rows in by_subject.values():
        own_rows.sort(key=lambda one: one.row.number)
        _check_subject(table, own_rows, job)
    settings = job.evaluation
    once = [] if job.per_recording else [n for n in job.table_columns if n not in settings.adjusted_columns]
    for name in once:
        if varying := [s for s, own in by_subject.items() if len({one.columns[name] for one in own} - {None}) > 1]:
            notes.append(f"'{name}' differs between the rows of {first_few(varying)}. The first value is used.")

    settled, unsure = [], []
    for file, own in rows.items():
        for same_span in _by_span(table, file, own):
            fix = "Both rows describe one recording: add a column 'file' or session_id, or start_s and stop_s."
            if job.within and job.within.column:
                levels = [" ".join(visit_key(one.level)) or None for one in same_span]
                _check_one_value(table, same_span, job.within.column, levels, fix)
            if job.target:
                _check_one_value(table, same_span, job.target.column, [one.target for one in same_span], fix)
            one = min(same_span, key=lambda one: one.reason is not None)
            if one.target is not None and any(o.target is None and o.labels != one.labels for o in same_span):
                unsure.append(one.subject)
            donors = {name: by_subject[one.subject] if name in once else [one, *same_span] for name in one.columns}
            columns = {name: _first(other.columns[name] for other in others) for name, others in donors.items()}
            settled.append((file, replace(one, columns=columns)))
    if unsure and job.target:
        notes.append(
            f"The recordings of {first_few(dict.fromkeys(unsure), 3)} name no visit of the table, and were given the "
            f"one '{job.target.column}' that their subject has. If that is wrong, add a column 'file'."
        )
    whole = [file for file, one in settled if one.span_s is None]
    if 0 < len(whole) < len(settled):
        notes.append(f"These have no start_s or stop_s, and are used whole: {first_few(whole)}.")
    return settled


def _named_in(stem: str, subject: str, entity: str, values: set[_Words]) -> _Words | None:
    """Return the one label that is among the words of a path, the subject's id aside. A number needs a mark."""
    text = f" {' '.join(unpadded_key(stem))} ".replace(" ", "  ")
    words = text.replace(f" {'  '.join(unpadded_key(subject))} ", " / ").split()
    marks = VISIT_WORDS if entity == "session" else (entity,)
    found: set[_Words] = {
        (number,) for mark, number in itertools.pairwise(words) if mark in marks and number.isdecimal()
    }
    for value in values | _USUAL_VISITS if entity == "session" else values:
        if not "".join(value).isdecimal() and f" {' '.join(value)} " in f" {' '.join(words)} ":
            found.add(value)
    found = found & values or found
    longest = [value for value in found if not any(set(value) < set(other) for other in found)]
    return longest[0] if len(longest) == 1 else None


def _by_span(table: Table, file: str, rows: Sequence[Participant]) -> list[list[Participant]]:
    """Return a file's rows grouped by their span. If some have one, the others describe no signal."""
    by_span = defaultdict(list)
    for one in rows:
        if one.span_s is not None:
            by_span[one.span_s].append(one)
    spans = sorted(by_span, key=lambda span: span[0])
    for earlier, later in itertools.pairwise(spans):
        if earlier[1] is None or earlier[1] > later[0]:
            raise InputError(
                f"{table.name}, row {by_span[later][0].row.number}: its start_s and stop_s overlap those of row "
                f"{by_span[earlier][0].row.number} in {file}. Correct them, or keep one row with data.where."
            )
    return [by_span[span] for span in spans] or [list(rows)]


def _check_subject(table: Table, rows: Sequence[Participant], job: Job) -> None:
    fix = (
        "A subject has one value: correct it, give different people different ids, "
        "or keep one visit with data.session or data.where."
    )
    if job.target and not job.per_recording:
        changing = " If it changes within a person, set target.per: recording."
        _check_one_value(table, rows, job.target.column, [one.target for one in rows], fix + changing)
    for name in filter(None, [job.evaluation.group_by, job.evaluation.keep_together]):
        _check_one_value(table, rows, name, [one.columns[name] for one in rows], fix)


def _check_one_value(table: Table, rows: Sequence[Participant], name: str, values: Sequence[Value], fix: str) -> None:
    known = [(one, value) for one, value in zip(rows, values, strict=True) if value is not None]
    for one, value in known:
        if value != known[0][1]:
            column, earlier = table.column(name, name), known[0][0].row
            place, earlier_place = table.place(one.row, column), table.place(earlier, column)
            raise InputError(
                f"{place}: {one.subject} has '{one.row.cell(column)}' in column '{name}', but "
                f"'{earlier.cell(column)}' in {earlier_place.removeprefix(place.rpartition('row ')[0])}. {fix}"
            )


def _first(values: Iterable[Value]) -> Value:
    return next((value for value in values if value is not None), None)
