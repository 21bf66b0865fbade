"""Runs gadray's own folds and fits on a simulated table of features, without building a run's tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.error_rates.cohorts import CLASSES, FEATURES, Scenario
from gadray.job.schema import Job
from gadray.models.inputs import ModelInput
from gadray.stats.covariates.confounds import families
from gadray.stats.covariates.model import Design
from gadray.stats.predictions import Predictions
from gadray.validation.dataset import Dataset
from gadray.validation.evaluation import list_searches
from gadray.validation.outer_fold import OuterFit
from gadray.validation.permutation_test import fit_label_sets, label_sets, permutation_table, shared_searches


def make_job(scenario: Scenario, seed: int, model: str = "multiview", **evaluation: Any) -> Job:
    target = {"column": "target", "task": "classification" if scenario.shares else "regression"}
    evaluation |= {"group_by": "site"} if scenario.sites else {}
    evaluation |= {"keep_together": "family"} if scenario.relatives > 1 else {}
    return Job.model_validate(
        {"data": {"path": "simulated", "channels": [f"E{number}" for number in range(FEATURES)]}}
        | {"bands": {"all": [4, 30]}, "windows": {"seconds": [2]}, "features": ["relative_power"], "seed": seed}
        | {"target": target | ({"per": "recording"} if scenario.visits else {})}
        | {"models": [model], "search": {"trials": 0}, "evaluation": {"splits": ["subject"]} | evaluation}
    )


@dataclass(frozen=True)
class _Rows:
    """Features with one window for each recording."""

    x: NDArray[np.float64]

    def model_input(self, inputs: ModelInput, window: float) -> tuple[Any, NDArray[np.int64]]:
        view = np.ascontiguousarray(self.x).view([("features", np.float64, self.x.shape[1:])])[:, 0]
        return view if inputs.kind == "recording" else self.x, self.windows_of_recordings(window)

    def windows_of_recordings(self, window: float) -> NDArray[np.int64]:
        return np.arange(len(self.x))

    def start_s(self, window: float) -> NDArray[np.float64]:
        return np.zeros(len(self.x))


def within_job(job: Job, use: str) -> Job:
    """Return the job for a table whose column `level` holds pre and post."""
    content = job.model_dump() | {"within": {"column": "level", "levels": ["pre", "post"], "use": use}}
    if use == "condition":
        content["target"] = {"column": "level", "task": "classification", "per": "recording"}
    return Job.model_validate(content)


def make_dataset(job: Job, scenario: Scenario, x: NDArray[np.float64], table: pd.DataFrame) -> Dataset:
    recordings = table.rename(columns={name: f"column_{name}" for name in ("family", "site", "age", "sex")})
    return Dataset(job, CLASSES[: len(scenario.shares)], recordings.assign(recording=table.index), _Rows(x))


def predict(dataset: Dataset, split: str = "subject", share: float = 1.0) -> list[Predictions]:
    """Return the model's predictions for the tested units, and then its inner predictions.

    The units of external cohorts are numbered on from the main cohort's.
    """
    outer, inner = [], []
    for search in list_searches(dataset):
        fold = search.outer
        if (fold.split, fold.share, fold.permutation, search.entry) == (split, share, 0, 0):
            result = OuterFit(dataset, search).run()
            outer.append((fold, dataset.units_of(result.recording), result.predicted))
            inner.append((fold, result.inner_subjects, result.inner_predicted))
    return [_joined(dataset, folds) for folds in (outer, inner)]


def _joined(dataset: Dataset, folds: list[tuple[Any, NDArray[Any], NDArray[Any]]]) -> Predictions:
    places, units, predicted = zip(*folds, strict=True)
    repeat, fold = np.repeat([(place.repeat, place.fold) for place in places], list(map(len, units)), axis=0).T
    unit = np.concatenate(units).astype(np.int64)
    subject = np.concatenate([cohort.subject_of_unit for cohort in dataset.cohorts])[unit]
    true = np.concatenate([cohort.labels for cohort in dataset.cohorts])[unit]
    recording = unit if dataset.job.per_recording else None
    return Predictions(repeat, fold, subject, true, np.concatenate(predicted), recording)


def design_of(dataset: Dataset, tested: Predictions) -> Design:
    job, folds = dataset.job, (tested.repeat, tested.fold, tested.unit)
    subjects = dataset.subject_of_unit if job.per_recording else None
    family, by_site = families(job, dataset.recordings), job.evaluation.group_by is not None
    return Design(dataset.labels, len(dataset.classes), *folds, subjects, family, by_site)


def permutation_p(dataset: Dataset) -> float:
    labels = label_sets(dataset)
    shared = {search: fit_label_sets(dataset, search, labels) for search in shared_searches(dataset)}
    return float(permutation_table(dataset, [], shared)["p"].iloc[0])
