"""The verdict under each design within people, the interval of paired accuracy, and the correction across targets."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.error_rates.cohorts import AFFECTED, CLASSES, FEATURES, Scenario
from benchmarks.error_rates.harness import Fired, Interval, Section
from benchmarks.error_rates.runs import design_of, make_dataset, make_job, permutation_p, predict, within_job
from gadray.job.schema import Job
from gadray.stats.baseline_test import against_baseline
from gadray.stats.clinical import paired_accuracy
from gadray.stats.comparisons import holm
from gadray.stats.intervals import ALPHA, estimate
from gadray.stats.metrics import headline_metric
from gadray.stats.predictions import Predictions
from gadray.validation.dataset import Dataset

_VISIT_SD = 0.5
_Cohort = tuple[NDArray[np.float64], pd.DataFrame]


def two_visits(scenario: Scenario, rng: np.random.Generator, change: float = 0.0, everybody: float = 0.0) -> _Cohort:
    """Return each person twice. `change` goes with the target, and leaves the mean of the two visits as it is."""
    trait, table = replace(scenario, skewed=False).draw(rng)
    severity = table["target"] != CLASSES[0] if scenario.shares else (table["target"] - 16) / 16
    step = np.outer(change * severity + everybody, np.arange(FEATURES) < AFFECTED) / 2
    x = np.stack([trait - step, trait + step], axis=1).reshape(-1, FEATURES)
    x += rng.normal(0, _VISIT_SD, x.shape)
    table = table.loc[table.index.repeat(2)].reset_index(drop=True).assign(level=["pre", "post"] * len(trait))
    return np.exp(0.7 * x) if scenario.skewed else x, table


def _verdicts(dataset: Dataset, tested: Predictions, null: bool) -> Iterator[Fired]:
    metric, design = headline_metric(dataset.job), design_of(dataset, tested)
    score, baseline = (estimate(rows, [metric], design.sampling())[metric] for rows in (tested, design.baseline()))
    yield Fired("Permutation test", permutation_p(dataset) <= ALPHA, null)
    yield Fired("Beats the baseline", against_baseline(tested, score, baseline, False).p < ALPHA, null)


def _job(scenario: Scenario, rng: np.random.Generator, permutations: int = 39, **evaluation: Any) -> Job:
    return make_job(scenario, int(rng.integers(2**31)), folds=3, repeats=1, permutations=permutations, **evaluation)


def design_trial(use: str, scenario: Scenario, rng: np.random.Generator) -> Iterator[Fired]:
    job = within_job(_job(scenario, rng), use) if use else _job(scenario, rng)
    for effect in (0, 1)[: 1 + (rng.random() < 1 / 3)] if use else [1]:
        own, change = (replace(scenario, effect=effect), 0) if use == "transfer" else (scenario, effect)
        dataset = make_dataset(job, scenario, *two_visits(own, rng, change))
        yield from _verdicts(dataset, predict(dataset)[0], null=not (use and effect))


def condition_trial(scenario: Scenario, rng: np.random.Generator) -> Iterator[Fired | Interval]:
    job = within_job(_job(scenario, rng, external={"new": {"path": "new"}}), "condition")

    def cohort(subjects: int, effect: float) -> Dataset:
        x, table = two_visits(replace(scenario, subjects=subjects), rng, everybody=effect)
        return make_dataset(job, scenario, x, table.assign(target=np.resize(CLASSES[:2], len(table))))

    for effect in (0, 0.4):
        dataset, truth = cohort(scenario.subjects, effect), 0.5
        tested = predict(dataset)[0]
        yield from _verdicts(dataset, tested, null=not effect)
        paired = paired_accuracy(tested, design_of(dataset, tested).sampling())
        assert paired
        if effect:
            dataset.external = {"new": cohort(200, effect)}
            post = predict(dataset, "external")[0].predicted[:, 1]
            truth = float(np.mean((np.sign(post[1::2] - post[::2]) + 1) / 2))
        yield Interval("Paired accuracy" + ", no effect" * (not effect), *paired.interval, truth, averaged=True)


def targets_trial(scenario: Scenario, rng: np.random.Generator) -> Iterator[Fired]:
    job = _job(scenario, rng, permutations=59)
    for effect in (0, 1)[: 1 + (rng.random() < 1 / 3)]:
        x, table = replace(scenario, effect=effect).draw(rng)
        targets = [table["target"], *(rng.permutation(table["target"]) for _ in range(2))]
        p = holm([permutation_p(make_dataset(job, scenario, x, table.assign(target=each))) for each in targets])
        yield Fired("Permutation test", round(p[0] if effect else min(p), 12) <= ALPHA, not effect)


_COHORTS = {
    "40": Scenario(40),
    "30 + 10, skewed": Scenario(40, (0.75, 0.25), skewed=True),
    "40, continuous": Scenario(40, ()),
}

SECTION = Section(
    "Designs within people",
    "Each person has two recordings, which differ by noise of half the SD between people. `multiview` runs in 3 folds, "
    "with 39 permutations. For the power of `change` and `views`, ten features change by 1 SD more in patients, and "
    "the mean of the two recordings holds nothing: the row that pools them has this effect, and should not find it. "
    "For `transfer` the features differ by 1 SD at both visits, and for `condition` everybody changes by 0.4 SD. The "
    "last row is a job that varies its target: how often any of three beats chance after Holm's correction, with 59 "
    "permutations, and then how often one with an effect of 1 SD does.",
    {
        f"`{use}`: {name}": partial(design_trial, use, scenario)
        for use in ("change", "views", "transfer")
        for name, scenario in _COHORTS.items()
    }
    | {
        "Pooled: 40": partial(design_trial, "", Scenario(40)),
        "`condition`: 40": partial(condition_trial, Scenario(40)),
        "`condition`: 20, skewed": partial(condition_trial, Scenario(20, skewed=True)),
        "Three targets: 40": partial(targets_trial, Scenario(40)),
    },
    order=70,
)
