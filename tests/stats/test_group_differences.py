import numpy as np
import pytest
from scipy import stats

from gadray.stats.group_differences import group_differences, window_limit
from tests.stats.calibration import within_nominal

X = np.random.default_rng(0).normal(size=(25, 6)) + np.outer(np.arange(25), [0.2, 0.1, 0, 0, 0, -0.2])


@pytest.mark.parametrize("sizes", [(10, 15), (7, 8, 10)])
def test_classes_agree_with_scipys_anova(sizes):
    labels, classes = np.repeat(np.arange(len(sizes)), sizes), ("z", "a", "m")[: len(sizes)]
    table = group_differences(X, labels, classes)
    groups = [X[labels == label] for label in range(len(sizes))]
    f, p = stats.f_oneway(*groups)
    if len(sizes) == 2:
        effect = stats.ttest_ind(groups[1], groups[0]).statistic * np.sqrt(1 / 10 + 1 / 15) * (1 - 3 / 91)
    else:
        effect = 2 * f / (2 * f + 22)
    np.testing.assert_allclose(table, np.c_[f, effect, p, stats.false_discovery_control(p)])


def test_a_continuous_target_agrees_with_scipys_regression():
    lines = [stats.linregress(np.arange(25), column) for column in X.T]
    expected = [(line.slope / line.stderr, line.rvalue, line.pvalue) for line in lines]
    np.testing.assert_allclose(group_differences(X, np.arange(25), ())[["statistic", "effect", "p"]], expected)


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("classes", [(), ("a", "b")])
def test_a_constant_feature_is_not_tested_and_does_not_count(classes):
    labels = (np.arange(25) > 9).astype(int)
    table = group_differences(np.c_[X, np.full(25, 0.1)], labels, classes)
    assert table.iloc[-1].isna().all()
    np.testing.assert_allclose(table[:-1], group_differences(X, labels, classes))
    assert group_differences(np.zeros((25, 2)), labels, classes)["q"].isna().all()


def test_windows_are_limited_only_when_their_number_follows_the_target():
    rng, labels = np.random.default_rng(0), np.arange(60) % 2
    assert window_limit(np.full(60, 25), labels, True) is None
    assert window_limit(np.r_[1, rng.integers(20, 26, 59)], labels, True) is None
    assert window_limit(np.where(labels, 5, 25), labels, True) == 5
    assert window_limit(np.where(labels, 100, 104), labels, True) is None
    assert window_limit(np.where(np.arange(60) < 20, 5, 25), np.arange(60.0), False) == 5


def test_a_small_group_with_short_recordings_gets_no_more_discoveries_than_the_nominal_rate():
    rng, labels = np.random.default_rng(0), (np.arange(60) < 10).astype(int)
    fired = {"all": [], "limited": []}
    for _ in range(40):
        x, windows = abs(rng.normal(size=(60, 25, 60))), np.where(labels, rng.integers(4, 7, 60), 25)
        for name, counts in ("all", windows), ("limited", np.minimum(windows, window_limit(windows, labels, True))):
            means = x.cumsum(axis=1)[np.arange(60), counts - 1] / counts[:, None]
            fired[name].append((group_differences(means, labels, "ab")["q"] < 0.05).any())
    assert np.mean(fired["all"]) > 0.5 and within_nominal(fired["limited"])


@pytest.mark.parametrize("classes", [("pre", "post"), ()])
def test_two_visits_of_each_subject_get_the_paired_t_test(classes):
    change = np.random.default_rng(1).normal(0.2, 0.3, X.shape)
    table = group_differences(np.r_[X, X + change], np.repeat([0, 1], 25), classes, np.tile(np.arange(25), 2))
    np.testing.assert_allclose(table["p"], stats.ttest_rel(X + change, X).pvalue, rtol=1e-6)


def test_copies_of_a_subject_are_no_further_evidence():
    labels, subject = np.arange(25) % 3, np.repeat(np.arange(25), 4)
    x = np.random.default_rng(0).normal(size=(25, 400))
    assert within_nominal(group_differences(x[subject], labels[subject], "abc", subject)["p"] < 0.05)
