"""The metrics of every model on each cohort, and what the tables of a run share."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gadray.job.schema import AUTO, CLASSIFICATION_METRICS, REGRESSION_METRICS, Job
from gadray.stats.clinical import paired_accuracy
from gadray.stats.comparisons import ModelResult, compare
from gadray.stats.covariates.confounds import confound_tests, families, subject_facts, unit_names
from gadray.stats.covariates.model import Design
from gadray.stats.intervals import Sampling, estimate, fold_scores
from gadray.stats.metrics import headline_level, headline_metric, unit_level
from gadray.stats.predictions import Predictions, as_labels, predictions_name, read_predictions
from gadray.stratification import subject_strata
from gadray.validation.dataset import Dataset
from gadray.validation.splits import subject_folds

Rows = list[dict[str, Any]]


class ScoredCohort:
    """Scores one model's predictions at a time, and keeps only its metrics and its means per unit.

    Subjects and units are numbered in the sorted order of their names. `name` is empty for the main cohort.
    """

    def __init__(self, job: Job, classes: Sequence[str], name: str, recordings: pd.DataFrame) -> None:
        self.job, self.classes, self.name, self.metric = job, classes, name, headline_metric(job)
        self.used = recordings[recordings["status"] == "ok"]
        self.subjects = sorted(set(self.used["subject"].astype(str)))
        self.recordings = sorted(unit_names(job, self.used)) if job.per_recording else []
        self.families = families(job, self.used)
        self.sampling: dict[str, Sampling] = {}
        """By split."""
        self.by_fold: dict[str, Predictions] = {}
        """A row per unit and fold, by `predictions_name`."""
        self.auto: dict[str, Predictions] = {}
        """The predictions of `auto` at each split's headline level."""
        self.results: Rows = []
        self.scores: list[pd.DataFrame] = []
        self.model_results: dict[str, list[ModelResult]] = defaultdict(list)

    @cached_property
    def units(self) -> pd.DataFrame:
        """Each unit's label, and its subject's number."""
        first = self.used[["subject", "target"]].groupby(unit_names(self.job, self.used).to_numpy()).first()
        subject = np.searchsorted(self.subjects, first["subject"].to_numpy(str))
        return pd.DataFrame({"label": as_labels(first["target"], self.classes), "subject": subject})

    def by_site(self, split: str) -> bool:
        """Return whether each fold of this split is a site."""
        return split == "subject" and self.job.evaluation.group_by is not None

    def read(self, table: pd.DataFrame) -> Iterator[tuple[tuple[str, float, str], Predictions]]:
        return read_predictions(table, self.classes, self.subjects, self.recordings)

    def score(self, predictions: pd.DataFrame) -> None:
        # Everyone whom any model was tested on: a holdout of windows can miss different subjects at each length.
        tested = predictions.drop_duplicates(["split", "repeat", "fold", "subject"]).assign(model="", window=0.0)
        for (*_, split), rows in self.read(tested):
            self.sampling[split] = Sampling.of(rows, self.families, self.by_site(split), split)
        for (model, window, split), windows in self.read(predictions):
            self._add(model, window, split, windows)

    def comparisons(self, permutations: pd.DataFrame) -> Rows:
        tests = {predictions_name(row.model, row.window, row.split): row for row in permutations.itertuples()}
        rows = []
        for split, results in self.model_results.items():
            permuted = [
                replace(
                    result,
                    permutations=test.permutations,
                    permutation_p=test.p,
                    smallest_p=getattr(test, "smallest_p", 0.0),
                )
                if (test := tests.get(predictions_name(result.model, result.window, split)))
                else result
                for result in results
            ]
            names = {"split": split, "level": headline_level(self.job, split), "metric": self.metric}
            rows += [names | row | {"cohort": self.name} for row in compare(permuted, split, self.by_site(split))]
        return rows

    def _add(self, model: str, window: float, split: str, windows: Predictions) -> None:
        metrics = list(CLASSIFICATION_METRICS if self.classes else REGRESSION_METRICS)
        units, folds = windows.per_unit(), windows.per_unit(within_folds=True)
        self.by_fold[predictions_name(model, window, split)] = folds
        method = "test set" if self.name else "corrected across sites" if self.by_site(split) else "corrected"
        for level, pooled, by_fold in (("epoch", windows, windows), (unit_level(self.job), units, folds)):
            names = {"model": model, "window": window, "split": split, "level": level, "cohort": self.name}
            estimates = estimate(pooled, metrics, self.sampling[split], within_folds=split == "subject")
            is_paired = level == "recording" and self.classes and split != "segment"
            if is_paired and (paired := paired_accuracy(units, self.sampling[split])):
                estimates["paired_accuracy"] = paired
            scores = fold_scores(by_fold, metrics)
            self.scores.append(scores.assign(**names))
            fold_std = scores.groupby("metric")["value"].std()
            for metric, value in estimates.items():
                spread = {"std": value.std, "fold_std": fold_std.get(metric, np.nan), "interval": method}
                self.results.append(names | {"metric": metric} | value.columns() | spread)
            if level == headline_level(self.job, split):
                self.model_results[split].append(ModelResult(model, window, units, estimates[self.metric]))
                if model == AUTO:
                    self.auto[split] = pooled


