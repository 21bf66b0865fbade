"""Several recordings of each person: the level of each, who lacks one, and the designs that a cohort allows."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from gadray.cohort.entries import Cohort, Entry
from gadray.cohort.names import caseless, natural_order
from gadray.cohort.tables.design import likeliest_rest
from gadray.cohort.tables.visits import visit_key
from gadray.errors import InputError, suggest
from gadray.job.schema import Job, Within
from gadray.printing import counted, first_few, listed

LACKS_A_LEVEL = "its subject has no usable recording at"
"""Begins the reason of each recording that is left out because another of that person's is missing."""
_FIRST_VISIT = re.compile(r"^(ses-)?(pre|before|baseline|placebo|sham)(?![a-z])")


def job_for_reading(job: Job) -> Job:
    """Return the job by which the table is read: row by row, since a target is often given at one level only."""
    if job.within is None or job.target is None:
        return job
    target = None if job.uses("condition") else job.target.model_copy(update={"per": "recording"})
    return job.model_copy(update={"target": target, "within": job.within.model_copy(update={"use": "transfer"})})


def with_levels(job: Job, cohort: Cohort, place: str) -> Cohort:
    """Return the cohort that `job_for_reading` gave, with each recording's level and each person's target."""
    if (within := job.within) is None:
        return cohort
    notes = list(cohort.notes)
    entries = list(_by_column(within, cohort.entries, place, notes) if within.column else _by_block(within, cohort))
    by_subject = defaultdict(list)
    for entry in entries:
        by_subject[entry.subject].append(entry)
    entries = complete_people(job, [e for own in by_subject.values() for e in _with_targets(job, own, place)])
    if lacking := people_lacking_a_level((entry.subject, entry.reason) for entry in entries):
        notes.append(f"{counted(len(lacking), 'subject')} left out for lack of a level: {first_few(lacking)}.")
    classes = tuple(within.levels) if job.uses("condition") and job.target else cohort.classes
    return replace(cohort, entries=tuple(entries), classes=classes, notes=tuple(notes))


def complete_people(job: Job, entries: Sequence[Entry]) -> list[Entry]:
    """Return the entries, with a reason for each recording of a person who lacks a usable one at some level."""
    if job.within is None:
        return list(entries)
    found = {(entry.subject, entry.level) for entry in entries if entry.reason is None}
    return [
        replace(entry, reason=_lacking(levels), expected=False)
        if entry.reason is None and (levels := [n for n in job.within.used_levels if (entry.subject, n) not in found])
        else entry
        for entry in entries
    ]


def people_lacking_a_level(reasons: Iterable[tuple[str, str | None]]) -> list[str]:
    """Return "sub-03 (post)" for each such person, from each recording's subject and the reason to leave it out."""
    lacking = {subject: reason for subject, reason in reasons if reason and reason.startswith(LACKS_A_LEVEL)}
    return [f"{subject} ({reason[len(LACKS_A_LEVEL) + 1 : -1]})" for subject, reason in lacking.items()]


def _lacking(levels: Sequence[str]) -> str:
    return f"{LACKS_A_LEVEL} {listed(levels)}."


def _by_column(within: Within, entries: Sequence[Entry], place: str, notes: list[str]) -> Iterator[Entry]:
    """Yield the entries of the job's levels, and one for each person who has only others."""
    level_of = {visit_key(level): level for level in within.used_levels}
    if len(level_of) < len(within.used_levels):
        raise InputError(f"within.levels: two of {listed(within.levels)} are spellings of one level. Remove one.")
    present = {visit_key(entry.level): entry.level for entry in entries if entry.level}
    # A new person who lacks a level is no mistake in the model.
    for level in (level for key, level in level_of.items() if key not in present and len(present) != 1):
        raise InputError(
            f"{place}: within.levels has '{level}', but no recording has that in the column '{within.column}'. "
            f"{suggest(level, list(present.values())[:30])}"
        )
    others = [entry for entry in entries if entry.level and visit_key(entry.level) not in level_of]
    if others:
        names = first_few(dict.fromkeys(entry.level for entry in others))
        notes.append(f"within.levels leaves out {counted(len(others), 'recording')} ({names}).")
    seen = {entry.subject for entry in entries if not entry.level or visit_key(entry.level) in level_of}
    for entry in entries:
        if not entry.level:
            reason = f"its '{within.column}' is missing in the table. Fill it in, or add a column 'file'."
            yield replace(entry, reason=entry.reason or reason)
        elif visit_key(entry.level) in level_of:
            yield replace(entry, level=level_of[visit_key(entry.level)])
        elif entry.subject not in seen:
            seen.add(entry.subject)
            yield replace(entry, level="", reason=_lacking(within.used_levels), expected=False)


