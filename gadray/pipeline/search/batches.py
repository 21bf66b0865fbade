"""Shares the searches out as Tune trials, and estimates the work that is left."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from gadray.pipeline.capacity import Placement
from gadray.pipeline.search.tasks import ResolvedEntry, SearchTask

_BATCHES_PER_WORKER = 8
_MOST_BATCHES = 1000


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
    """The slowest first, so that no long search is left to run alone at the end."""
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
    """The workers' seconds that are left, from each model's own pace once it has one."""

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
        self._left[model] -= fits
        self._done[model] += fits
        self._seconds[model] += seconds
        paces = {name: self._seconds[name] / count for name, count in self._done.items() if count}
        # A family's cost is a weak guide, since a job's sizes move it a hundredfold, so only its root is trusted.
        per_cost = min((pace / math.sqrt(self._costs[name]) for name, pace in paces.items()), default=0.0)
        return sum(left * paces.get(name, per_cost * math.sqrt(self._costs[name])) for name, left in self._left.items())
