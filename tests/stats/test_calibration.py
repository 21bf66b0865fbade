import pytest

from tests.stats.calibration import null_confounds, verdicts, within_nominal
from tests.stats.toy_runs import SCHEMES


@pytest.mark.parametrize("classes", [2, 0])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_null_cohorts_beat_the_baseline_no_more_than_the_nominal_rate(scheme, classes):
    each, family, bootstrap_alone = verdicts(scheme, classes, cohorts=60, subjects=24)
    assert within_nominal(each) and within_nominal(family)
    if scheme == "leave_one_out":
        assert bootstrap_alone.mean() > 0.5


@pytest.mark.parametrize("classes", [2, 0])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_planted_effect_beats_the_baseline(scheme, classes):
    each, _, _ = verdicts(scheme, classes, cohorts=10, subjects=54, effect=2.5, feature_counts=(3,))
    assert each.mean() >= 0.8


@pytest.mark.parametrize(("scheme", "classes"), [("kfold", 2), ("kfold", 0), ("leave_one_out", 2)])
def test_unrelated_facts_are_called_a_confound_no_more_than_the_nominal_rate(scheme, classes):
    assert within_nominal(null_confounds(scheme, classes, cohorts=30, subjects=24))
