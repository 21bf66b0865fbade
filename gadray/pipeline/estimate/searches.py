"""The fits that a search will run, and their seconds from a few timed settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice, zip_longest
from typing import Any

import numpy as np
from scipy.stats import qmc

from gadray.job.values import Dimension
from gadray.pipeline.estimate.model_timer import PilotRace
from gadray.pipeline.estimate.timing import Params, Steps, Timing
from gadray.validation.model_spec import ModelSpec
from gadray.validation.race import RUNNER_UP, most_finalists
from gadray.validation.tpe import random_trials

_SETTINGS_TIMED = 8
_SEARCH_OVERHEAD_S, _TRIAL_OVERHEAD_S = 0.05, 0.015
"""For the store, TPE's suggestions and scoring."""


@dataclass(frozen=True)
class RaceWork:
    """What a race runs on average."""

    trials: float
    """The distinct ones."""
    later_folds: float
    """The share of their inner folds after the first."""
    finalists: float
    finalist_settings: list[Params]
    """Settings like the finalists'."""


@dataclass(frozen=True)
class TimedModel:
    """One model's measurements under one split, at one window length."""

    full: Timing
    screening: Timing | None
    screening_share: float
    race: RaceWork | None
    refit_share: float
    """Of an inner fit's rounds or epochs. A refit that is told how many were kept needs no patience."""
    testing: Timing | None


def spread_settings(spec: ModelSpec) -> list[Params]:
    """Return settings that cover the search space evenly, as do the first two and the first four of them."""
    if not spec.trials:
        return [dict(spec.fixed)]
    points = qmc.Sobol(len(spec.space), seed=0).random(_SETTINGS_TIMED)
    return [_setting(spec, point) for point in points]


def usual_race(spec: ModelSpec, by_subject: bool) -> RaceWork:
    """Return the work of a race like those on the public cohorts."""
    share_of_trials, later_folds = (0.4, 0.65) if by_subject else (0.65, 0.4)
    further_finalists, chosen_for_cost = (0.1, 0.75) if by_subject else (0.65, 0.25)
    finalists = most_finalists(spec.trials)
    trials = min(max(share_of_trials * spec.trials, RUNNER_UP), spec.trials - finalists, _distinct_trials(spec))
    return RaceWork(
        trials, later_folds, 1 + further_finalists * (finalists - 1), _like_finalists(spec, chosen_for_cost)
    )


def observed_race(spec: ModelSpec, races: Sequence[PilotRace]) -> RaceWork:
    trials, fits = sum(race.trials for race in races), sum(race.fits for race in races)
    later_folds = (fits - trials) / (trials * max(spec.fits_per_trial - 1, 1))
    # Each race's first finalist comes first, since there may be time for only a few settings.
    finalists = [params for place in zip_longest(*(race.finalists for race in races)) for params in place if params]
    return RaceWork(trials / len(races), later_folds, len(finalists) / len(races), finalists[:_SETTINGS_TIMED])


def _like_finalists(spec: ModelSpec, share: float) -> list[Params]:
    """Return `spread_settings`, with `share` of them made cheaper.

    When its best trials score alike, a race picks the cheapest of them. So those settings take the cheapest of a few
    random values of each parameter. Parameters that do not affect the cost still cover the space evenly.
    """
    estimator_class, rng, found = spec.estimator_class, np.random.default_rng(0), []

    def cost(params: Params) -> float:
        return estimator_class.relative_cost({**estimator_class.defaults, **params})

    for number, params in enumerate(spread_settings(spec)):
        if round((number + 1) * share) > round(number * share):
            for point in rng.random((RUNNER_UP - 1, len(spec.space))):
                for name, value in _setting(spec, point).items():
                    params = min(params, params | {name: value}, key=cost)
        found.append(params)
    return found


def _setting(spec: ModelSpec, point: Any) -> Params:
    return spec.fixed | {name: _quantile(spec.space[name], float(u)) for name, u in zip(spec.space, point, strict=True)}


def _quantile(dimension: Dimension, share: float) -> Any:
    if dimension.choice:
        return dimension.choice[int(share * len(dimension.choice))]
    low, high = dimension.extremes
    if dimension.int:
        return low + int(share * (high - low + 1))
    return low * (high / low) ** share if dimension.loguniform else low + share * (high - low)


def search_steps(spec: ModelSpec, timed: TimedModel, rows: float, explains: bool) -> Steps:
    """Return the fits of one search with this many training rows. Its trials take the timed settings in turn."""
    folds, trials = spec.fits_per_trial, _distinct_trials(spec)
    full, at_random = timed.full.at(rows), random_trials(spec.trials)
    if race := timed.race:
        trials = round(race.trials)
        cheap = _repeated(timed.screening.at(rows * timed.screening_share) if timed.screening else full, trials)
        later = sum(cheap) * (folds - 1) * race.later_folds
        steps = [tuple(cheap[:at_random]), (sum(cheap[at_random:]) + later,)]
        if timed.screening:
            side_by_side = round(race.finalists)
            steps.append((float(np.mean(full)) * race.finalists / side_by_side,) * folds * side_by_side)
    else:
        each = _repeated(full, trials)
        steps = [tuple(seconds for seconds in each[:at_random] for _ in range(folds))]
        steps += [(seconds,) * folds for seconds in each[at_random:]]
    last = _SEARCH_OVERHEAD_S + _TRIAL_OVERHEAD_S * trials
    if not spec.leaves_one_out:
        last += timed.refit_share * timed.full.mean_at(rows / spec.inner_share)
    if explains and timed.testing:
        last += timed.testing.mean_at(rows)
    return (*steps, (last,))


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
