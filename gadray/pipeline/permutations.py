"""The permutation stage: the fits that each serve every permutation, on the driver or on the workers."""

from functools import partial

from gadray.errors import RunError
from gadray.pipeline.progress import Progress
from gadray.pipeline.search.tasks import SearchTask, with_keys
from gadray.store.study import Study
from gadray.validation.outer_fold import Search
from gadray.validation.permutation_test import LabelSets, fit_label_sets, label_sets, shared_searches

_MOST_ROWS_ON_DRIVER = 2500
"""Recordings x fits. Under this, starting workers would take longer than the work."""


def needs_workers(recordings: int, fits: int) -> bool:
    return recordings * fits > _MOST_ROWS_ON_DRIVER


def run_shared_fits(study: Study, progress: Progress, on_worker: bool = False) -> dict[Search, LabelSets]:
    """Return the result of each of `shared_searches`. Those that workers finished earlier are read from the store."""
    if not (searches := shared_searches(study)):
        return {}
    stage, results = progress.stage("permute", "folds", total=len(searches)), {}
    if on_worker or not needs_workers(len(study.recordings), len(searches)):
        labels = label_sets(study)
        for search in searches:
            results[search] = fit_label_sets(study, search, labels)
            stage.advance()
        return results
    from gadray.pipeline.ray_data import run_tasks  # Loads Ray Data, which takes a second.

    tasks = with_keys(study, searches)
    run_tasks(partial(_publish, study), tasks, stage.advance)
    for search, task in zip(searches, tasks, strict=True):
        if (values := study.scratch.load(f"permutations/{task.key}")) is None:
            raise RunError(
                "A fold of the permutation test crashed its worker each time. It may need more memory: "
                "lower multiview's landmarks or use a larger node, and submit the job again."
            )
        results[search] = LabelSets(**values)
    return results


def _publish(study: Study, task: SearchTask) -> str:
    scratch, name = study.scratch, f"permutations/{task.key}"
    if scratch.read(name) is None:
        scratch.publish(name, vars(fit_label_sets(study, task, label_sets(study))))
    return ""
