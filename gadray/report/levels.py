"""What the report says of a design within people: in the main result, the flow of participants and the methods."""

from collections.abc import Iterator

import pandas as pd

from gadray.cohort.levels import people_lacking_a_level
from gadray.job.schema import AUTO, Job
from gadray.printing import counted, first_few, listed, with_interval
from gadray.report.run_tables import RunTables, where

_MOST_NAMED = 30


def design_phrase(job: Job) -> str:
    """Return the words that follow "On 36 held-out subjects" in the main result."""
    if job.within is None or job.target is None:
        return ""
    first, *others = job.within.levels
    first = f"{job.within.column or 'block'} " * first.isdigit() + first
    of_score = f"predicting the {job.outcome} " * job.predicts_change
    return {
        "change": f", {of_score}from the EEG's change between {first} and {others[-1]}",
        "views": f", from {listed(job.within.levels)} together",
        "transfer": f", fitted on {first} and tested on {listed(others)}",
        "condition": "",
    }[job.within.use]


def lacking_sentence(recordings: pd.DataFrame) -> str:
    """Return the sentence that counts and names the people who lack a level, or an empty text."""
    lacking = people_lacking_a_level(zip(recordings["subject"], recordings["reason"], strict=True))
    people = f"{counted(len(lacking), 'subject')}, {first_few(lacking, _MOST_NAMED)}"
    return f"Left out for lack of a usable recording at some level: {people}." if lacking else ""


def level_checks(results: pd.DataFrame, recordings: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
    for _, row in where(results, model=AUTO, split="subject", metric="paired_accuracy").iterrows():
        message = (
            "Given two recordings of one person, the model tells which is which with a paired accuracy of "
            f"{with_interval(row, label='95% interval ')}, where chance is 0.50."
        )
        yield "paired_accuracy", "info", message
    if sentence := lacking_sentence(recordings):
        yield "levels", "warning", f"{sentence} If they differ from those who stayed, the result may not hold for all."


def level_methods(run: RunTables) -> Iterator[str]:
    job, within = run.job, run.job.within
    if within:
        first, *others = within.used_levels
        source = f"{within.column} was" if within.column else "the block was marked"
        yield f"Each subject needed a usable recording in which {source} {first}, and one at {listed(others)}."
        if within.use == "change":
            yield (
                f"The models' input was each feature at {others[-1]} less the subject's mean at {first}. Matrices were "
                "instead whitened by that mean, which gives their change in tangent space (Zanini et al. 2018, "
                "doi:10.1109/TBME.2017.2742541)."
            )
        elif within.use == "views":
            yield "The models' input was the features of all these recordings, side by side."
        elif within.use == "transfer":
            yield f"Models were fitted on {first} alone, and tested on {listed(others)} of held-out subjects."
        if job.target and job.target.per == "recording" and within.combines:
            yield f"We took {job.target.column} at {others[-1]}{f', less its value at {first}' * job.predicts_change}."
        if job.evaluation.columns and not job.per_recording:
            yield f"Covariates were taken at {first}."
    if len(where(run.table("results"), metric="paired_accuracy")):
        yield (
            "Paired accuracy was the share of a held-out subject's pairs of recordings from different classes for "
            "which the true assignment was more probable than the reverse, averaged over subjects."
        )


def tested_value(job: Job) -> str:
    """Return what the tests of single features take from each person, if it is not simply the mean."""
    if job.within is None or job.per_recording:
        return ""
    if job.uses("change"):
        return (
            f"Each value is a subject's change from {job.within.levels[0]} to {job.within.levels[-1]}, on the scale "
            "that models take, which for power is log10."
        )
    return f"Each value is a subject's mean over {listed(job.within.levels)}."
