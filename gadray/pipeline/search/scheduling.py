"""Grouping searches into batches, handing those to Ray Tune as its trials, and estimating the work that is left."""

import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from ray import tune

from gadray.errors import GadrayError, StoreError
from gadray.pipeline.capacity import Placement
from gadray.pipeline.progress import Progress, Stage
from gadray.pipeline.search.tasks import ResolvedEntry, SearchTask

_BATCHES_PER_WORKER = 8
_MOST_BATCHES = 1000
_ATTEMPTS = 8
"""Per batch. Finding the one trial that kills its worker takes three."""


@dataclass
class Batch:
    """Searches of one model that a Tune trial runs in turn: usually one, more when they are cheap or very many."""

    searches: list[SearchTask]
    resolved: ResolvedEntry
    placement: Placement
    attempts: int = 0
    fits_done: int = 0


def make_batches(
    searches: list[SearchTask], entries: list[ResolvedEntry], placements: list[Placement], workers: int
) -> list[Batch]:
    """Group the searches into batches, slowest first, so that no long search is left to run alone at the end."""
    size = math.ceil(len(searches) / max(_MOST_BATCHES, _BATCHES_PER_WORKER * workers))
    batches = []
    for (entry, _), group in groupby(searches, key=lambda search: (search.entry, search.window)):
        resolved, same = entries[entry], list(group)
        # A batch should outlast the start of a Tune trial, so it holds at least one LightGBM fit's worth of work.
        step = max(size, math.ceil(1 / max(_cost(resolved), 1e-3)))
        batches += [Batch(same[i : i + step], resolved, placements[entry]) for i in range(0, len(same), step)]
    return sorted(batches, key=lambda batch: (-_cost(batch.resolved), batch.searches[0].window))


def _cost(resolved: ResolvedEntry) -> float:
    return resolved.spec.fits * resolved.spec.estimator_class.cost


class Workload:
    """An estimate of the workers' remaining seconds, from each model's measured time per fit once it has one."""

    def __init__(self, batches: list[Batch]) -> None:
        self._costs = {
            batch.resolved.entry.label: max(batch.resolved.spec.estimator_class.cost, 1e-3) for batch in batches
        }
        self._left: Counter[str] = Counter()
        for batch in batches:
            self._left[batch.resolved.entry.label] += len(batch.searches) * batch.resolved.spec.fits
        self._done: Counter[str] = Counter()
        self._seconds = dict.fromkeys(self._costs, 0.0)

    def record(self, model: str, fits: int, seconds: float) -> float:
        """Record that `fits` fits of a model took `seconds`, and return the estimated seconds left."""
        self._left[model] -= fits
        self._done[model] += fits
        self._seconds[model] += seconds
        paces = {name: self._seconds[name] / count for name, count in self._done.items() if count}
        # A model's nominal cost is a weak guide, since a job's sizes move it a hundredfold: use its square root.
        per_cost = min((pace / math.sqrt(self._costs[name]) for name, pace in paces.items()), default=0.0)
        return sum(left * paces.get(name, per_cost * math.sqrt(self._costs[name])) for name, left in self._left.items())


class BatchQueue(tune.search.Searcher):
    """A Tune searcher that hands out batches, from one queue per placement so that GPUs and cores stay busy."""

    def __init__(self, batches: list[Batch], workers: int, stage: Stage, progress: Progress) -> None:
        super().__init__()
        self.batches, self._workload = batches, Workload(batches)
        self.failures: dict[str, str] = {}
        self.fatal: GadrayError | None = None
        self._workers, self._stage, self._progress = workers, stage, progress
        self._queues: dict[Placement, deque[int]] = defaultdict(deque)
        for index, batch in sorted(enumerate(batches), key=lambda item: -item[1].placement.gpu):
            self._queues[batch.placement].append(index)
        self._in_flight: dict[Placement, int] = defaultdict(int)
        self._index: dict[str, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as an empty searcher. Tune saves its searcher to resume, but gadray resumes from the store."""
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
