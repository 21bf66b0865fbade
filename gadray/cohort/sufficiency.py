"""Checks that enough usable subjects remain for the job's target and cross-validation."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from gadray.cohort.entries import Entry
from gadray.errors import InputError
from gadray.job.schema import Job
from gadray.printing import counted, first_few, listed


def check_sufficient(job: Job, entries: Sequence[Entry], classes: Sequence[str]) -> None:
    """Raise InputError if the job cannot run on the usable entries."""
    usable = [entry for entry in entries if entry.reason is None]
    problem = (
        _too_many_skipped(job, entries)
        or _nothing_to_learn(job, usable, classes)
        or _too_few_for_the_folds(job, usable)
        or _too_many_terms(job, usable)
        or _too_few_for_norms(job, usable)
    )
    if problem:
        raise InputError(f"{job.data.path or 'The simulated cohort'}: {problem}")


def _too_many_skipped(job: Job, entries: Sequence[Entry]) -> str | None:
    expected = [entry for entry in entries if entry.expected]
    skipped = [entry for entry in expected if entry.reason is not None]
    if all(entry.reason is not None for entry in entries):
        return "no recording can be used." + _commonest_reasons(entries)
    if skipped and len(skipped) / len(expected) > job.data.max_skipped:
        return (
            f"{len(skipped)} of {len(expected)} recordings cannot be used, which is over data.max_skipped "
            f"({job.data.max_skipped:g}). Fix them, leave them out with data.where, or raise it."
            + _commonest_reasons(skipped)
        )
    return None


def _commonest_reasons(entries: Sequence[Entry]) -> str:
    recordings = defaultdict(list)
    for entry in entries:
        recordings[entry.reason].append(entry.recording)
    commonest = sorted(recordings, key=lambda reason: -len(recordings[reason]))[:3]
    return "".join(f"\n  {first_few(recordings[reason], 3)}: {reason}" for reason in commonest)


def _nothing_to_learn(job: Job, usable: list[Entry], classes: Sequence[str]) -> str | None:
    if job.target is None:
        return None
    column = job.target.column
    counts = Counter(target for _, target in {(entry.subject, entry.target) for entry in usable})
    if len(counts) == 1:
        (value,) = counts
        shown = f"in the class '{value}'" if job.classifies else f"at {value:g}"
        keys = "data.where" if job.target.threshold is None else "target.threshold"
        return (
            f"every usable subject is {shown} in column '{column}', so there is nothing to predict. "
            f"Check target.column and {keys}."
        )
    if small := [f"'{name}' has {counts[name]}" for name in classes if counts[name] < 2]:
        fix = "Check the spelling in the table, or leave the class out with data.where"
        if job.target.threshold is not None:
            fix = "Move target.threshold"
        elif len(small) > 2:
            fix += ". For a continuous target, set target.threshold or task: regression"
        return f"each class of '{column}' needs at least 2 usable subjects, but {first_few(small)}. {fix}."
    return None


def _too_few_for_the_folds(job: Job, usable: list[Entry]) -> str | None:
    subjects = list({entry.subject: entry for entry in usable}.values())
    settings, count = job.evaluation, len(subjects)
    if job.target is None or "subject" not in settings.splits:
        return None
    if settings.group_by:
        if problem := _groups_unusable(settings.group_by, usable):
            return problem
        tested = max(Counter(entry.columns[settings.group_by] for entry in subjects).values())
    elif settings.keep_together and len(sizes := family_sizes(job, usable)) < count:
        needed = settings.folds if settings.scheme == "kfold" else 3
        if len(sizes) < needed:
            return (
                f"evaluation.keep_together puts the subjects in {counted(len(sizes), 'group')}, but the outer folds "
                f"need {needed}. Name a column such as family_id. For sites, use evaluation.group_by."
            )
        tested = max(*sizes, math.ceil(count / settings.folds) if settings.scheme == "kfold" else 1)
    elif settings.scheme == "kfold":
        if settings.folds > count:
            return (
                f"evaluation.folds is {settings.folds}, but only {count} subjects can be used. "
                "Lower it, or add subjects."
            )
        tested = math.ceil(count / settings.folds)
    else:
        tested = min(max(round(settings.test_size * count), 1), count - 1) if settings.scheme == "holdout" else 1

    training, inner = count - tested, job.search.inner_folds
    # Each inner fit needs two subjects of its own: one for training and one for early stopping.
    held_out = math.ceil(training / (inner if inner > 1 else 4)) if inner else 0
    if training < inner or training - held_out < 2:
        fix = "Lower search.inner_folds, or add subjects" if training >= 3 else "Add subjects"
        return (
            f"of {count} usable subjects, an outer fold leaves {counted(training, 'subject')} to train on: "
            f"too few for search.inner_folds: {inner}. {fix}."
        )
    return None


def family_sizes(job: Job, usable: Sequence[Entry]) -> list[int]:
    """Return the number of subjects with each value of evaluation.keep_together. A subject without one stands alone."""
    families = {entry.subject: entry.columns.get(job.evaluation.keep_together or "") for entry in usable}
    return list(Counter((family, None if family else subject) for subject, family in families.items()).values())


def most_terms(subjects: int) -> int:
    """Return how many terms a model of covariates may have: one for every two subjects, and always three."""
    return max(3, subjects // 2)


def _too_many_terms(job: Job, usable: list[Entry]) -> str | None:
    """A number is one term, and a column of categories one for each but the first."""
    if job.target is None or job.quick:  # A quick run has only some of the subjects.
        return None
    settings, subjects = job.evaluation, len({entry.subject for entry in usable})
    adjusted = "adjust_for and harmonize" if settings.harmonize else "adjust_for"
    for key, names in {adjusted: settings.adjusted_columns, "covariates": settings.covariates}.items():
        terms = {}
        for name in names:
            values = {entry.columns.get(name) for entry in usable} - {None}
            terms[name] = len(values) - 1 if any(isinstance(value, str) for value in values) else min(len(values), 1)
        if sum(terms.values()) > most_terms(subjects):
            largest = first_few(f"{name}: {count}" for name, count in Counter(terms).most_common())
            return (
                f"evaluation.{key} would take {sum(terms.values())} terms ({largest}), but {subjects} subjects can "
                f"carry {most_terms(subjects)}. A number is one term, and text one for each category but the first. "
                "Remove a column, merge its categories, or write it as numbers."
            )
    return None


def _too_few_for_norms(job: Job, usable: list[Entry]) -> str | None:
    if job.norms is None or job.quick:  # A quick run with too few has no norms.
        return None
    names = job.norms.covariates
    reference = [entry for entry in usable if entry.in_norms and all(entry.columns[n] is not None for n in names)]
    levels = [{value for entry in reference if isinstance(value := entry.columns[n], str)} for n in names]
    needed = job.norms.fewest_subjects + 2 * sum(max(len(own) - 2, 0) for own in levels)
    if (count := len({entry.subject for entry in reference})) >= needed:
        return None
    return (
        f"norms.where leaves {counted(count, 'usable subject')}{f' with {listed(names)}' * bool(names)}, and these "
        f"norms need {needed}. Widen the reference group{', drop a covariate' * bool(names)}, or remove norms."
    )


def _groups_unusable(column: str, usable: list[Entry]) -> str | None:
    targets = defaultdict(set)
    for entry in usable:
        targets[entry.columns[column]].add(entry.target)
    if len(targets) == 1:
        return (
            f"evaluation.group_by: every usable subject has the same {column}, '{next(iter(targets))}', "
            "so none can be left out. Remove group_by."
        )
    for left_out in targets:
        if len(set().union(*(values for group, values in targets.items() if group != left_out))) == 1:
            return (
                f"evaluation.group_by: without {column} '{left_out}', all training subjects have the same "
                f"target, so {column} and target cannot be told apart. Remove group_by, or add subjects."
            )
    return None
