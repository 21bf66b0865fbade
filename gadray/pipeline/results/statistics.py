"""The tables of metrics, tests and checks, computed from a run's out-of-fold predictions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gadray.job.schema import CLASSIFICATION_METRICS, REGRESSION_METRICS, Job
from gadray.report.sentences import RunFacts, checks
from gadray.stats.bootstrap import estimate, fold_scores, resample_subjects
from gadray.stats.comparisons import ModelResult, compare
from gadray.stats.confounds import Design, confound, subject_facts
from gadray.stats.headline import HEADLINE_LEVEL, headline_metric
from gadray.stats.metrics import Floats
from gadray.stats.permutation_test import permutation_tests, predictions_name
from gadray.stats.predictions import Predictions, as_labels, read_predictions
from gadray.validation.splits import subject_folds

_COLUMNS = {
    "results": "model window split level metric mean std ci_low ci_high",
    "scores": "model window split level repeat fold metric value",
    "comparisons": "split level metric model window other other_window difference ci_low ci_high p p_holm better",
    "permutations": "model window split metric observed null_mean permutations p",
    "confounds": "source predictors metric mean ci_low ci_high p better alone",
}


def aggregate(
    job: Job,
    classes: Sequence[str],
    recordings: pd.DataFrame,
    fits: pd.DataFrame,
    predictions: pd.DataFrame,
    permuted: pd.DataFrame,
    overlaps: pd.DataFrame,
    *,
    simulated: bool = False,
) -> dict[str, pd.DataFrame]:
    """Return the tables results, scores, comparisons, permutations, confounds and checks.

    A run without models has no predictions, and gets only the checks on its recordings. `simulated` is
    for files that the simulator wrote, which the job does not show.
    """
    metric = headline_metric(job)
    tables = {name: _table(name, []) for name in _COLUMNS}
    if len(predictions):
        used = recordings[recordings["status"] == "ok"]
        subjects = sorted(set(used["subject"].astype(str)))
        scorer = _Scorer(job, fits, _resamples(predictions, classes, subjects, job.seed))
        for (model, window, split), windows in read_predictions(predictions, classes, subjects):
            scorer.add(model, window, split, windows)
        tables = {
            "results": _table("results", scorer.results),
            "scores": pd.concat(scorer.scores, ignore_index=True)[_COLUMNS["scores"].split()],
            "comparisons": _table("comparisons", scorer.comparisons()),
            "permutations": _table(
                "permutations", permutation_tests(metric, scorer.by_fold, permuted, classes, subjects)
            ),
            "confounds": _table("confounds", _confounds(job, classes, used, scorer.model_results)),
        }
    run_facts = RunFacts(job, classes, simulated or bool(job.data.simulate), recordings, fits, overlaps)
    return tables | {"checks": checks(run_facts, tables)}


def _resamples(
    predictions: pd.DataFrame, classes: Sequence[str], subjects: Sequence[str], seed: int
) -> dict[str, Floats]:
    """Return each split's bootstrap weights, over the subjects that any model was tested on.

    A holdout of windows can miss different subjects at each window length.
    """
    tested = predictions.drop_duplicates(["split", "subject"]).assign(model="", window=0.0)
    return {split: resample_subjects(rows, seed) for (*_, split), rows in read_predictions(tested, classes, subjects)}


class _Scorer:
    """Scores one model's predictions at a time, and keeps only its metrics and its means per subject."""

    def __init__(self, job: Job, fits: pd.DataFrame, resamples: dict[str, Floats]) -> None:
        self._job, self._metric = job, headline_metric(job)
        self._metrics = list(CLASSIFICATION_METRICS if job.classifies else REGRESSION_METRICS)
        sizes = fits.groupby("split", observed=True)[["n_test", "n_train"]].sum()
        self._test_to_train = sizes["n_test"] / sizes["n_train"]
        self._resamples = resamples
        self.by_fold: dict[str, Predictions] = {}
        self.results: list[dict[str, Any]] = []
        self.scores: list[pd.DataFrame] = []
        self.model_results: dict[str, list[ModelResult]] = defaultdict(list)

    def add(self, model: str, window: float, split: str, windows: Predictions) -> None:
        subjects, folds = windows.per_subject(), windows.per_subject(within_folds=True)
        self.by_fold[predictions_name(model, window, split)] = folds
        for level, pooled, by_fold in (("epoch", windows, windows), ("subject", subjects, folds)):
            names = {"model": model, "window": window, "split": split, "level": level}
            estimates = estimate(pooled, self._metrics, self._resamples[split])
            for metric, value in estimates.items():
                low, high = value.interval
                summary = {"mean": value.mean, "std": value.std, "ci_low": low, "ci_high": high}
                self.results.append(names | {"metric": metric} | summary)
            scores = fold_scores(by_fold, self._metrics)
            self.scores.append(scores.assign(**names))
            if level == HEADLINE_LEVEL[split]:
                values = scores["value"].to_numpy()[scores["metric"] == self._metric]
                if len(values) < len(np.unique(folds.fold_numbers())):
                    values = values[:0]
                ratio = float(self._test_to_train[split])
                model_result = ModelResult(model, window, subjects, estimates[self._metric], values, ratio)
                self.model_results[split].append(model_result)

    def comparisons(self) -> list[dict[str, Any]]:
        by_site = self._job.evaluation.group_by is not None
        return [
            {"split": split, "level": HEADLINE_LEVEL[split], "metric": self._metric} | row
            for split, model_results in self.model_results.items()
            for row in compare(model_results, split, by_site)
        ]


def _confounds(
    job: Job, classes: Sequence[str], used: pd.DataFrame, model_results: dict[str, list[ModelResult]]
) -> list[dict[str, Any]]:
    labels = as_labels(used["target"].groupby(used["subject"].astype(str)).first(), classes)
    if "subject" in model_results:
        tested = model_results["subject"][0].subjects
        rows = tested.repeat, tested.fold, tested.subject
    else:
        folds = subject_folds(labels, job.evaluation, job.classifies, job.seed)
        number, subject = np.nonzero([fold.test for fold in folds])
        repeat, fold = np.array([(fold.repeat, fold.fold) for fold in folds])[number].T
        rows = repeat, fold, subject
    design = Design(labels, len(classes), *rows)
    return [
        {"source": source} | confound(facts, design, headline_metric(job), job.seed)
        for source, facts in subject_facts(job, used).items()
        if not facts.empty
    ]


def _table(name: str, rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=_COLUMNS[name].split())
