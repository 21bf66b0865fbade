"""Cohorts without an effect, but with unequal classes or lengths, must beat the baseline no more often than 5%."""

import numpy as np
import pytest

from gadray.models.registry import MODELS
from tests.models.cohorts import two_groups
from tests.stats.calibration import within_nominal
from tests.stats.toy_runs import evaluated, make_job

pytestmark = pytest.mark.slow

METRIC, COHORTS = "balanced_accuracy", 120
TWELVE_FEATURES = {"data": {"path": "cohort", "channels": ["F3", "F4", "O1"]}, "features": ["relative_power"]}


@pytest.mark.parametrize(("sizes", "windows"), [((85, 15), (5, 5)), ((30, 30), (5, 25))])
def test_the_verdict_keeps_its_rate(sizes, windows):
    """Three models that reach the decision rule by different ways take the cohorts in turn."""
    fired, scores = [], []
    for seed in range(COHORTS):
        samples, name = (
            two_groups("features", sizes, windows, effect=0, seed=seed),
            ("knn", "lightgbm", "svm")[seed % 3],
        )
        model = {"model": name, "params": dict(MODELS.load(name).smallest), "trials": 0}
        job = make_job(2, TWELVE_FEATURES | {"models": [model], "seed": seed}, folds=5, repeats=1)
        tables = evaluated(job, lambda _, s=samples: s)
        fired.append(tables["comparisons"].query("model == 'auto'")["better"].item())
        scores.append(
            tables["results"].query("model == 'auto' and level == 'subject' and metric == @METRIC")["mean"].item()
        )
    print(f"\n{sizes}, {windows}: fired in {sum(fired)} of {COHORTS}, mean balanced accuracy {np.mean(scores):.3f}")
    assert within_nominal(fired)
