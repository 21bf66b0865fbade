"""The search stage: one Tuner runs every search on reused actors.

A Tune trial is a whole TPE search. A search is sequential anyway, so nothing is lost, and its trials share one
worker's data, selection and binning. Tune's own work per step grows with the number of its trials, which stays
small this way.
"""

import logging
import tempfile
import time
import warnings
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, Self

from ray import tune
from threadpoolctl import threadpool_limits

from gadray.errors import GadrayError, RunError, StoreError
from gadray.evaluation.recipe import model_entries
from gadray.pipeline import capacity
from gadray.pipeline.batches import Batch, Workload, make_batches
from gadray.pipeline.fold import run_fold
from gadray.pipeline.progress import Progress, Stage
from gadray.pipeline.searches import Search, make_setup
from gadray.store.study import Study
from gadray.variables import changed

ATTEMPTS = 8
"""Per batch. Finding the one trial that kills its worker takes three."""
_MOST_REPORTS_PER_SECOND = 10
"""From all workers together. A worker waits while the driver handles its report."""


def run_searches(
    study: Study,
    searches: list[Search],
    reused: list[Search],
    placements: list[capacity.Placement],
    progress: Progress,
    ray_lives_on: bool,
) -> None:
    setups = [make_setup(study.job, entry) for entry in model_entries(study.job)]
    left, done = (sum(setups[search.entry].recipe.fits for search in some) for some in (searches, reused))
    stage = progress.stage("search", "fits", total=left + done, done=done)
    if not searches:
        return
    workers = capacity.most_workers()
    router = _Router(make_batches(searches, setups, placements, workers), workers, stage, progress)
    worker = tune.with_parameters(
        _Worker,
        study=study,
        batches=[batch.searches for batch in router.batches],
        report_interval_s=max(1, min(workers, len(router.batches)) / _MOST_REPORTS_PER_SECOND),
    )
    settings = {
        "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
        "TUNE_DISABLE_SIGINT_HANDLER": "1",  # Tune would swallow Ctrl-C and return as if all were done.
        "TUNE_GLOBAL_CHECKPOINT_S": "1e9",  # A run resumes from the store, not from Tune's files.
        "TUNE_MAX_PENDING_TRIALS_PG": str(len(router.batches)),  # The router does the limiting.
        "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
        "RAY_AIR_NEW_OUTPUT": "0",
    }
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
    with (
        changed(settings),
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        _FreeingScheduler() if ray_lives_on else nullcontext() as scheduler,
    ):
        tune.Tuner(
            tune.with_resources(worker, _resources),
            tune_config=tune.TuneConfig(
                search_alg=router,
                scheduler=scheduler,
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: "searches",
            ),
            run_config=tune.RunConfig(
                name=study.info.id,
                storage_path=folder,
                verbose=0,
                stop=_StopOnFatal(router),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    if router.fatal:
        raise router.fatal
    if router.failures:
        raise RunError(" ".join([*router.failures.values(), "The other models' work is kept for the next submission."]))


def _resources(config: dict[str, Any]) -> tune.PlacementGroupFactory:
    return tune.PlacementGroupFactory([{"CPU": config["cpu"], "GPU": config["gpu"]}])


class _Router(tune.search.Searcher):
    """Hands out batches, from one queue per kind of resource so that GPUs and cores both stay busy."""

    def __init__(self, batches: list[Batch], workers: int, stage: Stage, progress: Progress) -> None:
        super().__init__()
        self.batches, self._workload = batches, Workload(batches)
        self.failures: dict[str, str] = {}
        self.fatal: GadrayError | None = None
        self._workers, self._stage, self._progress = workers, stage, progress
        self._queues: dict[capacity.Placement, deque[int]] = defaultdict(deque)
        for index, batch in sorted(enumerate(batches), key=lambda item: -item[1].placement.gpu):
            self._queues[batch.placement].append(index)
        self._in_flight: dict[capacity.Placement, int] = defaultdict(int)
        self._index: dict[str, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Tune pickles its searcher in order to resume, which gadray does from the store."""
        return tune.search.Searcher, ()

    def set_search_properties(self, *args: Any, **kwargs: Any) -> bool:
        return True

    def suggest(self, trial_id: str) -> Any:
        for placement, queue in self._queues.items():
            # One more than can run: a waiting trial takes over the next free actor, or makes a cluster grow.
            while queue and self._in_flight[placement] <= self._workers // placement.cpu:
                index = queue.popleft()
                batch = self.batches[index]
                if batch.setup.entry.label not in self.failures:
                    self._index[trial_id] = index
                    self._in_flight[placement] += 1
                    return {
                        "batch": index,
                        "crashes": batch.attempts,
                        "cpu": placement.cpu,
                        "gpu": placement.gpu,
                    }
        return None if self._index else self.FINISHED

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        batch = self.batches[self._index[trial_id]]
        fits = max(result["fits"] - batch.fits_done, 0)
        batch.fits_done += fits
        seconds = result["time_this_iter_s"]
        self._stage.advance(fits, (seconds, self._workload.record(batch.setup.entry.label, fits, seconds)))

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if result and not error:
            self.on_trial_result(trial_id, result)
        index = self._index.pop(trial_id)
        batch = self.batches[index]
        self._in_flight[batch.placement] -= 1
        if error:
            batch.attempts += 1
            if batch.attempts < ATTEMPTS:
                self._queues[batch.placement].appendleft(index)
            else:
                self._fail(batch, f"its worker died {ATTEMPTS} times. It may need more memory, or a smaller size")
        elif result and result["store_error"]:
            self.fatal = StoreError(result["store_error"])
        elif result and result["failure"]:
            self._fail(batch, result["failure"])

    def _fail(self, batch: Batch, cause: str) -> None:
        label = batch.setup.entry.label
        if label not in self.failures:
            self.failures[label] = f"The model {label} cannot be fitted: {cause.rstrip('.')}."
            self._progress.say(f"The model {label} failed. The run will finish the others, then stop.")


class _FreeingScheduler(tune.schedulers.FIFOScheduler):
    """Frees Tune's actors after Ctrl-C. Tune leaves them, and on a Ray that lives on they would hold its cores."""

    _controller: Any = None

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self._controller = tune_controller._tune_controller

    def __reduce__(self) -> tuple[Any, ...]:
        return tune.schedulers.FIFOScheduler, ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self._controller and kind and not issubclass(kind, Exception):
            self._controller._actor_manager.cleanup()


class _StopOnFatal(tune.Stopper):
    def __init__(self, router: _Router) -> None:
        self._router = router

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self._router.fatal is not None


class _Worker(tune.Trainable):
    def setup(  # type: ignore[override]
        self, config: dict[str, Any], study: Study, batches: list[list[Search]], report_interval_s: float
    ) -> None:
        self._study, self._batches, self._report_interval_s = study, batches, report_interval_s
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._fits = 0
        self._work = self._run(self._batches[new_config["batch"]], new_config)
        return True

    def step(self) -> dict[str, Any]:
        report: dict[str, Any] = {"done": True, "failure": "", "store_error": ""}
        deadline = time.monotonic() + self._report_interval_s
        try:
            for _ in self._work:
                if time.monotonic() > deadline:
                    report["done"] = False
                    break
        except StoreError as error:
            report["store_error"] = str(error)
        except Exception as error:
            report["failure"] = str(error) if isinstance(error, GadrayError) else f"{type(error).__name__}: {error}"
        return report | {"fits": self._fits}

    def _run(self, searches: list[Search], config: dict[str, Any]) -> Iterator[None]:
        setup = make_setup(self._study.job, model_entries(self._study.job)[searches[0].entry])
        with threadpool_limits(config["cpu"]):
            for number, search in enumerate(searches, start=1):
                for _ in run_fold(self._study, setup, search, capacity.device(config["gpu"]), config["crashes"] > 0):
                    self._fits += setup.recipe.inner_folds
                    yield
                self._fits = number * setup.recipe.fits