class ScoredRun:
    """All that a table of statistics is computed from. The main cohort is the first of `cohorts`."""

    def __init__(
        self,
        job: Job,
        classes: Sequence[str],
        recordings: pd.DataFrame,
        fits: pd.DataFrame,
        predictions: pd.DataFrame,
        tables: Mapping[str, pd.DataFrame],
        dataset: Dataset | None = None,
    ) -> None:
        self.job, self.fits, self.dataset = job, fits, dataset
        self.tables: dict[str, pd.DataFrame] = defaultdict(pd.DataFrame, tables)
        """The run's other tables so far. One that it lacks is empty."""
        external, inner = self.tables["external_recordings"], self.tables["inner_predictions"]
        by_name = [("", recordings), *(external.groupby("cohort", sort=False) if len(external) else [])]
        self.cohorts = [ScoredCohort(job, classes, str(name), table) for name, table in by_name]
        for cohort in self.cohorts:
            cohort.score(predictions[predictions["cohort"] == cohort.name] if len(external) else predictions)
        self.main = self.cohorts[0]
        self.inner = {predictions_name(*key): each for key, each in self.main.read(inner)} if len(inner) else {}
        self.facts, self.design = subject_facts(job, self.main.used), _design(self.main)

    @cached_property
    def confound_tests(self) -> dict[str, Rows]:
        """The tests of the covariates, and of the facts of acquisition."""
        return {
            source: confound_tests(table, self.design, self.main.metric, self.job.seed)
            for source, table in self.facts.items()
            if not table.empty
        }


def _design(main: ScoredCohort) -> Design:
    """Return the folds of the subject split or, if the job has none, those that it would have."""
    job, labels, subject = main.job, main.units["label"].to_numpy(), main.units["subject"].to_numpy()
    if results := main.model_results.get("subject"):
        tested = max((result.subjects for result in results), key=lambda predictions: len(predictions.unit))
        repeat, fold, unit = tested.repeat, tested.fold, tested.unit
    else:
        family = main.families[subject]
        folds = subject_folds(subject_strata(labels, family, job.classifies), job.evaluation, job.classifies, job.seed)
        number, unit = np.nonzero([fold.test[family] for fold in folds])
        repeat, fold = np.array([(fold.repeat, fold.fold) for fold in folds])[number].T
    subjects = subject if job.per_recording else None
    by_site = bool(results) and main.by_site("subject")
    return Design(labels, len(main.classes), repeat, fold, unit, subjects, main.families, by_site)
