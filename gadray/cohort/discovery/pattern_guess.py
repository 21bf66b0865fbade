"""Proposes a data.pattern for the recordings' paths, such as one folder for each class, or names like S01_rest."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from gadray.cohort.discovery.path_columns import SUBJECT, numbered_afresh, path_values
from gadray.cohort.discovery.sidecars import stem
from gadray.cohort.names import caseless, natural_order, tidy
from gadray.cohort.tables.design import names_a_condition
from gadray.cohort.tables.targets import is_control

_MOST_VALUES = 8
_LEAST_SHARE = 0.8
_DATE = r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d"
# A date is one word, and so is a number with what it counts, as in sub-01 or visit 2.
_WORD = re.compile(rf"((?:{_DATE}(?!\d))|(?:(?:sub(?:j|ject)?|ses|session|visit|run)[-_ ](?=\d))?[^-_. ]+)", re.I)
_VISIT = re.compile(
    r"(ses|sess|session|visit|v|t|day|week|wave)[-_ ]?\d{1,2}|pre|post|baseline|follow.?up|before|after"
)
_COUNTER = re.compile(r"(run|trial|block|part|take|split|batch|epoch|seg|segment)[-_ ]?\d+")
_PLACE = re.compile(r"(site|cent(re|er)|clinic|hospital).*")
_Paths = dict[str, list[str]]
_DIAGNOSIS = re.compile(r"h|norm|patients?|pat|cases?|mdd|gad|adhd|ad|mci|pd|sz|sch|schizo.*|depress.*|anx.*")


@dataclass(frozen=True)
class Proposal:
    pattern: str
    columns: dict[str, list[str]]
    """The values of each column but the subject."""
    subjects: list[str]
    fitting: int
    """The number of files that fit."""
    odd: frozenset[str]
    """The columns to which a few oddly named files give further values."""

    def renamed(self, old: str, new: str) -> Proposal:
        columns = {new if name == old else name: values for name, values in self.columns.items()}
        odd = frozenset(new if name == old else name for name in self.odd)
        return replace(self, pattern=self.pattern.replace(f"{{{old}}}", f"{{{new}}}"), columns=columns, odd=odd)

    def without(self, name: str) -> Proposal:
        columns = {other: values for other, values in self.columns.items() if other != name}
        pattern = re.sub(rf"\*?\{{{name}\}}\*?", "*", self.pattern)
        return replace(self, pattern=pattern, columns=columns, odd=self.odd - {name})


@dataclass
class _Part:
    """One place in the paths, with what each file has there."""

    values: list[str]
    is_gap: bool = False
    """Whether it is a slash or another separator."""

    @property
    def distinct(self) -> set[str]:
        return set(map(caseless, self.values))

    def is_all(self, kind: re.Pattern[str] | str) -> bool:
        return all(re.fullmatch(kind, value) for value in self.distinct)


def propose_pattern(files: Collection[str]) -> Proposal | None:
    """Return a pattern that at least four fifths of the files fit, or None if no part of the paths names subjects."""
    if len(files) < 2:
        return None
    paths = {file: [tidy(name) for name in stem(file).split("/")] for file in files}
    # A lone file of another kind, such as a table among text recordings, must not shape the pattern.
    numbered = {file: names for file, names in paths.items() if re.search(r"\d", "".join(names))}
    paths = numbered if len(numbered) >= _LEAST_SHARE * len(paths) else paths
    choices = [
        (_commonest(paths, len), False),
        (_commonest(paths, lambda names: tuple(_WORD.sub("0", name) for name in names)), False),
    ]
    ends = {file: [names[0], names[-1]] for file, names in paths.items() if len(names) > 1}
    if len(set(map(len, paths.values()))) > 1 and len(set(map(tuple, ends.values()))) == len(paths):
        choices.append((ends, True))
    found = [proposal for chosen, deep in choices if (proposal := _proposal(chosen, deep, files))]
    return max(found, key=lambda one: (bool(one.columns), one.fitting, len(one.columns)), default=None)


def _commonest(paths: _Paths, form: Callable[[list[str]], object]) -> _Paths:
    usual = Counter(map(form, paths.values())).most_common(1)[0][0]
    return {file: names for file, names in paths.items() if form(names) == usual}


def _proposal(paths: _Paths, any_depth: bool, files: Collection[str]) -> Proposal | None:
    """Return the pattern of `paths`, which are equally deep. `any_depth` allows more folders below the first."""
    if len(paths) < _LEAST_SHARE * len(files):
        return None
    parts: list[_Part] = []
    for names in zip(*paths.values(), strict=True):
        parts += [*_words(names), _Part(["/"] * len(paths), is_gap=True)]
    parts.pop()
    if (at := _subject_position(parts)) is None:
        return None
    subject = parts[at]
    parts[at : at + 1] = _without_labels(subject, [part for part in parts if part is not subject])
    pattern = _written(parts, subject).replace("/", "/**/" if any_depth else "/")
    extensions = {file.removeprefix(stem(file)).lower() for file in paths}
    pattern += extensions.pop() if len(extensions) == 1 else ""

    fitting = path_values(pattern, files, SUBJECT)[0]
    if len(fitting) < _LEAST_SHARE * len(files):
        return None
    values: dict[str, dict[str, str]] = defaultdict(dict)
    for own in (own for file, own in fitting.items() if file in paths):
        for name, value in own.items():
            values[name].setdefault(caseless(value), value)
    odd = {name for own in fitting.values() for name, value in own.items() if caseless(value) not in values[name]}
    columns = {name: sorted(own.values(), key=natural_order) for name, own in values.items()}
    subjects = columns.pop(SUBJECT)
    return Proposal(pattern, columns, subjects, len(fitting), frozenset(odd - {SUBJECT}))


def _words(names: Sequence[str]) -> list[_Part]:
    """Split one level of the paths into words, as far as all its names are built alike."""
    split = [[piece for piece in _WORD.split(name) if piece] for name in names]
    shortest = min(map(len, split))
    pieces = [_Part([own[at] for own in split], not _WORD.match(split[0][at])) for at in range(shortest)]
    alike = all(len(part.distinct) == 1 for part in pieces if part.is_gap)
    if alike and all(len(own) == shortest for own in split):
        return _merged(pieces)
    ids = [re.match(r"\D*\d+", name) for name in names]
    if not all(ids):
        return [_Part(list(names))]
    # Names of several forms, such as S01_rest and S01_eyes_open: all that follows the first number is one part.
    heads = [found[0] for found in ids if found]
    tails = [name.removeprefix(head) for name, head in zip(names, heads, strict=True)]
    if not any(tails):
        return _prefixed(heads)
    if len(gaps := {tail[:1] for tail in tails}) == 1 and not _WORD.match(tails[0]):
        return [*_words(heads), _Part([*gaps] * len(names), True), _Part([tail[1:] for tail in tails])]
    return [*_words(heads), _Part(tails, is_gap=True)]


def _prefixed(names: Sequence[str]) -> list[_Part]:
    """Split names such as HC_01 and non_anxious_01 before their last word."""
    found = [re.fullmatch(r"(.+)([-_. ])([^-_. ]+)", name) for name in names]
    if all(found) and len({one[2] for one in found if one}) == 1:
        return [_Part([one[at] for one in found if one], is_gap=at == 2) for at in (1, 2, 3)]
    return [_Part(list(names))]


def _merged(pieces: list[_Part]) -> list[_Part]:
    """Join neighbouring words that say the same, as those of Healthy_Control and Major_Depression do."""
    merged = pieces[:2]
    for part in pieces[2:]:
        before = merged[-2]
        few_words = 1 < len(part.distinct) <= _MOST_VALUES and part.is_all(r"\D+") and before.is_all(r"\D+")
        if few_words and not part.is_gap and _follows(part, before) and _follows(before, part):
            joined = zip(before.values, merged[-1].values, part.values, strict=True)
            merged[-2:] = [_Part(["".join(words) for words in joined])]
        else:
            merged.append(part)
    return merged


def _subject_position(parts: Sequence[_Part]) -> int | None:
    """Return the first part with many values that is no date or counter, or else the one with most values."""
    counts = {
        at: len(part.distinct)
        for at, part in enumerate(parts)
        if not part.is_gap and len(part.distinct) > 1 and not part.is_all(_COUNTER)
    }
    undated = {at: count for at, count in counts.items() if not parts[at].is_all(_DATE)} or counts
    many = [at for at, count in undated.items() if _names_subjects(parts[at], count)]
    return many[0] if many else max(undated, key=lambda at: undated[at], default=None)


def _names_subjects(part: _Part, count: int) -> bool:
    if part.is_all(_PLACE) or (count <= _MOST_VALUES and (part.is_all(_VISIT) or part.is_all(r"(group|stage)\d+"))):
        return False
    return count > _MOST_VALUES or part.is_all(r"(s|p|sub\D*)\d+") or (count > 4 and part.is_all(r".*\d.*"))


def _without_labels(subject: _Part, others: Sequence[_Part]) -> list[_Part]:
    """Return the subject's part, split from a class before it (h01, s01) or a condition after it (S01EC, S01EO)."""
    found = [re.fullmatch(r"([^\W\d_]*)(\d+)([^\W\d_]*)", value) for value in subject.values]
    if not all(found):
        return [subject]
    before, number, after = (_Part([one[at] for one in found if one]) for at in (1, 2, 3))
    head, tail = ([part] if all(part.values) and 1 < len(part.distinct) <= 4 else [] for part in (before, after))
    if head and any(_follows(before, other) and len(other.distinct) <= _MOST_VALUES for other in others):
        head = []  # A folder says so too.
    pieces = [part.values for part in (before, number, after) if not any(part is apart for apart in (*head, *tail))]
    subject.values = ["".join(own) for own in zip(*pieces, strict=True)]
    return [*head, subject, *tail]


