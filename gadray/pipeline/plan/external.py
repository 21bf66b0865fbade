"""Finds an external cohort, gives it the main cohort's classes, and refuses people who are in both."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from gadray.cohort.discovery.joining import find_cohort
from gadray.cohort.entries import Cohort, Entry
from gadray.cohort.names import subject_key
from gadray.cohort.tables.cells import label_key
from gadray.errors import InputError
from gadray.job.schema import Data, Evaluation, Job
from gadray.printing import first_few


@contextmanager
def in_external(name: str) -> Iterator[None]:
    """Say in any InputError of the block which external cohort it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"evaluation.external.{name}: {error}") from error


def find_external_cohort(job: Job, name: str, main: Cohort) -> tuple[Job, Cohort]:
    """Return the job that prepares this cohort as the main one is prepared, and the cohort."""
    with in_external(name):
        own, cohort = find_external_entries(job, name)
        keys = job.evaluation.external[name]
        if not keys.other_people and not (keys.simulate and job.data.simulate):
            _refuse_shared_ids(main, cohort)
        return own, _with_classes(cohort, main.classes)


def find_external_entries(job: Job, name: str) -> tuple[Job, Cohort]:
    """Return the cohort's job and the cohort as its own table has it, which needs nothing of the main cohort."""
    assert job.target is not None
    keys, settings = job.evaluation.external[name], job.evaluation
    data = Data.model_validate(keys.model_dump(include=set(Data.model_fields)) | {"channels": job.data.channels})
    target = job.target.model_copy(update={"column": keys.target_column or job.target.column, "positive": None})

    def find(optional: Sequence[str]) -> tuple[Job, Cohort]:
        evaluation = Evaluation(
            adjust_for=settings.adjust_for,
            covariates=[column for column in settings.covariates if column in optional],
            harmonize=settings.harmonize if settings.harmonize in optional else None,
            keep_together=settings.keep_together if settings.keep_together in optional else None,
        )
        own = job.model_copy(update={"data": data, "target": target, "evaluation": evaluation, "norms": None})
        return own, find_cohort(own)

    def is_in_table(column: str) -> bool:
        try:
            find([column])
        except InputError:
            return False
        return True

    # Another clinic's table need not have the covariates, nor name its site, which is new in any case.
    optional = [*settings.covariates, *filter(None, [settings.harmonize, settings.keep_together])]
    try:
        return find(optional)
    except InputError:
        return find(list(filter(is_in_table, optional)))


def check_testable(job: Job, entries: Sequence[Entry]) -> None:
    """Refuse an external cohort of which nothing is left, or more is skipped than its max_skipped allows."""
    usable = sum(entry.reason is None for entry in entries)
    lost = [entry for entry in entries if entry.reason is not None and entry.expected]
    if not usable or len(lost) > job.data.max_skipped * (usable + len(lost)):
        reasons = first_few([f"{entry.recording}: {entry.reason}" for entry in lost or entries], most=3)
        raise InputError(
            f"only {usable} of its {len(entries)} recordings can be used ({reasons}). "
            "Mend those, or raise this cohort's max_skipped."
        )


def check_other_files(main: Mapping[str, str], external: Mapping[str, str]) -> None:
    """Refuse a file that is in both cohorts, given each recording's content hash. This needs no signal read."""
    known = {content: recording for recording, content in main.items()}
    refuse_shared_signals([(name, known[content]) for name, content in external.items() if content in known])


def refuse_shared_signals(pairs: Sequence[tuple[str, str]]) -> None:
    """Raise InputError if there is any pair of an external and a main recording that share signal."""
    if pairs:
        names = first_few(f"{external} with {main}" for external, main in pairs)
        raise InputError(
            f"its recordings share signal with the main cohort's ({names}), so they are no external test. "
            "Leave them out of one cohort."
        )


def unseen_site_notes(job: Job, name: str, main: Sequence[Entry], external: Sequence[Entry]) -> list[str]:
    """Return a note if some of an external cohort's recordings are from a site that harmonization has not learnt."""
    if (column := job.evaluation.harmonize) is None:
        return []
    known = {label_key(str(entry.columns.get(column))) for entry in main if entry.reason is None}
    sites = [entry.columns.get(column) for entry in external if entry.reason is None]
    new = sum(site is None or label_key(str(site)) not in known for site in sites)
    note = (
        f"{name}: {new} of {len(sites)} recordings are not harmonized, since their {column} is not in the main cohort."
    )
    return [note] if new else []


def _refuse_shared_ids(main: Cohort, external: Cohort) -> None:
    known = {subject_key(entry.subject) for entry in main.usable}
    if shared := list(dict.fromkeys(e.subject for e in external.usable if subject_key(e.subject) in known)):
        raise InputError(
            f"the main cohort has the same subject ids ({first_few(shared)}), and a person in both cohorts would "
            "inflate the external result. Leave those people out of one cohort. If the ids only coincide, "
            "add other_people: true to this cohort's keys."
        )


def _with_classes(cohort: Cohort, classes: tuple[str, ...]) -> Cohort:
    """Return the cohort with its labels spelt and ordered as the main cohort's."""
    if not classes:
        return cohort
    spelling = {label_key(name): name for name in classes}
    if unknown := [name for name in cohort.classes if label_key(name) not in spelling]:
        raise InputError(
            f"its classes include {first_few(unknown)}, but the models are trained on {first_few(classes)}. "
            "Use the same names in both tables, or leave those subjects out with where."
        )
    entries = (
        replace(e, target=None if e.target is None else spelling[label_key(str(e.target))]) for e in cohort.entries
    )
    return replace(cohort, entries=tuple(entries), classes=classes)
