"""A job's measured cost on one cluster: core-hours, wall time, the time limit to ask for, and warnings."""

import heapq
import math
import textwrap
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from gadray.job.schema import BASELINE
from gadray.pipeline import gpus
from gadray.pipeline.capacity import Cluster, Placement
from gadray.pipeline.estimate.costs import JobCost, ModelCost
from gadray.pipeline.estimate.timing import PATIENCES_TRAINED, Steps
from gadray.pipeline.search.side_by_side import WORTH_SHARING_S, share_idle_workers
from gadray.printing import duration, two_digits

HELPER_START_S = 10.0
"""For a helper to be allowed, to start and to read its data."""
NET_GPU_SPEED, BOOSTER_GPU_SPEED = 50, 5
"""How many times faster than one core a whole GPU is assumed to be. Neither was measured."""
_FIXED_S = 12.0
"""Starting Ray, the statistics and the report: 8 to 20 s on the benchmarks' machine."""
_RESULTS_S = 6.0
"""A variant's statistics and report."""
_IMPRACTICAL_S = 24 * 3600
_MARGIN = 2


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


@dataclass(frozen=True)
class Venue:
    """Where the job would run."""

    name: str
    cluster: Cluster
    limit_s: float | None = None
    """The working time within SLURM's time limit."""
    requeues: int = 0


@dataclass(frozen=True)
class PlacedModel:
    cost: ModelCost
    placement: Placement

    @property
    def is_net(self) -> bool:
        return (
            gpus.libraries_of(self.cost.estimator_class) == ["torch"] or self.cost.estimator_class.gpu == "by_default"
        )

    @property
    def speed(self) -> float:
        """How many times faster than one core a fit is."""
        on_gpu = self.placement.gpu * (NET_GPU_SPEED if self.is_net else BOOSTER_GPU_SPEED)
        return max(on_gpu, 1.0) if self.placement.gpu else self.placement.cpu

    def searches(self) -> list[TimedSearch]:
        found = []
        for steps, count in self.cost.searches:
            scaled = tuple(tuple(seconds / self.speed for seconds in step) for step in steps)
            found += [TimedSearch(self.placement, scaled)] * count
        return found

    def batches(self) -> list[TimedSearch]:
        """Return what the workers are handed: the searches, with cheap ones joined end to end."""
        searches, size = self.searches(), self.cost.per_batch
        groups = (searches[first : first + size] for first in range(0, len(searches), size))
        return [TimedSearch(self.placement, tuple(step for each in group for step in each.steps)) for group in groups]


