"""Timing tasks on a growing number of rows within a budget, and extrapolating their time to more rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gadray.errors import GadrayError, RunError
from gadray.pipeline.estimate.sample import busy_clock

FEWEST_ROWS = 96
GROWTH = 3
_LONGEST_LOADING_S = 60
_TASKS_PER_SIZE = 3

Task = Callable[[int], float]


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
