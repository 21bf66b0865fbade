import numpy as np
import pytest
from scipy import stats

from gadray.stats.group_differences import group_differences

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
