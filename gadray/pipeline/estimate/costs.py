"""From timed fits to the cost of every search of a job, in seconds of one core."""

import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gadray.errors import RunError
from gadray.job.schema import EXTERNAL, Job, ModelEntry
from gadray.models.protocol import Model
from gadray.pipeline.estimate.replay import Steps
from gadray.pipeline.estimate.sample import CohortSample, prepare_sample
from gadray.pipeline.estimate.timing import ModelTimer, Timing
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.search.tasks import OuterFold, ResolvedEntry, outer_folds, resolve_entry
from gadray.validation.model_spec import ModelSpec, make_context, model_entries
from gadray.validation.splits import fold_grid
from gadray.validation.tpe import TPE

_SETTINGS_TIMED = 8
_SEARCH_OVERHEAD_S, _TRIAL_OVERHEAD_S = 0.05, 0.015
"""For the store, TPE's suggestions and scoring."""
_RACE = {True: (0.45, 0.5, 0.5), False: (0.8, 0.35, 1.0)}
"""What a race is assumed to run, under the subject split and under the other: the share of its trials, of their later
inner folds, and of its finalists."""


@dataclass(frozen=True)
class ModelCost:
    entry: ModelEntry
    estimator_class: type[Model]
    searches: list[tuple[Steps, int]]
    """Each distinct search, and how many there are like it."""
    selection_s: float
    """Of joint feature selection, which runs before the searches."""
    longest_trial_s: float

    @property
    def seconds(self) -> float:
        return self.selection_s + sum(count * sum(map(sum, steps)) for steps, count in self.searches)


@dataclass(frozen=True)
class JobCost:
    recordings: int
    timed_recordings: int
    seconds_per_recording: float
    models: list[ModelCost]


@dataclass(frozen=True)
class _Timed:
    """One model's measurements under one split, at one window length."""

    full: Timing
    screening: Timing | None
    screening_share: float
    seconds_per_test_row: float
    selection: Timing | None


def measure_job(plan: Plan, say: Callable[[str], None], budget_s: float = 12.0) -> JobCost:
    """Time the job's work on this machine. `budget_s` is roughly the time spent on each model under each split."""
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        say("Preparing a sample of the recordings.")
        sample, models = prepare_sample(plan, folder, 2 * budget_s), []
        for entry in model_entries(plan.job):
            say(f"Timing {entry.label}.")
            try:
                models.append(_measure_model(plan, sample, resolve_entry(plan.job, entry), budget_s))
            except RunError as error:
                raise RunError(f"The model {entry.label} cannot be timed, since its fits fail with {error}") from error
    recordings = sum(len(each.cohort.usable) for each in (plan, *plan.external.values()))
    return JobCost(recordings, round(sample.share * len(plan.cohort.usable)), sample.seconds_per_recording, models)


def _measure_model(plan: Plan, sample: CohortSample, resolved: ResolvedEntry, budget_s: float) -> ModelCost:
    job, spec, windows = plan.job, resolved.spec, sorted(plan.job.windows_of(resolved.entry))
    rows = {window: _cohort_rows(sample, resolved, window) for window in windows}
    folds = Counter(_fold_kinds(plan))
    # A table of features has the same columns at every window length, but a signal has not.
    timed_windows = sorted({windows[0], windows[-1] if resolved.inputs.kind == "signal" else windows[0]})
    timed = {}
    for by_subject in {kind[0] for kind in folds}:
        largest = max(training for subject, training, _ in folds if subject == by_subject)
        for window in timed_windows:
            most_rows, budget = largest * rows[window], budget_s / len(timed_windows)
            timed[by_subject, window] = _time(job, sample, resolved, by_subject, window, most_rows, budget)
    searches, selection_s, longest_trial_s = [], 0.0, 0.0
    for (by_subject, training, testing), count in folds.items():
        for window in windows:
            # Between the timed lengths, the shortest and the longest are mixed.
            longer = float(np.interp(math.log(window), np.log(timed_windows), range(len(timed_windows))))
            nearest = timed_windows[round(longer)]
            found = timed[by_subject, nearest]
            size, scale = training * rows[window], 1.0
            if resolved.inputs.kind == "signal":
                size = training * rows[nearest]
                ends = [np.mean(timed[by_subject, end].full.at(training * rows[end])) for end in timed_windows]
                scale = float(ends[0] ** (1 - longer) * ends[-1] ** longer / np.mean(found.full.at(size)))
            steps = _search_steps(spec, found, by_subject, size, size * testing / training)
            searches.append((tuple(tuple(scale * seconds for seconds in step) for step in steps), count))
            longest_trial_s = max(longest_trial_s, scale * max(found.full.at(size)) * _inner_folds(spec))
            if found.selection:
                inner = found.selection.at(size * _inner_share(spec))[0]
                selection_s += count * (spec.inner_folds * inner + found.selection.at(size)[0])
    return ModelCost(resolved.entry, spec.estimator_class, searches, selection_s, longest_trial_s)


def _cohort_rows(sample: CohortSample, resolved: ResolvedEntry, window: float) -> float:
    recording = sample.study.arrays.windows_of_recordings(window)
    return len(np.unique(recording) if resolved.inputs.kind == "recording" else recording) / sample.share


