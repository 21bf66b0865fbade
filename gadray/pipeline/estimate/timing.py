"""Timing fits within a budget, and extrapolating their time to more rows and to more rounds or epochs."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gadray.errors import GadrayError, RunError
from gadray.models.boosters.booster import EarlyStopping
from gadray.models.protocol import Model

FEWEST_ROWS = 96
GROWTH = 3
_LONGEST_LOADING_S = 60
_TASKS_PER_SIZE = 3

Params = dict[str, Any]
Task = Callable[[int], float]
Steps = tuple[tuple[float, ...], ...]
"""The seconds of a search's fits. The steps follow one another, and the fits within a step may run side by side."""


@dataclass(frozen=True)
class Timing:
    """The seconds of some tasks at one number of rows, and how such a task's time grows with the rows."""

    rows: int
    seconds: tuple[float, ...]
    curve: dict[int, float]
    """The tasks' mean seconds at several numbers of rows, `rows` among them."""

    def at(self, rows: float) -> list[float]:
        """Return each task's seconds at this number of rows."""
        return [seconds * extrapolate(self.curve, rows) / self.curve[self.rows] for seconds in self.seconds]

    def mean_at(self, rows: float) -> float:
        return float(np.mean(self.at(rows)))

    def times(self, factor: float) -> Timing:
        return replace(self, seconds=tuple(factor * seconds for seconds in self.seconds))

    @classmethod
    def of(cls, seconds: Callable[[float], Sequence[float]], most_rows: float) -> Timing:
        """Return the timing of tasks whose seconds are known for any number of rows."""
        sizes = [math.ceil(most_rows * 2.0**power) for power in range(-6, 2)]
        return cls(sizes[-2], tuple(seconds(sizes[-2])), {rows: float(np.mean(seconds(rows))) for rows in sizes})


def busy_clock() -> float:
    """Return seconds on a clock that stops while this thread waits for a core, so other programs do not count."""
    waited_ns = 0
    with suppress(OSError, IndexError):
        waited_ns = int(Path("/proc/thread-self/schedstat").read_text().split()[1])
    return time.perf_counter() - waited_ns / 1e9


def extrapolate(curve: dict[int, float], rows: float) -> float:
    """Return the seconds at this number of rows: interpolated, or beyond the measurements continued from the last two.

    Time that grew less than the rows is a fixed part and a proportional one. Time that grew more is a power law.
    """
    sizes = sorted(curve)
    seconds = np.maximum.accumulate([curve[size] for size in sizes])
    if rows <= sizes[-1]:
        return float(np.interp(rows, sizes, seconds))
    if len(sizes) == 1:
        return float(seconds[-1] * rows / sizes[-1])
    power = math.log(seconds[-1] / seconds[-2]) / math.log(sizes[-1] / sizes[-2])
    if power > 1:
        # Small boosters grow faster than their rows while their trees are still filling, which does not go on.
        return float(seconds[-1] * (rows / sizes[-1]) ** min((1 + power) / 2, 2))
    slope = max((seconds[-1] - seconds[-2]) / (sizes[-1] - sizes[-2]), 0.1 * seconds[-1] / sizes[-1])
    return float(seconds[-1] + slope * (rows - sizes[-1]))


