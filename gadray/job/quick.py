"""Shrinks a job to a smoke test. The plan then takes fewer subjects, and each model its smallest size."""

from typing import Any

from gadray.job.overrides import follow_lengths
from gadray.job.schema import Job

SUBJECTS_PER_CLASS = 8
SUBJECTS_FOR_REGRESSION = 16
_TRIALS = 2


def shrink(job: Job) -> Job:
    """Return the job with fewer windows, folds and trials. A job that is already quick is left as it is."""
    content: dict[str, Any] = job.model_dump(mode="json") | {"quick": True}
    windows, evaluation = content["windows"], content["evaluation"]

    lengths = windows["seconds"] = sorted({min(windows["seconds"]), max(windows["seconds"])})
    follow_lengths(content)
    seconds = max(40, 4 * lengths[-1])
    for data in (content["data"], *evaluation["external"].values()):
        if (simulate := data["simulate"]) and isinstance(simulate["seconds"], dict):
            simulate["seconds"] = {group: min(length, seconds) for group, length in simulate["seconds"].items()}
        elif simulate:
            simulate["seconds"] = min(simulate["seconds"], seconds)
        data["max_seconds"] = min(data["max_seconds"] or seconds, seconds)

    content["search"].update(trials=min(job.search.trials, _TRIALS), inner_folds=min(job.search.inner_folds, 1))
    evaluation.update(folds=2, repeats=1, permutations=min(job.evaluation.permutations, 2))
    if evaluation["scheme"] == "leave_one_out":
        evaluation["scheme"] = "kfold"
    for entry in content["models"]:
        if entry["trials"]:
            entry["trials"] = min(entry["trials"], _TRIALS)
        if entry["select"]:
            entry["select"].update(repeats=1, folds=2, sizes=sorted(entry["select"]["sizes"])[:2])
    return Job.model_validate(content)
