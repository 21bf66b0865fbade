"""Small cohort folders for tests that read no signal."""

from gadray.cohort.discovery.joining import find_cohort
from gadray.job.schema import Job

CLASSES = {"column": "group", "task": "classification"}
SCORE = {"column": "hama", "task": "regression"}


def lay_out(folder, table, files=(), name="participants.tsv"):
    """Writes empty files and a table, given as bytes, as text, or as rows with `|` for a tab."""
    for file in (name, *files):
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).touch()
    if isinstance(table, list):
        table = "\n".join(table).replace("|", "\t") + "\n"
    (folder / name).write_bytes(table.encode() if isinstance(table, str) else table)
    return folder


def find(folder, target=None, evaluation=None, **data):
    return find_cohort(Job(data={"path": str(folder), **data}, target=target, evaluation=evaluation or {}))


def owners(cohort):
    return {entry.recording: entry.subject for entry in cohort.usable}


def targets(cohort):
    return {entry.subject: entry.target for entry in cohort.usable}


def reasons(cohort):
    return {entry.recording: entry.reason for entry in cohort.entries if entry.reason}


def noted(cohort, text):
    return any(text in note for note in cohort.notes)
