"""The text that `gadray check` prints about a cohort."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from gadray.cohort.amplifiers import amplifier_notes
from gadray.cohort.columns import DIAGNOSIS, Column, number_range, summarise_columns
from gadray.cohort.inspection import Inspection
from gadray.cohort.levels import design_lines, shared_levels
from gadray.cohort.names import caseless
from gadray.job.schema import Job
from gadray.printing import counted, first_few, printable

_MOST_BLOCKS = 20
_MOST_PROBLEMS = 8
_WIDTH = 100


def overview(job: Job, inspection: Inspection) -> str:
    """Return the text. The long lists come first, so that the totals stay on the screen."""
    cohort, headers = inspection.cohort, inspection.headers
    unused = [entry for entry in cohort.entries if entry.reason is not None]
    columns = [] if job.target else summarise_columns(inspection)
    sections = {
        "Used": _usable_lines(job, inspection),
        "Used, with a remark": _remark_lines(
            (flag, entry.recording) for entry in cohort.usable for flag in headers[entry.recording].flags
        ),
        "Not used": _remark_lines((str(entry.reason), entry.recording) for entry in unused),
        "Blocks, for data.blocks": block_lines(inspection),
        "Designs within people": _design_lines(job, inspection),
        "Reference": _reference_lines(inspection),
        "Notes": [*cohort.notes, *_diagnosis_warnings(inspection, columns)],
        "Target" if job.target else "Columns that could be the target": (
            _target_lines(job, inspection) if job.target else [f"{c.name}: {c.description}" for c in columns]
        ),
    }
    lines = []
    for title, body in sections.items():
        lines += [title, *(f"  {line}" for line in body), ""] if body else []
    return "\n".join(map(printable, [*lines, _totals(inspection)]))


def summary_lines(job: Job, inspection: Inspection) -> list[str]:
    """Return the overview without its long lists: the totals, the target, the commonest problems, and the notes."""
    cohort, problems = inspection.cohort, defaultdict(list)
    for entry in cohort.entries:
        if entry.reason is not None:
            problems["Not used", entry.reason].append(entry.recording)
        for flag in inspection.headers[entry.recording].flags if entry.reason is None else ():
            problems["Used, with a remark", flag].append(entry.recording)
    commonest = sorted(problems, key=lambda problem: (problem[0], -len(problems[problem])))
    return [
        _totals(inspection),
        *_target_lines(job, inspection),
        *(f"{kind}: {first_few(problems[kind, text], 3)}: {text}" for kind, text in commonest[:_MOST_PROBLEMS]),
        *["gadray check --job lists the other problems."] * (len(commonest) > _MOST_PROBLEMS),
        *cohort.notes,
        *_design_lines(job, inspection),
    ]


def _design_lines(job: Job, inspection: Inspection) -> list[str]:
    if job.within:
        return []
    headers = inspection.headers
    marked = ((recording, name) for recording, header in headers.items() for name, _ in header.blocks)
    blocks = shared_levels(marked, len(headers))
    return design_lines([*inspection.cohort.levels.items(), *([(None, blocks)] if blocks else [])])


def _diagnosis_warnings(inspection: Inspection, columns: Iterable[Column]) -> Iterator[str]:
    """Yield a warning for each filter or rate that goes with a column such as group, when no job names a target."""
    for column in columns:
        if column.classes and not column.changes and DIAGNOSIS.fullmatch(caseless(column.name)):
            entries = [replace(entry, target=column.labels.get(entry.subject)) for entry in inspection.cohort.usable]
            notes = amplifier_notes(entries, inspection.headers, column.name)
            yield from (note for note in notes if note not in inspection.cohort.notes)


def _totals(inspection: Inspection) -> str:
    cohort = inspection.cohort
    subjects = {entry.subject for entry in cohort.usable}
    minutes = sum(inspection.headers[entry.recording].seconds for entry in cohort.usable) / 60
    recordings = counted(len(cohort.usable), "simulated recording" if cohort.simulated else "recording")
    return (
        f"{recordings} of {counted(len(subjects), 'subject')} can be used ({minutes:,.1f} minutes), "
        f"and {len(cohort.entries) - len(cohort.usable):,} cannot."
    )


def _usable_lines(job: Job, inspection: Inspection) -> list[str]:
    """Return the lines of a table with one row for each usable recording."""
    rows = [("subject", job.target.column if job.target else "", "Hz", "seconds", "recording")]
    for entry in inspection.cohort.usable:
        header = inspection.headers[entry.recording]
        target = f"{entry.target:g}" if isinstance(entry.target, float) else entry.target or ""
        rows.append((entry.subject, target, f"{header.rate_hz:g}", f"{header.seconds:.0f}", entry.recording))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width).rstrip() for row in rows
    ]
    return lines if len(rows) > 1 else []


def _remark_lines(remarks: Iterable[tuple[str, str]]) -> list[str]:
    """Return lines that give each remark once, commonest first, below the recordings that it concerns."""
    recordings = defaultdict(list)
    for remark, recording in remarks:
        recordings[remark].append(recording)
    lines = []
    for remark in sorted(recordings, key=lambda remark: -len(recordings[remark])):
        # No-break spaces keep each name on one line.
        names = ", ".join(name.replace(" ", "\xa0") for name in recordings[remark])
        wrapped = textwrap.wrap(f"{names}:", _WIDTH, break_long_words=False, break_on_hyphens=False)
        lines += [*(line.replace("\xa0", " ") for line in wrapped), f"    {remark}"]
    return lines


def block_lines(inspection: Inspection) -> list[str]:
    """Return a line for each block that the files mark, with its minutes."""
    seconds: dict[str, list[float]] = defaultdict(list)
    spellings: dict[str, str] = {}
    for header in inspection.headers.values():
        for name, length_s in header.blocks:
            seconds[spellings.setdefault(name.casefold(), name)].append(length_s)
    names = sorted(seconds, key=lambda name: -len(seconds[name]))
    lines = [
        f"{name}: {sum(seconds[name]) / 60:,.1f} minutes in {counted(len(seconds[name]), 'recording')}"
        for name in names
    ]
    return lines[:_MOST_BLOCKS] + [f"and {len(lines) - _MOST_BLOCKS:,} more"] * (len(lines) > _MOST_BLOCKS)


def _reference_lines(inspection: Inspection) -> list[str]:
    counts = Counter(inspection.headers[entry.recording].reference for entry in inspection.cohort.usable)
    lines = [f"{name or 'not stated'}: {counted(count, 'recording')}" for name, count in counts.most_common()]
    return lines if any(counts) else []


def _target_lines(job: Job, inspection: Inspection) -> list[str]:
    """Return a line with the class counts, or with the range of a continuous target."""
    units = {
        entry.recording if job.per_recording else entry.subject: entry.target for entry in inspection.cohort.usable
    }
    if job.target is None or not units:
        return []
    if job.classifies:
        counts = Counter(units.values())
        text = ", ".join(f"{name} ({counts[name]})" for name in inspection.cohort.classes)
    else:
        text = number_range([target for target in units.values() if isinstance(target, float)])
    return [f"{job.target.column}: {text}" + ", counted by recording" * job.per_recording]