def time_tasks(tasks: Sequence[Task], most_rows: int, budget_s: float) -> Timing:
    """Time tasks at the largest size that the budget allows, and a few of them at other sizes.

    A task takes a number of rows and returns its estimated seconds. Those that fail, as trials may, are left out.
    """
    started, errors = busy_clock(), []

    def attempt(task: Task, rows: int) -> tuple[float, float] | None:
        """Return the task's estimate and the time that getting it took."""
        before = busy_clock()
        try:
            return max(task(rows), 1e-6), busy_clock() - before
        except Exception as error:
            errors.append(error)
            return None

    def spent() -> float:
        return (busy_clock() - started) / budget_s

    rows = min(FEWEST_ROWS, most_rows)
    first, found = next(((task, found) for task in tasks if (found := attempt(task, rows))), (None, None))
    if first is None or found is None:
        error = errors[-1]
        raise error if isinstance(error, GadrayError) else RunError(f"{type(error).__name__}: {error}")
    if found[1] < _LONGEST_LOADING_S:  # The first call also loads the library, which can take far longer than a fit.
        found = attempt(first, rows) or found
    while rows < most_rows and found[1] * GROWTH * max(len(tasks), 3) < 1.5 * budget_s * (1 - spent()):
        larger = next_size(rows, most_rows)
        if (measured := attempt(first, larger)) is None:
            break
        rows, found = larger, measured
    timed = {first: found}
    for task in tasks:
        if task not in timed and (len(timed) < 3 or spent() < 0.7) and (measured := attempt(task, rows)):
            timed[task] = measured
    seconds = {task: estimate for task, (estimate, _) in timed.items()}
    took = {task: took for task, (_, took) in timed.items()}
    curve = {rows: float(np.mean(list(seconds.values())))}

    def at_size(size: int, growth: float, at_least_one: bool) -> dict[Task, float]:
        """Return every task's seconds at another size: a few measured, and the others by their median ratio."""
        found: dict[Task, float] = {}
        for task in list(seconds)[:_TASKS_PER_SIZE]:
            affordable = took[task] * growth < budget_s * (1 - spent())
            if (affordable or (at_least_one and not found)) and (measured := attempt(task, size)):
                found[task], took[task] = measured[0], max(took[task], measured[1])
        if not found:
            return {}
        ratio = float(np.median([found[task] / seconds[task] for task in found]))
        found = {task: found.get(task, ratio * seconds[task]) for task in seconds}
        curve[size] = float(np.mean(list(found.values())))
        return found

    if rows >= FEWEST_ROWS:
        at_size(rows // GROWTH, 1 / GROWTH, at_least_one=True)
    while rows < most_rows and (grown := at_size(next_size(rows, most_rows), GROWTH, rows == FEWEST_ROWS)):
        rows, seconds = next_size(rows, most_rows), grown
    return Timing(rows, tuple(seconds.values()), curve)


def next_size(rows: int, most_rows: int) -> int:
    """Return the next size. Two sizes close together would give no slope."""
    return most_rows if rows * GROWTH * 1.5 > most_rows else rows * GROWTH


# Whole fits can be timed only at small sizes, where early stopping makes their times too erratic to extrapolate. So a
# few rounds or epochs are timed, and what follows says how many a whole fit is expected to train.

PATIENCES_TRAINED = {True: 2, False: 5}
"""A net is assumed to train for this many times its `patience`: under the subject split, and under the other."""
ROUND_LIMITS, EPOCH_LIMITS = ("max_rounds", "min_rounds", "patience"), ("max_epochs", "patience")
_TIMED_ROUNDS, _TIMED_EPOCHS, _MEMBERS_PER_TIMED = 10, 3, 25
_LARGE_STEP = 0.25
PILOT = {"learning_rate": _LARGE_STEP, "max_rounds": 160, "min_rounds": 1, "patience": 8}
"""A booster's settings for a quick fit that shows how far it boosts."""
_USUAL_BOOSTING = {True: 4.0, False: 10.0}
"""The best round times the learning rate, as on the public cohorts. It counts as one pilot."""
_FURTHER_THAN_PILOT = {True: 1.25, False: 1.6}
"""A real fit boosts this many times further, since with small steps its validation loss falls for longer."""
_SEGMENT_POWER = 0.2
"""Under the segment split it also boosts further with this power of the rows. By subject, more windows add little."""


@dataclass(frozen=True)
class Length:
    trained: float
    kept: float
    """By the refit, which trains for the median of what the inner fits kept."""
    timed: int
    limits: tuple[str, ...]
    """The parameters that make a fit train for an exact number."""
    timed_with: Params = field(default_factory=dict)

    def cut(self, params: Params, count: int) -> Params:
        return params | self.timed_with | dict.fromkeys(self.limits, count)

    def seconds(self, run: Callable[[Params], float], params: Params, count: float) -> float:
        """Return the seconds that `run` would take at this length. What it spends only once is counted once."""
        several = run(self.cut(params, min(self.timed, math.ceil(count))))
        if count <= self.timed:
            return several
        each = max(several - run(self.cut(params, 1)), 0) / (self.timed - 1)
        return several + each * (count - self.timed)


class ExpectedLengths:
    """For one model under one split. Its kind is told by the names of its parameters, so plug-ins count too."""

    def __init__(self, estimator_class: type[Model], by_subject: bool) -> None:
        self._defaults, self._by_subject = estimator_class.defaults, by_subject
        self.boosts = all(name in self._defaults for name in PILOT)
        self.trains_in_epochs = all(isinstance(self._defaults.get(name), int) for name in EPOCH_LIMITS)
        self._boosting = [_USUAL_BOOSTING[by_subject]]

    def add_pilot(self, rounds: int, share_of_rows: float) -> None:
        """Take note of a pilot's best round. Its product with the learning rate holds for other rates."""
        with_all_rows = 1.0 if self._by_subject else min(share_of_rows, 1) ** -_SEGMENT_POWER
        self._boosting.append(_LARGE_STEP * rounds * _FURTHER_THAN_PILOT[self._by_subject] * with_all_rows)

    def of(self, params: Params) -> Length | None:
        """Return the length of a fit with these settings, or None for a model that is fitted in one go."""
        whole = {**self._defaults, **params}
        if self.boosts:
            return self._rounds(whole, self._boosting)
        if self.trains_in_epochs:
            return self._epochs(whole, whole["patience"])
        if isinstance(members := whole.get("n_estimators"), int):
            return Length(members, members, max(2, members // _MEMBERS_PER_TIMED), ("n_estimators",))
        return None

    def of_screening(self, params: Params, cheaper: Params) -> Length | None:
        """Return the length of a race's `cheaper` form of a fit."""
        whole = {**self._defaults, **params}
        if self.trains_in_epochs:
            return self._epochs(whole, cheaper["patience"])
        if not self.boosts:
            return self.of(cheaper)
        if all(cheaper[name] == whole[name] for name in PILOT):
            return None
        # Its steps are as large as a pilot's, and its short patience cuts off the longest fits.
        return self._rounds(cheaper, [float(np.median(self._boosting)) / _FURTHER_THAN_PILOT[self._by_subject]])

    def _rounds(self, whole: Params, boosting: list[float]) -> Length:
        rate, rule = whole["learning_rate"], EarlyStopping.of(whole)
        best = np.array(boosting) / rate
        trained = float(np.clip(best + rule.patience, rule.min_rounds, rule.max_rounds).mean())
        kept = float(np.clip(np.median(best), rule.min_rounds, rule.max_rounds))
        # With larger steps, the timed rounds pass from a fit's early trees to its later ones.
        larger = max(rate, min(rate * trained / _TIMED_ROUNDS, _LARGE_STEP))
        return Length(trained, kept, _TIMED_ROUNDS, ROUND_LIMITS, {"learning_rate": larger})

    def _epochs(self, whole: Params, patience: int) -> Length:
        best = whole.get("warmup_epochs", 0) + (PATIENCES_TRAINED[self._by_subject] - 1) * whole["patience"]
        trained, kept = (min(epochs, whole["max_epochs"]) for epochs in (best + patience, best))
        return Length(trained, kept, _TIMED_EPOCHS, EPOCH_LIMITS)
