"""Sentences on the data: the kind of run, mixed conditions and references, shared signal, recordings left out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from gadray.report.sentences.phrases import Check, RunFacts, count, first_few


def kind_of_run(run: RunFacts) -> Iterator[Check]:
    job = run.job
    if run.simulated:
        yield "simulated", "warning", "The data is simulated: these figures say nothing about real EEG."
    if job.quick:
        yield "quick", "warning", "This is a quick run, a smoke test on part of the data. Do not report it."
    if job.evaluation.shuffle_labels:
        message = "The labels were shuffled among the subjects as a control: there is nothing real to learn."
        yield "shuffled", "warning", message


def mixed(run: RunFacts) -> Iterator[Check]:
    used = run.used
    blocks = [text.split("; ") for text in used.get("blocks", pd.Series()).fillna("") if text]
    if mixing := [names for names in blocks if len(names) > 1]:
        names = first_few(list(dict.fromkeys(name for names in mixing for name in names)), 6)
        message = f"The signal mixes conditions ({names}) in {len(mixing)} of {count(len(used), 'recording')}"
        if run.job.data.blocks:
            yield "blocks", "info", f"{message}, as data.blocks asks."
        else:
            yield "blocks", "warning", f"{message}, and their windows are pooled. Set data.blocks to keep one."
    references = Counter(name for name in used.get("reference", pd.Series()).fillna("") if name)
    if len(references) > 1:
        names = first_few([f"{name}: {amount}" for name, amount in references.most_common()], 6)
        message = f"The recordings have different references ({names})"
        if run.job.preprocess.reference == "average":
            yield "references", "info", f"{message}. The average reference removes that difference."
        else:
            yield "references", "warning", f"{message}, which changes every feature. Set preprocess.reference: average."


def unequal_lengths(limits: Mapping[float, int], whole_recording: Sequence[str]) -> Iterator[Check]:
    """Yield what was done because length follows the target. `limits` holds the windows used, by window length."""
    if not limits:
        return
    used = first_few([f"{count(limit, 'window')} of {window:g} s" for window, limit in limits.items()])
    message = (
        "The amount of usable signal differs with the target, which would inflate the group differences. "
        f"They and the group means therefore use only the start of the signal: at most {used}."
    )
    if whole_recording:
        message += (
            f" That cannot be done for features of a whole recording ({', '.join(whole_recording)}), whose p and q may "
            "be too small. Set data.max_seconds to the shorter length."
        )
    yield "lengths", "warning" if whole_recording else "info", message


def overlaps(table: pd.DataFrame) -> Iterator[Check]:
    across: list[str] = []
    within: list[str] = []
    for _, row in table.iterrows():
        pairs = within if row["first_subject"] == row["second_subject"] else across
        pairs.append(f"{row['first']} and {row['second']}, {row['seconds']:.0f} s")
    if across:
        message = (
            f"Recordings of different subjects share signal ({first_few(across)}). One person may be on both "
            "sides of the subject split, which inflates the scores. Remove one of each pair."
        )
        yield "overlaps", "warning", message
    if within:
        yield "overlaps", "info", f"Recordings of one subject share signal ({first_few(within)}): it counts twice."


def left_out(run: RunFacts) -> Iterator[Check]:
    cohorts = [("", "recordings", run.recordings)]
    if len(run.external_recordings):
        by_name = run.external_recordings.groupby("cohort", sort=False)
        cohorts += [(f" in {name}", "external_recordings", table) for name, table in by_name]
    for where, table, recordings in cohorts:
        for status, check, what in (
            ("duplicate", "duplicates", "Left out as copies of others"),
            ("skipped", "skipped", "Skipped"),
        ):
            if names := recordings.loc[recordings["status"] == status, "recording"].astype(str).tolist():
                amount = f"{len(names)} of {count(len(recordings), 'recording')} ({first_few(names)})"
                yield check, "warning", f"{what}{where}: {amount}. The {table} table gives the reasons."