class Forecast:
    def __init__(self, cost: JobCost, venue: Venue) -> None:
        self.cost, self.venue, cluster = cost, venue, venue.cluster
        self.models = [PlacedModel(model, cluster.place(model.entry, model.estimator_class)) for model in cost.models]
        batches = [batch for model in self.models for batch in model.batches()]
        cores = cluster.slots(Placement(1, 0.0))
        before = math.ceil(cost.recordings / cores) * cost.seconds_per_recording * cost.preparations
        before += sum(model.selection_s for model in cost.models) / cores
        after = sum(math.ceil(len(step) / cores) * max(step) for step in cost.permutations)
        after += math.ceil(cost.variants / cores) * _RESULTS_S if cost.variants > 1 else 0
        self.wall_s = _FIXED_S + before + replay(batches, cluster) + after

    def describe(self) -> str:
        lines = [*self._table(), "", f"wall time   about {duration(self.wall_s)} on {self.venue.name}"]
        lines.append(f'ask for     time: "{slurm_time(_MARGIN * self.wall_s)}"')
        for paragraph in (*(f"Warning: {warning}" for warning in self.warnings()), self._assumptions()):
            lines += ["", textwrap.fill(paragraph, 110, break_on_hyphens=False)]
        return "\n".join(lines)

    def warnings(self) -> list[str]:
        found, limit_s, requeues = [], self.venue.limit_s, self.venue.requeues
        if limit_s and self.wall_s > limit_s * (requeues + 1):
            found.append(
                f"The job cannot end within its time limit and {requeues} requeues: it needs about "
                f"{math.ceil(self.wall_s / limit_s)} turns of {duration(limit_s)}. Raise `time`, `requeues` or "
                "`nodes`, or make the search smaller."
            )
        for model in self.models:
            label, trial_s = model.cost.entry.label, model.cost.longest_trial_s / model.speed
            if limit_s and trial_s > limit_s and not model.is_net:
                found.append(
                    f"One trial of {label} takes up to {duration(trial_s)}, and starts again after each requeue. "
                    "Raise `time` above that."
                )
            if model.is_net and not model.placement.gpu:
                alone_s = replay(model.searches(), self.venue.cluster)
                if alone_s > _IMPRACTICAL_S:
                    found.append(f"{label} needs a GPU to be practical: on these cores it takes {duration(alone_s)}.")
        return found

    def _table(self) -> list[str]:
        prepare_s = self.cost.recordings * self.cost.seconds_per_recording * self.cost.preparations
        rows, core_s, gpu_s = [["preparing", "", _hours(prepare_s), "", ""]], prepare_s, 0.0
        for model in self.models:
            seconds = [search.seconds for search in model.searches()]
            on_cores, on_gpus = sum(seconds) * model.placement.cpu, sum(seconds) * model.placement.gpu
            core_s, gpu_s = core_s + on_cores + model.cost.selection_s, gpu_s + on_gpus
            if model.cost.entry.label != BASELINE:
                figures = [_hours(on_cores), _hours(on_gpus), duration(max(seconds))]
                rows.append([model.cost.entry.label, f"{len(seconds):,}", *figures])
            if model.cost.selection_s:
                rows.append(["  its joint selection", "", _hours(model.cost.selection_s), "", ""])
        if permutations_s := sum(map(sum, self.cost.permutations)):
            rows.append(["permutation test", "", _hours(permutations_s), "", ""])
            core_s += permutations_s
        header = ["", "searches", "core-hours", "GPU-hours", "longest search"]
        rows = [header, *rows, ["total", "", _hours(core_s), _hours(gpu_s), ""]]
        columns = [number for number in range(len(header)) if any(row[number] for row in rows[1:])]
        widths = {number: max(len(row[number]) for row in rows) for number in columns}
        return ["  ".join((str.rjust if n else str.ljust)(row[n], widths[n]) for n in columns).rstrip() for row in rows]

    def _assumptions(self) -> str:
        sentences = [
            f"Timed on this machine, with {self.cost.timed_recordings} of the {self.cost.recordings} recordings, "
            "for a store that is empty. The true time may be half or twice this, so the limit to ask for is twice it."
        ]
        if self.cost.variants > 1:
            sentences.append(f"All {self.cost.variants} variants are counted.")
        if any(model.is_net for model in self.models):
            sentences.append(
                f"A net is assumed to stop after {PATIENCES_TRAINED[True]} times its patience, "
                f"and after {PATIENCES_TRAINED[False]} times under the segment split."
            )
        if any(model.placement.gpu for model in self.models):
            sentences.append(
                f"No GPU was timed: a whole one is assumed to be {NET_GPU_SPEED} times as fast as one core for a net "
                f"and {BOOSTER_GPU_SPEED} times for a booster, and a share of one in proportion."
            )
        if any(model.placement.cpu > 1 and not model.placement.gpu for model in self.models):
            sentences.append("A fit on several cores is assumed to be that many times faster.")
        return " ".join(sentences)


def slurm_time(seconds: float) -> str:
    """Return a time limit in SLURM's form, rounded up to 10 minutes, or to the hour from two hours on."""
    step = 10 if seconds < 7200 else 60
    hours, minutes = divmod(step * math.ceil(seconds / 60 / step), 60)
    days, hours = divmod(hours, 24)
    return f"{days}-{hours:02}:{minutes:02}:00" if days else f"{hours:02}:{minutes:02}:00"


def _hours(seconds: float) -> str:
    return two_digits(seconds / 3600) if seconds else ""
