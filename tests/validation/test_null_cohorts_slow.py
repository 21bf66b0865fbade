"""Cohorts without an effect, but with unequal classes or lengths, must beat the baseline no more often than 5%."""

import numpy as np
import pytest

from gadray.models.protocol import Context
from gadray.models.registry import MODELS
from gadray.stats.baseline_test import ALPHA, against_baseline
from gadray.stats.bootstrap import estimate, resample_subjects
from gadray.stats.metrics import by_subject
from gadray.stats.predictions import Predictions
from gadray.validation.model_spec import ModelSpec
from gadray.validation.nested_search import fit_final
from gadray.validation.splits import subject_folds
from tests.models.cohorts import two_groups
from tests.stats.calibration import within_nominal
from tests.stats.toy_runs import cross_validate, make_job

pytestmark = pytest.mark.slow

METRIC, COHORTS = "balanced_accuracy", 120


def outer_predictions(name, samples, folds, seed):
    family, parts = MODELS.load(name), []
    spec = ModelSpec(family, dict(family.smallest), {}, 0, 3, METRIC)
    for fold in folds:
        train, test = (samples.take(np.flatnonzero(fold.test[samples.subject] == side)) for side in (False, True))
        predicted = fit_final(spec, spec.fixed, train, Context(2, seed=seed, balanced=True)).predict(test)
        subjects, true, predicted = by_subject(test.subject, test.labels, predicted)
        parts.append((np.full(len(true), fold.repeat), np.full(len(true), fold.fold), subjects, true, predicted))
    return Predictions(*map(np.concatenate, zip(*parts, strict=True)))


@pytest.mark.parametrize(("sizes", "windows"), [((85, 15), (5, 5)), ((30, 30), (5, 25))])
def test_the_verdict_keeps_its_rate(sizes, windows):
    """Three models that reach the decision rule by different ways take the cohorts in turn."""
    labels, evaluation, fired, scores = np.repeat([0, 1], sizes), make_job(2, folds=5, repeats=1).evaluation, [], []
    for seed in range(COHORTS):
        folds = subject_folds(labels, evaluation, True, seed)
        samples = two_groups("features", sizes, windows, effect=0, seed=seed)
        predictions = outer_predictions(("knn", "lightgbm", "svm")[seed % 3], samples, folds, seed)
        constant = cross_validate(None, labels, 2, folds)
        resamples = resample_subjects(constant, seed)[:300]
        model, baseline = (estimate(rows, [METRIC], resamples)[METRIC] for rows in (predictions, constant))
        fired.append(against_baseline(predictions, model, baseline, False).p < ALPHA)
        scores.append(model.mean)
    print(f"\n{sizes}, {windows}: fired in {sum(fired)} of {COHORTS}, mean balanced accuracy {np.mean(scores):.3f}")
    assert within_nominal(fired)
