"""What a table shows of the study's design that the job may have overlooked: relatives, and pooled conditions."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gadray.cohort.names import caseless, natural_order
from gadray.cohort.tables.cells import is_missing, label_key, may_be_missing
from gadray.cohort.tables.table import Row, Table, title_key
from gadray.cohort.tables.visits import ENTITY_COLUMNS, entity_columns
from gadray.io.blocks import condition_of
from gadray.job.schema import Job
from gadray.printing import first_few

# BIDS labels have no spaces, as in restclosed.
_CLOSED, _OPEN = re.compile(r"clos|^restec$", re.I), re.compile(r"open|^resteo$", re.I)
_AT_REST = re.compile(r"(^|[^a-z])(rest(ing)?(state|e[co]|eyes.*)?(?![a-z])|relax|ruhe|repos)|静息", re.I)
_AT_WORK = re.compile(r"task|arithm|oddball|stroop|n-?back|p300|photic|hypervent|sleep|任务", re.I)
_NUMBER_OF = r"_?(id|no|nr|num|number|code|key|index|group|#)"
_FAMILY = re.compile(
    r"(?!(.*_)?(in|of|per|n|num)_)(.*_)?"
    rf"((fam(ily|ilie|ille|ilia)?|(twin|sib(ling)?)_?(pair|ship|set)|pair|household|kindred|pedigree|couple|dyad|家庭|家系)"
    rf"({_NUMBER_OF}|编号)?|(twins?|sib(ling)?s?|mother|father|parent|relatives?|hh|kinship)_?(id|code|group)|twins?|fid)"
)
_NAMED_LIKE_AN_ID = re.compile(r".*([ _.-](?i:id)|[a-z](ID|Id))")


@dataclass(frozen=True)
class Families:
    """A column whose values look like the names of families."""

    column: str
    description: str


def find_families(tables: Iterable[tuple[Table, Mapping[Row, str]]], job: Job) -> Families | None:
    """Return the first column that is named like a family's or another id, and puts subjects in small groups.

    Each table comes with the subject of each row that is used.
    """
    target = job.target.column if job.target else None
    found, codes = [], {label_key(str(code)) for code in job.data.missing}
    for table, subjects in tables:
        for at, title in enumerate(table.header):
            name = re.sub(r"[ .-]+", "_", caseless(title))
            by_name = _FAMILY.fullmatch(name)
            if not (by_name or _NAMED_LIKE_AN_ID.fullmatch(title)) or _is_named(title, [target]):
                continue
            pairs = {(subject, label_key(row.cell(at))) for row, subject in subjects.items() if _is_given(row.cell(at))}
            pairs = {(subject, value) for subject, value in pairs if value not in codes}
            sizes = Counter(value for _, value in pairs)
            shared = [size for size in sizes.values() if size > 1]
            if not shared or len({subject for subject, _ in pairs}) < len(pairs):
                continue
            # Yes and no, or twin 1 and twin 2, are a few large groups. Raters' and sites' ids are larger too.
            if by_name:
                likely = len(pairs) <= 6 * len(sizes) and (len(sizes) > 2 or len(pairs) <= 2 * len(sizes))
            else:
                likely = len(shared) >= 5 and max(shared) <= 4 and 2 * sum(shared) >= len(pairs)
            if likely:
                groups = f"{len(shared)} groups" if len(shared) > 1 else "one group"
                text = f"'{title}' puts {sum(shared)} subjects in {groups} of up to {max(shared)}"
                found.append((not by_name, Families(title, text)))
    return min(found, key=lambda each: each[0])[1] if found else None


def family_notes(families: Families | None, job: Job) -> list[str]:
    settings = job.evaluation
    if families is None or settings.keep_together:
        return []
    fix = f"set evaluation.keep_together: {families.column}"
    if _is_named(families.column, [settings.group_by]):
        return [
            f"Warning: evaluation.group_by is for sites, and {families.description}. Labels are permuted within "
            f"each group, so none can move where relatives share their target. Remove group_by, and {fix}."
        ]
    return [
        f"Warning: the column {families.description}. If they are relatives, a model can recognise a test subject "
        f"by a relative that it was trained on, which inflates the score. To prevent that, {fix}."
    ]


def pooled_conditions(table: Table, subjects: Mapping[Row, str], job: Job) -> dict[str, list[str]]:
    """Return each column in which the used rows are of different conditions, with these conditions.

    A column called condition, task or the like counts if it differs within a subject, since it is often a diagnosis.
    Any column counts if it holds both eyes closed and eyes open.
    """
    entities = entity_columns(table, job.data.id_column)
    named = {at for entity, at in entities.items() if entity in ("condition", "task", "acquisition")}
    usual = {name for entity in ("condition", "task", "acquisition") for name in ENTITY_COLUMNS[entity]}
    pooled, level = {}, job.within.column if job.within else None
    for at, title in enumerate(table.header):
        cells = list(itertools.islice(filter(_is_given, dict.fromkeys(row.cell(at) for row in subjects)), 100))
        values = sorted({label_key(cell): cell for cell in reversed(cells)}.values(), key=natural_order)
        if not 2 <= len(values) <= 20 or not title or _is_named(title, ["file", job.data.id_column, level]):
            continue
        own = {(subject, row.cell(at)) for row, subject in subjects.items() if at in named and row.cell(at) in values}
        within = len(own) > len(dict(own))
        short = [value for value in values if len(value) <= 25]
        by_eyes = any(map(eyes_closed, short)) and any(map(_eyes_open, short))
        by_work = any(map(is_at_rest, short)) and any(map(_AT_WORK.search, short))
        if within or ((by_eyes or by_work) and (len(values) <= 5 or caseless(title) in usual)):
            pooled[title] = values
    if job.target and job.per_recording and not job.classifies:
        return pooled
    return {title: values for title, values in pooled.items() if not _follows_target(table, subjects, title, job)}


def condition_notes(pooled: Mapping[str, Sequence[str]]) -> list[str]:
    return [
        f"Warning: the recordings are of different conditions, and are pooled: the column '{title}' holds "
        f"{first_few(values, 8)}. Keep one with data.where, such as {{{title}: {likeliest_rest(values)[0]}}}."
        for title, values in pooled.items()
    ]


def eyes_closed(label: str) -> bool:
    return condition_of(label) == "eyes closed" or _CLOSED.search(label) is not None


def _eyes_open(label: str) -> bool:
    return condition_of(label) == "eyes open" or _OPEN.search(label) is not None


def is_at_rest(label: str) -> bool:
    return bool(eyes_closed(label) or _AT_REST.search(label))


def names_a_condition(label: str) -> bool:
    """Return whether a label, such as EC, rest or task, names what a person did and not who they are."""
    return is_at_rest(label) or bool(_eyes_open(label) or _AT_WORK.search(label))


def likeliest_rest(labels: Iterable[str]) -> list[str]:
    """Return the labels with the likeliest for resting EEG first: eyes closed, then rest."""
    return sorted(labels, key=lambda label: (not eyes_closed(label), not _AT_REST.search(label)))


def _follows_target(table: Table, subjects: Mapping[Row, str], title: str, job: Job) -> bool:
    """Return whether the column is the target, or says the same as a target that each recording has."""
    if job.target is None:
        return False
    at, target = table.header.index(title), table.find(job.target.column)
    if target is None or at == target or not job.per_recording:
        return at == target
    pairs = {(label_key(row.cell(target)), label_key(row.cell(at))) for row in subjects}
    return len(pairs) == len(dict(pairs))


def _is_given(cell: str) -> bool:
    return not is_missing(cell) and not may_be_missing(cell)


def _is_named(title: str, names: Iterable[str | None]) -> bool:
    return title_key(title) in {title_key(name) for name in names if name}
