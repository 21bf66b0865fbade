"""A replay of the search stage's schedule with known fit times, for a cluster of any size."""

import heapq
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from gadray.pipeline.capacity import Cluster, Placement
from gadray.pipeline.search.side_by_side import WORTH_SHARING_S, share_idle_workers

HELPER_START_S = 10.0
"""For a helper to be allowed, to start and to read its data."""

Steps = tuple[tuple[float, ...], ...]
"""The seconds of a search's fits. The steps follow one another, and the fits within a step may run side by side."""


@dataclass(frozen=True)
class TimedSearch:
    placement: Placement
    steps: Steps

    @property
    def seconds(self) -> float:
        return sum(map(sum, self.steps))


def replay(searches: Sequence[TimedSearch], cluster: Cluster, side_by_side: bool = True) -> float:
    """Return the wall seconds of these searches, started longest first. The GPUs and the cores work independently."""
    ordered = sorted(searches, key=lambda search: -search.seconds)
    pools = ([search for search in ordered if bool(search.placement.gpu) == on_gpu] for on_gpu in (False, True))
    return max(_replay_pool(pool, cluster, side_by_side) for pool in pools)


def _replay_pool(searches: list[TimedSearch], cluster: Cluster, side_by_side: bool) -> float:
    share = {search.placement: 1 / cluster.slots(search.placement) for search in searches}
    waiting, now, used = deque(range(len(searches))), 0.0, 0.0
    running: dict[int, Placement] = {}
    allowed: dict[int, int] | None = None
    events: list[tuple[float, int, int, int]] = []  # When a search is ready for its next step, with how many helpers.
    while waiting or events:
        while waiting and used + share[searches[waiting[0]].placement] <= 1 + 1e-9:
            number = waiting.popleft()
            running[number] = searches[number].placement
            used += share[running[number]]
            heapq.heappush(events, (now, number, 0, 0))
        now, number, step, helpers = heapq.heappop(events)
        if step == len(searches[number].steps):
            used -= share[running.pop(number)]
            allowed = None
            continue
        fits, wanted = searches[number].steps[step], 0
        if side_by_side and not waiting and len(fits) > 1 and max(fits) >= WORTH_SHARING_S:
            allowed = share_idle_workers(cluster, running) if allowed is None else allowed
            wanted = min(allowed[number], len(fits) - 1)
        heapq.heappush(events, (now + _step_seconds(fits, wanted, helpers), number, step + 1, wanted))
    return now


def _step_seconds(fits: Sequence[float], helpers: int, already_up: int) -> float:
    """Return when the last fit ends, if each goes to the worker that is free first."""
    free_at = [0.0 if worker <= already_up else HELPER_START_S for worker in range(helpers + 1)]
    end = 0.0
    for seconds in fits:
        finish = free_at[0] + seconds
        heapq.heapreplace(free_at, finish)
        end = max(end, finish)
    return end