def _by_block(within: Within, cohort: Cohort) -> Iterator[Entry]:
    for entry in cohort.entries:
        if entry.source is None or entry.reason:
            yield entry
            continue
        for level in within.used_levels:
            source = replace(entry.source, block=level)
            yield replace(entry, recording=f"{entry.recording} [{level}]", source=source, level=level)


def _with_targets(job: Job, entries: list[Entry], place: str) -> list[Entry]:
    """Return one person's entries with their targets. Where the person is scored once, all have the same values."""
    assert job.within
    levels, target = job.within.used_levels, job.target
    if target is None:
        return entries
    if job.uses("condition"):
        return [replace(entry, target=entry.level or None) for entry in entries]
    if not job.per_recording:
        in_order = sorted((entry for entry in entries if entry.level), key=lambda entry: levels.index(entry.level))
        value = _one_target(job, in_order, place)
        # Covariates are those of the first level, which no treatment has changed yet.
        columns = {name: v for entry in in_order[::-1] for name, v in entry.columns.items() if v is not None}
        entries = [replace(entry, target=value, columns=entry.columns | columns) for entry in entries]
        if {entry.level for entry in in_order} != set(levels):
            return entries  # The lack of a level is the reason to give.
    reason = f"its '{target.column}' is missing in the table. Fill it in to use the subject."
    return [replace(entry, reason=entry.reason or reason) if entry.target is None else entry for entry in entries]


def _one_target(job: Job, entries: list[Entry], place: str) -> float | str | None:
    assert job.within and job.target

    def only_value(own: Iterable[Entry], fix: str) -> float | str | None:
        values = list(dict.fromkeys(entry.target for entry in own if entry.target is not None))
        if len(values) > 1:
            shown = listed(f"{value:g}" if isinstance(value, float) else value for value in values)
            raise InputError(f"{place}: {entries[0].subject} has {shown} in the column '{column}'. {fix}")
        return next(iter(values), None)

    column, (first, *_, last) = job.target.column, job.within.levels
    if job.target.per == "subject":
        meaning = {"change": "its change", "views": f"its value at {last}"}.get(job.within.use, "each recording's")
        return only_value(entries, f"A subject has one value. To predict {meaning}, set target.per: recording.")
    before, after = (
        only_value((entry for entry in entries if entry.level == level), f"Give it one value at {level}.")
        for level in (first, last)
    )
    if not job.predicts_change:
        return after
    return after - before if isinstance(before, float) and isinstance(after, float) else None


def shared_levels(labels: Iterable[tuple[str, str]], subjects: int) -> list[str]:
    """Return, from (subject, label), the labels that half of the subjects have, if there are several."""
    counts = Counter(label for _, label in set(labels))
    usual = sorted((label for label, count in counts.items() if 2 * count >= subjects > 1), key=natural_order)
    return in_order_of_time(usual) if len(usual) > 1 else []


def in_order_of_time(labels: Iterable[str]) -> list[str]:
    """Return the labels with a likely first one, such as pre or rest, before the others."""
    return sorted(likeliest_rest(labels), key=lambda name: not _FIRST_VISIT.search(caseless(name)))


def design_lines(levels: Iterable[tuple[str | None, Sequence[str]]]) -> list[str]:
    """Return what `check` and `init` say of the levels in each column. None stands for the blocks of a file."""
    lines = []
    for column, names in levels:
        keys = ([f"column: {column}"] if column else []) + [f"levels: [{', '.join(names[:8])}]", "use: change"]
        lines.append(f"Each person has several {'recordings' if column else 'blocks'}: within: {{{', '.join(keys)}}}")
    uses = (
        "Add such a line to predict from the change. With use: views the model gets all levels, with transfer it is "
        "fitted on the first and tested on the others, and with condition it tells the levels apart."
    )
    return [*lines, uses] if lines else []
