"""The search stage: one Tuner runs every search on reused actors.

A Tune trial is a whole TPE search. Its trials share one worker's data, selection and binning, and Tune's own work
per step, which grows with the number of its trials, stays small. Workers that no search is left for help the running
ones: see `side_by_side`.
"""

import logging
import sys
import tempfile
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from ray import tune

from gadray.errors import RunError, StoreError
from gadray.launch import ray_internals
from gadray.pipeline import capacity
from gadray.pipeline.progress import Progress
from gadray.pipeline.search.scheduling import Batch, BatchQueue, make_batches
from gadray.pipeline.search.side_by_side import ALLOWANCES
from gadray.pipeline.search.tasks import SearchTask
from gadray.pipeline.search.worker import SearchWorker
from gadray.process_settings import changed
from gadray.store.study import Study
from gadray.validation.model_spec import model_entries, resolve_entry

_OPENMP_CLASHES = sys.platform == "darwin"
"""There PyTorch and the boosters each load their own OpenMP, which can crash a process (pytorch/pytorch#191933)."""
_MOST_REPORTS_PER_SECOND = 10
"""From all workers together. A worker waits while the driver handles its report."""


@dataclass(frozen=True)
class Searches:
    """One run's share of the stage."""

    study: Study
    todo: list[SearchTask]
    reused: list[SearchTask]
    """These are in the store already, and only count towards progress."""
    placements: list[capacity.Placement]


def run_searches(work: list[Searches], progress: Progress, ray_lives_on: bool) -> None:
    """Run the searches of one run or of several variants. Their results go to the scratch folder that all share."""
    entries = [[resolve_entry(each.study.job, entry) for entry in model_entries(each.study.job)] for each in work]
    left = done = 0
    for each, own in zip(work, entries, strict=True):
        left += sum(own[search.entry].spec.fits for search in each.todo)
        done += sum(own[search.entry].spec.fits for search in each.reused)
    stage = progress.stage("search", "fits", total=left + done, done=done)
    if not left:
        return
    cluster, scratch = capacity.find_cluster(), work[0].study.scratch
    workers = cluster.slots(capacity.Placement(1, 0.0))
    scheduler = _FreeingScheduler(frees_after_interruption=ray_lives_on)

    def allow_helpers(allowances: dict[int, int]) -> None:
        scheduler.free_idle_actors()
        with suppress(StoreError):  # The workers report a full disk.
            scratch.replace(ALLOWANCES, {str(batch): helpers for batch, helpers in allowances.items()})

    scratch.remove(ALLOWANCES)
    numbered = [
        (number, batch)
        for number, (each, own) in enumerate(zip(work, entries, strict=True))
        for batch in make_batches(each.todo, own, each.placements, workers, len(each.study.recordings))
    ]
    numbered.sort(key=lambda item: -item[1].resolved.spec.cost)
    batches = [batch for _, batch in numbered]
    queue = BatchQueue(batches, cluster, stage, progress, allow_helpers)
    worker = tune.with_parameters(
        SearchWorker,
        studies=[each.study for each in work],
        batches=[(number, batch.searches) for number, batch in numbered],
        report_interval_s=max(1, min(workers, len(queue.batches)) / _MOST_REPORTS_PER_SECOND),
    )
    settings = {
        "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
        "TUNE_DISABLE_SIGINT_HANDLER": "1",  # Tune would swallow Ctrl-C and return as if all were done.
        "TUNE_GLOBAL_CHECKPOINT_S": "1e9",  # A run resumes from the store, not from Tune's files.
        "TUNE_MAX_PENDING_TRIALS_PG": str(len(queue.batches)),  # The queue does the limiting.
        "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
        "RAY_AIR_NEW_OUTPUT": "0",
    }
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
    with (
        changed(settings),
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        ray_internals.credentials_kept_from_tune(),
        scheduler,
    ):
        tune.Tuner(
            tune.with_resources(worker, partial(_resources, _kept_apart(queue.batches))),
            tune_config=tune.TuneConfig(
                search_alg=queue,
                scheduler=scheduler,
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: "searches",
            ),
            run_config=tune.RunConfig(
                name=work[0].study.info.id,
                storage_path=folder,
                verbose=0,
                stop=_StopOnFatal(queue),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    if queue.fatal:
        raise queue.fatal
    if queue.failures:
        raise RunError(" ".join([*queue.failures.values(), "The other models' work is kept for the next submission."]))


def _kept_apart(batches: list[Batch]) -> set[int]:
    """Return the positions of the batches that may use PyTorch, where those must not share a worker with the others."""
    libraries = [batch.resolved.spec.estimator_class.libraries for batch in batches] if _OPENMP_CLASHES else []
    return {position for position, named in enumerate(libraries) if named is None or "torch" in named}


def _resources(apart: set[int], config: dict[str, Any]) -> tune.PlacementGroupFactory:
    # Tune reuses an actor only for an equal request, so one byte of memory makes two pools of them.
    mark = {"memory": 1} if config["batch"] in apart else {}
    return tune.PlacementGroupFactory([{"CPU": config["cpu"], "GPU": config["gpu"], **mark}])


class _FreeingScheduler(tune.schedulers.FIFOScheduler):
    """Ends the actors that Tune leaves holding cores: an idle one, and all of them after Ctrl-C."""

    def __init__(self, frees_after_interruption: bool) -> None:
        super().__init__()
        self._frees_after_interruption = frees_after_interruption
        self._controller: Any = None

    def free_idle_actors(self) -> None:
        ray_internals.free_idle_tune_actors(self._controller)

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self._controller = tune_controller

    def __reduce__(self) -> tuple[Any, ...]:
        return tune.schedulers.FIFOScheduler, ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self._frees_after_interruption and kind and not issubclass(kind, Exception):
            ray_internals.free_tune_actors(self._controller)


class _StopOnFatal(tune.Stopper):
    def __init__(self, queue: BatchQueue) -> None:
        self._queue = queue

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self._queue.fatal is not None
