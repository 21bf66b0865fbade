"""The searcher by which the driver hands batches to Tune, and learns how they fare."""

from collections import defaultdict, deque
from typing import Any

from ray import tune

from gadray.errors import GadrayError, StoreError
from gadray.pipeline import capacity
from gadray.pipeline.progress import Progress, Stage
from gadray.pipeline.search.batches import Batch, Workload

_ATTEMPTS = 8
"""Per batch. Finding the one trial that kills its worker takes three."""


class Router(tune.search.Searcher):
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
                if batch.resolved.entry.label not in self.failures:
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
        self._stage.advance(fits, (seconds, self._workload.record(batch.resolved.entry.label, fits, seconds)))

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if result and not error:
            self.on_trial_result(trial_id, result)
        index = self._index.pop(trial_id)
        batch = self.batches[index]
        self._in_flight[batch.placement] -= 1
        if error:
            batch.attempts += 1
            if batch.attempts < _ATTEMPTS:
                self._queues[batch.placement].appendleft(index)
            else:
                self._fail(batch, f"its worker died {_ATTEMPTS} times. It may need more memory, or a smaller size")
        elif result and result["store_error"]:
            self.fatal = StoreError(result["store_error"])
        elif result and result["failure"]:
            self._fail(batch, result["failure"])

    def _fail(self, batch: Batch, cause: str) -> None:
        label = batch.resolved.entry.label
        if label not in self.failures:
            self.failures[label] = f"The model {label} cannot be fitted: {cause.rstrip('.')}."
            self._progress.say(f"The model {label} failed. The run will finish the others, then stop.")