def _written(parts: Sequence[_Part], subject: _Part) -> str:
    texts, names, before = [], list[tuple[str, _Part]](), True
    for part in parts:
        before = before and part is not subject
        said = next((name for name, other in names if other.values == part.values), None)
        if part.values == subject.values:
            texts.append(f"{{{SUBJECT}}}")
        elif len(part.distinct) == 1:
            texts.append("*" if re.search(r"[{}*\\]", part.values[0]) else part.values[0])
        elif said:
            texts.append(f"{{{said}}}")
        elif (name := _name(part, subject, before, "".join(texts))) is None:
            texts.append("*")
        else:
            taken = sum(other.rstrip("0123456789") == name for other, _ in names)
            names.append((f"{name}{taken + 1}" if taken else name, part))
            texts.append(f"{{{names[-1][0]}}}")
    return re.sub(r"\*+", "*", "".join(texts))


def _name(part: _Part, subject: _Part, before_subject: bool, written: str) -> str | None:
    """Return the column that a part of the paths seems to be, or None if it is none."""
    values = part.distinct
    if part.is_gap or len(values) > _MOST_VALUES or part.is_all(_COUNTER) or part.is_all(_DATE):
        return None
    if entity := re.search(r"(?<![a-z])(ses|task|acq|run)-$", written, re.I):
        return {"ses": "session"}.get(entity[1].lower(), entity[1].lower())
    if part.is_all(_VISIT):
        return "session"
    if part.is_all(_PLACE):
        return "site"
    if any(map(names_a_condition, values)):
        return "condition"
    ids = defaultdict(set)
    for value, own in zip(part.values, subject.values, strict=True):
        ids[caseless(value)].add(caseless(own))
    by_name = any(is_control(value) or _DIAGNOSIS.fullmatch(value) for value in values) and not part.is_all(r"\d+")
    if by_name or not numbered_afresh(list(ids.values())):
        return "group" if len(values) < len(subject.distinct) or by_name else None
    return "condition" if not before_subject or part.is_all(r"\d+") else "label"


def _follows(part: _Part, other: _Part) -> bool:
    """Return whether the value of `other` fixes that of `part`."""
    return len(set(zip(map(caseless, other.values), map(caseless, part.values), strict=True))) == len(other.distinct)
