"""Timing small fits of one model, and extrapolating their time to more windows."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gadray.errors import GadrayError, RunError
from gadray.models.protocol import Context, Samples
from gadray.pipeline.estimate.sample import busy_clock
from gadray.validation.inner_folds import InnerFit, InnerFolds
from gadray.validation.joint_selection import JointSelection, subset_sizes
from gadray.validation.model_spec import ModelSpec
from gadray.validation.trials import Trial

_FEWEST_ROWS = 96
_GROWTH = 3
_LONGEST_LOADING_S = 60
_TIMED_EPOCHS = 3
PATIENCES_TRAINED = {True: 2, False: 5}
"""A net is assumed to train for this many times its `patience`: under the subject split, and under the other."""


@dataclass(frozen=True)
class Timing:
    """The seconds of some tasks at one number of rows, and how such a task's time grows with the rows."""

    rows: int
    seconds: tuple[float, ...]
    curve: dict[int, float]
    """One typical task's seconds at several numbers of rows, `rows` among them."""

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


def time_tasks(tasks: Sequence[Callable[[int], float]], most_rows: int, budget_s: float) -> Timing:
    """Time tasks at the largest size that the budget allows, and a typical one at other sizes.

    A task takes a number of rows and returns its estimated seconds. Those that fail, as trials may, are left out.
    """
    started, errors = busy_clock(), []

    def attempt(task: Callable[[int], float], rows: int) -> tuple[float, float] | None:
        """Return the task's estimate and the time that getting it took."""
        before = busy_clock()
        try:
            return max(task(rows), 1e-6), busy_clock() - before
        except Exception as error:
            errors.append(error)
            return None

    def spent() -> float:
        return (busy_clock() - started) / budget_s

    rows = min(_FEWEST_ROWS, most_rows)
    first, found = next(((task, found) for task in tasks if (found := attempt(task, rows))), (None, None))
    if first is None or found is None:
        error = errors[-1]
        raise error if isinstance(error, GadrayError) else RunError(f"{type(error).__name__}: {error}")
    if found[1] < _LONGEST_LOADING_S:  # The first call also loads the library, which can take far longer than a fit.
        found = attempt(first, rows) or found
    while rows < most_rows and found[1] * _GROWTH * max(len(tasks), 3) < 1.5 * budget_s * (1 - spent()):
        larger = _larger(rows, most_rows)
        if (measured := attempt(first, larger)) is None:
            break
        rows, found = larger, measured
    timed = {first: found}
    for task in tasks:
        if task not in timed and (len(timed) < 3 or spent() < 0.7) and (measured := attempt(task, rows)):
            timed[task] = measured
    mean = np.mean([estimate for estimate, _ in timed.values()])
    typical = min(timed, key=lambda task: abs(timed[task][0] - mean))
    curve, size, took = {rows: timed[typical][0]}, rows, timed[typical][1]
    while size < most_rows and (size == _FEWEST_ROWS or took * _GROWTH < budget_s * (1 - spent())):
        size = _larger(size, most_rows)
        if (measured := attempt(typical, size)) is None:
            break
        curve[size], took = measured
    if rows >= _FEWEST_ROWS and (measured := attempt(typical, rows // _GROWTH)):
        curve[rows // _GROWTH] = measured[0]
    return Timing(rows, tuple(estimate for estimate, _ in timed.values()), curve)


def _larger(rows: int, most_rows: int) -> int:
    """Return the next size. Two sizes close together would give no slope."""
    return most_rows if rows * _GROWTH * 1.5 > most_rows else rows * _GROWTH


class ModelTimer:
    """Times one model's work on evenly spaced windows of a sample. Sizes are those of an outer fold's training set."""

    def __init__(self, spec: ModelSpec, samples: Samples, context: Context) -> None:
        self._spec, self._samples = spec, samples
        self._context = replace(context, threads=1, adjust_for=(), harmonize=None)
        self._selects_jointly = spec.select is not None and spec.select.method == "joint"
        self._folds: tuple[int, InnerFolds] | None = None

    def inner_fits(self, settings: Sequence[dict[str, Any]], most_rows: float, budget_s: float) -> Timing:
        tasks = [partial(self._inner_fit, params) for params in settings]
        return time_tasks(tasks, self._within_sample(most_rows), budget_s)

    def testing(self, settings: Sequence[dict[str, Any]], rows: int) -> float:
        """Return the seconds for each test row of predicting it and of measuring feature importance on it."""
        test = self._thinned(min(rows, 2 * _FEWEST_ROWS))
        for params in settings:
            with suppress(Exception):  # Some settings may fail, as trials do.
                fitted = self._inner_folds(rows).refit(Trial(self._shortened(params)[0]), None)
                started = busy_clock()
                fitted.predict(test)
                fitted.explain(test)
                return (busy_clock() - started) / len(test)
        return 0.0

    def joint_selection(self, most_rows: float, budget_s: float) -> Timing:
        """Time the joint feature selection of one fold."""
        return time_tasks([self._select], self._within_sample(most_rows), budget_s)

    def _within_sample(self, rows: float) -> int:
        return min(max(math.ceil(rows), _FEWEST_ROWS), len(self._samples))

    def _thinned(self, rows: int) -> Samples:
        return self._samples.take(np.linspace(0, len(self._samples) - 1, rows).round().astype(np.intp))

    def _sizes(self) -> list[int]:
        assert self._spec.select
        return subset_sizes(self._spec.select, self._samples.x.shape[1])

    def _inner_folds(self, rows: int) -> InnerFolds:
        if self._folds is None or self._folds[0] != rows:
            selected = None
            if self._selects_jointly:  # Any columns take about as long as the selected ones.
                selected = [np.arange(int(np.median(self._sizes())))] * (self._spec.inner_folds + 1)
            self._folds = rows, InnerFolds(self._spec, self._thinned(rows), self._context, selected=selected)
        return self._folds[1]

    def _inner_fit(self, params: dict[str, Any], rows: int) -> float:
        folds, (shortened, factor) = self._inner_folds(rows), self._shortened(params)
        started = busy_clock()
        folds.fit(InnerFit(shortened, 0))
        return (busy_clock() - started) * factor

    def _shortened(self, params: dict[str, Any]) -> tuple[dict[str, Any], float]:
        """Return a net's settings for a few epochs, and how many times longer it is assumed to train."""
        whole = {**self._spec.estimator_class.defaults, **params}
        if not all(isinstance(whole.get(name), int) for name in ("max_epochs", "patience")):
            return params, 1.0
        expected = whole.get("warmup_epochs", 0) + PATIENCES_TRAINED[self._context.by_subject] * whole["patience"]
        timed = min(_TIMED_EPOCHS, whole["max_epochs"])
        return params | {"max_epochs": timed, "patience": timed}, min(expected, whole["max_epochs"]) / timed

    def _select(self, rows: int) -> float:
        assert self._spec.select
        joint, sizes = JointSelection(self._spec, self._thinned(rows), self._context), self._sizes()
        started = busy_clock()
        ranking = joint.rank(0)
        ranked = busy_clock()
        joint.try_size([ranking], round(float(np.mean(sizes))))
        return (ranked - started) * self._spec.select.repeats + (busy_clock() - ranked) * len(sizes)
