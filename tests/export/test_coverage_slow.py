"""The intervals' coverage over many training cohorts. `pytest -m slow -s` prints the figures of docs/predicting.md."""

import numpy as np
import pandas as pd
import pytest

from gadray.export.calibration import conformal_radius, learn_calibration
from gadray.job.schema import Evaluation
from gadray.models.classic.linear import Linear
from gadray.models.protocol import Context
from gadray.stats.metrics import by_subject
from gadray.validation.splits import subject_folds
from tests.simulated import simulated
from tests.stats.calibration import draw_people, samples_of

pytestmark = pytest.mark.slow


def fitted(samples):
    model = Linear({}, Context())
    model.fit(samples)
    return model


def coverage(pool, subjects, seed):
    """The share of the pool's other subjects within the 90% interval of a model from one cohort."""
    people = draw_people(pool, subjects // 2, np.random.default_rng(seed))
    cohort, tables = samples_of(pool, people), []
    for fold in subject_folds(pool.table["hama"].to_numpy(float)[people], Evaluation(), False, seed):
        train, test = (cohort.take(np.flatnonzero(fold.test[cohort.subject] == side)) for side in (0, 1))
        windows = {"repeat": fold.repeat, "subject": test.subject, "recording": test.recording, "true": test.labels}
        tables.append(pd.DataFrame(windows).assign(predicted=fitted(train).predict(test)))
    radius = conformal_radius(np.array(learn_calibration(pd.concat(tables), ())), subjects, 0.9)
    everyone, true, predicted = by_subject(pool.samples.subject, pool.samples.y, fitted(cohort).predict(pool.samples))
    return np.mean(abs(predicted - true)[~np.isin(everyone, people)] <= radius)


@pytest.mark.parametrize(("subjects", "cohorts"), [(20, 200), (40, 200), (120, 100)])
def test_90_percent_intervals_cover_about_90_percent_of_new_subjects(subjects, cohorts):
    pool = simulated("pli", target="hama", per_group=500, seconds=30)
    covered = np.array([coverage(pool, subjects, seed) for seed in range(cohorts)])
    print(
        f"\n{cohorts} cohorts of {subjects}: mean {covered.mean():.1%}, standard error "
        f"{covered.std(ddof=1) / cohorts**0.5:.1%}, central 90% {np.quantile(covered, [0.05, 0.95]).round(3)}"
    )
    assert 0.88 <= covered.mean() <= 0.93
