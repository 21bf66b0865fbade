"""A whole run on a simulated cohort in which each patient's anxiety falls between two visits."""

import numpy as np
import pytest

from tests.jobs import run_job, write_job


@pytest.fixture(scope="module")
def store(ray_cluster, tmp_path_factory):
    job = write_job(
        tmp_path_factory.mktemp("visits"),
        data={"simulate": {"groups": {"GAD": 24}, "seconds": 60, "visits": 2, "change": 0.6}},
        target={"column": "hama", "task": "regression", "per": "recording"},
        search={"trials": 0},
        evaluation={"folds": 4},
    )
    return run_job(job)


def test_no_subject_is_on_both_sides_of_a_split(store):
    tested = store.predictions().query("model == 'linear'")
    assert (tested.groupby("subject").recording.nunique() == 2).all()
    assert (tested.groupby("subject").fold.nunique() == 1).all()
    trained = store.inner_predictions().query("model == 'linear'")
    for fold, rows in tested.groupby("fold"):
        assert set(trained.subject[trained.fold == fold]) == set(tested.subject) - set(rows.subject)


def test_the_planted_change_is_recovered_within_subjects(store):
    means = (
        store.predictions().query("model == 'linear'").groupby(["subject", "recording"])[["true", "predicted"]].mean()
    )
    change = means.groupby("subject").diff().dropna()
    assert len(change) == 24
    assert (change.predicted < 0).mean() >= 0.8
    assert np.corrcoef(change.true, change.predicted)[0, 1] > 0.5