def _fold_kinds(plan: Plan) -> Iterator[tuple[bool, float, float]]:
    """Yield for each outer fold whether it keeps subjects whole, and the cohort's shares for training and testing."""
    settings, usable = plan.job.evaluation, plan.cohort.usable
    subjects = len({entry.subject for entry in usable})
    groups = len({entry.columns.get(settings.group_by or "") for entry in usable})

    def tested(fold: OuterFold) -> float:
        if fold.split == EXTERNAL:
            return 0.0
        folds = fold_grid(settings, fold.split, subjects, groups)[1]
        return 1 / folds if folds > 1 else settings.test_size

    for fold in outer_folds(plan.job, subjects, groups):
        yield fold.split != "segment", (1 - tested(fold)) * fold.share, tested(fold)


def _time(
    job: Job,
    sample: CohortSample,
    resolved: ResolvedEntry,
    by_subject: bool,
    window: float,
    most_rows: float,
    budget_s: float,
) -> _Timed:
    spec, estimator_class = resolved.spec, resolved.spec.estimator_class
    samples = sample.study.samples(resolved.inputs, window)
    context = make_context(job, resolved.entry, len(sample.study.info.classes), job.seed, by_subject)
    timer, settings = ModelTimer(spec, samples, context), _random_settings(spec)
    screening, share = None, 1.0
    if _races(spec):
        share = min(1.0, max(estimator_class.screening_share, 4 * len(sample.study.recordings) / len(samples)))
        whole = [{**estimator_class.defaults, **params} for params in settings]
        cheaper = [estimator_class.screening_params(params, share) for params in whole]
        if estimator_class.screening_share < 1 or cheaper != whole:
            screening = timer.inner_fits(cheaper, most_rows * share, budget_s / 3)
    full = timer.inner_fits(settings, most_rows, budget_s)
    joint = spec.select is not None and spec.select.method == "joint"
    return _Timed(
        full,
        screening,
        share,
        timer.testing(settings, full.rows),
        timer.joint_selection(most_rows, budget_s) if joint else None,
    )


def _random_settings(spec: ModelSpec) -> list[dict[str, Any]]:
    if not spec.trials:
        return [dict(spec.fixed)]
    suggestions = TPE(spec.space, 3 * _SETTINGS_TIMED, seed=0).random_suggestions()
    return [spec.fixed | params for params in suggestions]


def _search_steps(spec: ModelSpec, timed: _Timed, by_subject: bool, rows: float, test_rows: float) -> Steps:
    """Return the fits of one search with this many training rows. Its trials take the timed settings in turn."""
    folds, trials = _inner_folds(spec), _distinct_trials(spec)
    full = timed.full.at(rows)
    typical, random_trials = float(np.mean(full)), max(1, round(trials / 3))
    if _races(spec):
        run, later_folds, of_finalists = _RACE[by_subject]
        most_finalists = max(1, spec.trials // 10)
        trials = min(max(round(run * spec.trials), min(4, spec.trials - 1)), spec.trials - most_finalists, trials)
        cheap = _repeated(timed.screening.at(rows * timed.screening_share) if timed.screening else full, trials)
        later = sum(cheap) * (folds - 1) * later_folds
        steps = [tuple(cheap[:random_trials]), (sum(cheap[random_trials:]) + later,)]
        if timed.screening:
            steps.append((typical,) * folds * max(1, round(of_finalists * most_finalists)))
    else:
        each = _repeated(full, trials)
        steps = [tuple(seconds for seconds in each[:random_trials] for _ in range(folds))]
        steps += [(seconds,) * folds for seconds in each[random_trials:]]
    refit = 0.0 if _validates_itself(spec) else float(np.mean(timed.full.at(rows / _inner_share(spec))))
    overhead = _SEARCH_OVERHEAD_S + _TRIAL_OVERHEAD_S * trials
    return (*steps, (refit + test_rows * timed.seconds_per_test_row + overhead,))


def _repeated(seconds: list[float], count: int) -> list[float]:
    """Return `count` of these times, in turn, scaled so that their mean stays the same."""
    chosen = list(islice(cycle(seconds), count))
    return [value * float(np.mean(seconds) / np.mean(chosen)) for value in chosen]


def _distinct_trials(spec: ModelSpec) -> int:
    """Return how many trials are fitted. A small space repeats itself, and a repeat costs nothing."""
    if not spec.trials:
        return 1
    sizes = [len(d.choice) if d.choice else d.int[1] - d.int[0] + 1 if d.int else math.inf for d in spec.space.values()]
    return int(min(spec.trials, math.prod(sizes)))


def _races(spec: ModelSpec) -> bool:
    return spec.strategy == "race" and spec.trials > 1


def _validates_itself(spec: ModelSpec) -> bool:
    return spec.estimator_class.validates_itself and spec.select is None


def _inner_folds(spec: ModelSpec) -> int:
    return 1 if _validates_itself(spec) else spec.inner_folds


def _inner_share(spec: ModelSpec) -> float:
    """Return the share of an outer fold's training rows on which an inner fit trains."""
    return 1 - 1 / spec.inner_folds if spec.inner_folds > 1 else 0.75
