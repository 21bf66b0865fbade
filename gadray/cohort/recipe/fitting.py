"""Chooses the recipe, the target and the covariates for a cohort, and adapts the recipe to its recordings."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gadray.cohort.columns import DIAGNOSIS, Column, summarise_columns
from gadray.cohort.discovery import bids
from gadray.cohort.inspection import Inspection, inspect_cohort
from gadray.cohort.levels import in_order_of_time
from gadray.cohort.names import caseless
from gadray.cohort.overview import summary_lines
from gadray.cohort.recipe.draft import Draft, job_text, recipe_content
from gadray.cohort.recipe.reading import choose_reading
from gadray.cohort.sufficiency import check_sufficient, family_sizes, most_terms
from gadray.cohort.tables.cells import as_number
from gadray.cohort.tables.design import names_a_condition
from gadray.cohort.tables.table import title_key
from gadray.cohort.tables.targets import is_control
from gadray.cohort.tables.units import names_an_age
from gadray.cohort.tables.visits import ENTITY_COLUMNS
from gadray.io.references import mixed_references_advice
from gadray.job.schema import Job
from gadray.printing import counted, first_few

_COVARIATE = re.compile(
    r"(.*[ _.-])?(age|sex|gender|site|cent(re|er)|clinic|hospital|education|handedness|medicat(ed|ion))([ _.(-].*)?"
)
_MOST_NUMBERED_CLASSES = 4
_FEWEST_TO_AVERAGE = 4
_FEWEST_FOR_NORMS, _FEWEST_FOR_NORMS_BY_AGE = 15, 20
_NO_GROUP = re.compile(r"low|no|false|absent|none|-|na")
"""These make a class the negative one, but name no healthy people."""
_SEX = re.compile(r"sex|gender")


@dataclass(frozen=True)
class FittedRecipe:
    name: str
    """diagnosis or severity."""
    text: str
    job: Job
    summary: list[str]
    """What `gadray check` finds for the job."""
    guesses: list[str]
    """The choices that the cohort does not settle."""


def fit_recipe(path: str, target: str, overrides: Sequence[str], recipes: Mapping[str, str]) -> FittedRecipe:
    """Return the job file for a cohort. `recipes` holds the text of diagnosis and severity.

    Raise InputError if the job could not run.
    """
    draft = Draft(overrides)
    draft.set("data.path", path)
    seen, target = choose_reading(draft, target)
    columns = summarise_columns(seen)
    column = next((column for column in columns if title_key(column.name) == title_key(target)), None)
    classifies = _choose_target(draft, target, column)
    name = "diagnosis" if classifies else "severity"
    others = [other for other in columns if other is not column]
    covariates = _choose_covariates(draft, others, classifies, len(column.labels if column else _subjects(seen)))
    if family := seen.cohort.family_column:
        comment = "It seems to name families. Relatives then share a fold, so that none gives another away."
        draft.set("evaluation.keep_together", family, comment, guess=True)
    _choose_missing_codes(draft, [*filter(None, [column]), *covariates])
    if len(references := sorted({header.reference for header in seen.headers.values()} - {""})) > 1:
        removed, advice = mixed_references_advice(references, "average")
        note = "The files have different references" + (", which this removes." if removed else f". {advice}")
        draft.set("preprocess.reference", "average", note)
    elif len(seen.job.data.channels) < _FEWEST_TO_AVERAGE:
        draft.set("preprocess.reference", "keep", "The average of so few electrodes holds much of their signal.")

    base = recipe_content(recipes[name])
    _fit_rate(draft, base, seen)
    inspection = inspect_cohort(draft.job(base))
    if not inspection.job.within and _choose_session(draft, inspection):
        inspection = inspect_cohort(draft.job(base))
    if not inspection.job.uses("condition") and _choose_positive(draft, inspection):
        inspection = inspect_cohort(draft.job(base))
    settings, kept_together = inspection.job.evaluation, len(family_sizes(inspection.job, inspection.cohort.usable))
    if 2 <= kept_together < settings.folds:
        draft.set("evaluation.folds", kept_together, f"One for each {settings.keep_together or 'subject'}.")
    _choose_norms(draft, columns, covariates, inspection)
    job = draft.job(base).model_copy(update={"data": inspection.job.data})
    inspection = inspect_cohort(draft.job(base)) if job.norms else inspection
    check_sufficient(job, inspection.cohort.entries, inspection.cohort.classes)

    summary = summary_lines(job, inspection)
    header = [
        f"The recipe {name}, fitted to this cohort by gadray init. Run it as it is, and report the row `auto`:",
        f"  gadray submit {name}.yaml",
        "",
        "What gadray check found:",
        *(f"- {line}" for line in summary),
    ]
    return FittedRecipe(name, job_text(draft, recipes[name], header), job, summary, list(draft.guesses.values()))


def _choose_target(draft: Draft, target: str, column: Column | None) -> bool:
    """Set the target, and return whether it is a class. A column that is absent is reported when the job is read."""
    draft.set("target.column", column.name if column else target)
    classes = column.classes if column else ()
    numbered = bool(classes) and all(as_number(name) is not None for name in classes)
    few = len(set(classes) - set(column.codes if column else ())) <= _MOST_NUMBERED_CLASSES
    if numbered and len(classes) > 2 and not DIAGNOSIS.fullmatch(caseless(target)):
        task, other = ("classification", "regression") if few else ("regression", "classification")
        draft.set("target.task", task, f"Its values are {first_few(classes, 8)}, so {other} may fit too.", guess=True)
    else:
        draft.set("target.task", "regression" if column and not classes else "classification")
    if draft.is_overridden("target.threshold"):
        draft.set("target.task", "classification")
    is_entity = any(title_key(target) in names for names in ENTITY_COLUMNS.values())
    from_names = column is None and is_entity
    if from_names or (column and column.changes):
        comment = "It changes within subjects, so each recording has its own."
        comment += "" if is_entity else " To use one visit, set data.session."
        if draft.data_only().uses("change"):
            comment = "It changes within subjects, so the model predicts its change."
        draft.set("target.per", "recording", comment, guess=not is_entity)
    return bool(draft.content({}, only="target")["target"]["task"] == "classification")


def _choose_session(draft: Draft, inspection: Inspection) -> bool:
    """Keep the one BIDS session that has the target, so that the others are no losses. Return whether that was done."""
    entries = [entry for entry in inspection.cohort.entries if entry.source is not None]
    in_bids = set(bids.recordings([entry.recording for entry in entries]))
    sessions = {e.recording: bids.entities(e.recording).get("session") for e in entries if e.recording in in_bids}
    scored = {sessions.get(entry.recording) for entry in entries if entry.target is not None}
    if len(scored) != 1 or None in scored or scored >= set(sessions.values()) or draft.is_overridden("data.session"):
        return False
    draft.set("data.session", scored.pop(), "No other session has the target.")
    return True


def _choose_positive(draft: Draft, inspection: Inspection) -> bool:
    """Of two conditions or visits, make rest or the first the negative class. Return whether that changed the job."""
    classes = inspection.cohort.classes
    if len(classes) != 2 or draft.is_overridden("target.positive") or draft.is_overridden("target.threshold"):
        return False
    if not (inspection.job.per_recording or all(map(names_a_condition, classes))):
        return False
    negative, positive = in_order_of_time(classes)
    if negative == classes[0]:
        return False
    draft.set("target.positive", positive, f"Precision, recall and F1 are about this class, against {negative}.")
    return True


def _subjects(inspection: Inspection) -> set[str]:
    return {entry.subject for entry in inspection.cohort.usable}


def _choose_covariates(draft: Draft, columns: Sequence[Column], classifies: bool, subjects: int) -> list[Column]:
    """Choose the usual confounds. For a severity the diagnosis is one, since it alone predicts much of a score."""
    usable = [column for column in columns if column.readable and column.missing_share <= 0.5]
    chosen = [
        column
        for column in usable
        if _COVARIATE.fullmatch(caseless(column.name))
        or names_an_age(column.name)
        or (not classifies and column.classes and DIAGNOSIS.fullmatch(caseless(column.name)))
    ]
    unread = [column for column in columns if not column.readable and names_an_age(column.name)]
    if draft.is_overridden("evaluation.covariates") or not (usable or unread):
        return []
    while sum(column.terms for column in chosen) > most_terms(subjects):
        chosen.remove(max(reversed(chosen), key=lambda column: column.terms))
    others = first_few((column.name for column in usable if column not in chosen), 12)
    comment = "The report says whether these alone predict the target, and what the EEG adds to them."
    comment += f" The table also has {others}." * bool(others)
    comment += "".join(f" The column {column.name} is left out: {column.description}" for column in unread)
    draft.set("evaluation.covariates", [column.name for column in chosen], comment, guess=bool(unread))
    return chosen


def _choose_norms(draft: Draft, columns: Sequence[Column], covariates: Sequence[Column], seen: Inspection) -> None:
    """Switch norms on if a column of diagnoses has one class of controls, with room for losses in cleaning."""
    subjects = _subjects(seen)
    for column in () if draft.is_overridden("norms") else columns:
        is_target = seen.job.classifies and seen.job.target and seen.job.target.column == column.name
        controls = [name for name in column.classes if is_control(name) and not _NO_GROUP.fullmatch(caseless(name))]
        if len(controls) != 1 or column.changes or not (is_target or DIAGNOSIS.fullmatch(caseless(column.name))):
            continue
        members = {subject for subject in subjects if column.labels.get(subject) == controls[0]}
        if len(members) < _FEWEST_FOR_NORMS:
            continue
        draft.set("norms.where", {column.name: controls[0]}, "The controls, against whom everybody gets z-scores.")
        usual = [
            each
            for each in covariates
            if names_an_age(each.name) or (_SEX.fullmatch(caseless(each.name)) and each.terms == 1)
        ]
        known = [each.name for each in usual[:2] if members <= each.labels.keys() and not each.codes]
        if known and len(members) >= _FEWEST_FOR_NORMS_BY_AGE:
            draft.set("norms.covariates", known)
        return


def _choose_missing_codes(draft: Draft, columns: Sequence[Column]) -> None:
    """Declare the likely codes for missing, except one that is an ordinary value of another column in use."""
    ordinary = {value for column in columns for value in column.values - set(column.codes)}
    codes = list(dict.fromkeys(code for column in columns for code in column.codes if code not in ordinary))
    if codes:
        coded = first_few(column.name for column in columns if set(column.codes) & set(codes))
        values = [int(code) if re.fullmatch(r"-?\d+", code) else code for code in codes]
        draft.set("data.missing", values, f"These stand apart from the other values of {coded}.", guess=True)


def _fit_rate(draft: Draft, base: dict[str, Any], seen: Inspection) -> None:
    """Narrow the recipe's bands to what the recordings hold, unless only a few are sampled too slowly."""
    rates = sorted(header.rate_hz for header in seen.headers.values())
    job, rate_hz = draft.job(base), rates[len(rates) // 10] if rates else math.inf
    low, high = job.preprocess.band
    if rate_hz / 2 > high or draft.is_overridden("preprocess.band"):
        return
    high = math.floor(0.45 * rate_hz)
    slow = counted(sum(rate <= rate_hz for rate in rates), "recording")
    draft.set("preprocess.band", [low, high], f"Narrowed for {slow} sampled at {rate_hz:g} Hz or less.")
    draft.set(
        "bands", {name: [start, min(stop, high)] for name, (start, stop) in job.bands.items() if start < high - 1}
    )
