"""The text that `gadray check` prints about a cohort."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from gadray.cohort.inspection import Inspection
from gadray.cohort.names import counted, natural_order
from gadray.cohort.tables.cells import as_number, is_text, read_labels, read_numbers
from gadray.cohort.tables.participants import read_participants
from gadray.cohort.tables.table import Row, Table
from gadray.errors import InputError
from gadray.job.schema import Job
from gadray.printing import printable

_MOST_CLASSES = 8
_WIDTH = 100


def overview(job: Job, inspection: Inspection) -> str:
    """Return the text. The long lists come first, so that the totals stay on the screen."""
    cohort, headers = inspection.cohort, inspection.headers
    unused = [entry for entry in cohort.entries if entry.reason is not None]
    sections = {
        "Used": _usable_lines(job, inspection),
        "Used, with a remark": _remark_lines(
            (flag, entry.recording) for entry in cohort.usable for flag in headers[entry.recording].flags
        ),
        "Not used": _remark_lines((str(entry.reason), entry.recording) for entry in unused),
        "Notes": list(cohort.notes),
        "Target" if job.target else "Columns that could be the target": (
            _target_lines(job, inspection) if job.target else _column_lines(job, inspection)
        ),
    }
    lines = []
    for title, body in sections.items():
        lines += [title, *(f"  {line}" for line in body), ""] if body else []
    subjects = {entry.subject for entry in cohort.usable}
    minutes = sum(headers[entry.recording].seconds for entry in cohort.usable) / 60
    recordings = counted(len(cohort.usable), "simulated recording" if cohort.simulated else "recording")
    lines.append(
        f"{recordings} of {counted(len(subjects), 'subject')} can be used ({minutes:,.1f} minutes), "
        f"and {len(unused):,} cannot."
    )
    return "\n".join(map(printable, lines))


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


def _target_lines(job: Job, inspection: Inspection) -> list[str]:
    """Return a line with the class counts, or with the range of a continuous target."""
    targets = list({entry.subject: entry.target for entry in inspection.cohort.usable}.values())
    if job.target is None or not targets:
        return []
    if job.classifies:
        counts = Counter(targets)
        return [f"{job.target.column}: " + ", ".join(f"{name} ({counts[name]})" for name in inspection.cohort.classes)]
    return [f"{job.target.column}: {_range([target for target in targets if isinstance(target, float)])}"]


def _column_lines(job: Job, inspection: Inspection) -> list[str]:
    """Return a line for each column that could be the target."""
    table = inspection.table
    if table is None:
        return []
    usable = {entry.subject for entry in inspection.cohort.usable}
    kept = [one for one in read_participants(table, job).rows if one.kept]
    # When nothing can be read yet, the counts in the table are still worth seeing.
    rows = {one.subject: one.row for one in reversed(kept) if one.subject in usable or not usable}
    return list(_likely_targets(table, list(rows.values())[::-1], job.data.id_column))


def _likely_targets(table: Table, rows: list[Row], id_column: str) -> Iterator[str]:
    """Describe each column of numbers or of a few repeated labels. Free text, such as names, is never shown."""
    for column, title in enumerate(table.header):
        if not title or column in (table.find(id_column), table.find("file")):
            continue
        labels = read_labels(rows, column)
        counts = Counter(filter(None, labels))
        cells = [row.cell(column) for row in rows]
        if 2 <= len(counts) <= min(_MOST_CLASSES, (counts.total() + 1) / 2):
            text = ", ".join(f"{name} ({counts[name]})" for name in sorted(counts, key=natural_order))
            missing = labels.count(None)
        elif len(counts) > 1 and sum(as_number(cell) is not None for cell in cells) > sum(map(is_text, cells)):
            try:
                numbers = [number for number in read_numbers(table, rows, column) if number is not None]
            except InputError as error:
                yield f"{title}: {str(error).removeprefix(f'{table.name}, ')}"
                continue
            text, missing = _range(numbers), len(rows) - len(numbers)
        else:
            continue
        yield f"{title}: {text}" + (f"; missing for {counted(missing, 'subject')}" if missing else "")


def _range(numbers: Sequence[float]) -> str:
    return f"{counted(len(numbers), 'number')} from {min(numbers):g} to {max(numbers):g}"
