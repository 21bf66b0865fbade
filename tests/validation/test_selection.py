from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gadray.models.protocol import Context
from gadray.validation.selection import anova, held_out_predictions, rank, subset
from tests.models.cohorts import table
from tests.simulated import simulated


@pytest.mark.parametrize("classes", [0, 2, 3])
@pytest.mark.parametrize("by_subject", [True, False])
def test_anova_keeps_what_scipy_finds_significant(classes, by_subject):
    samples = table(classes, features=200)
    x, labels = samples.x.astype(float), samples.y
    if by_subject:
        x, labels = x.reshape(18, 6, -1).mean(axis=1), labels[::6]
    if classes:
        p = stats.f_oneway(*(x[labels == label] for label in range(classes))).pvalue
    else:
        p = stats.pearsonr(x, labels[:, None]).pvalue
    np.testing.assert_array_equal(anova(samples, Context(classes, by_subject)), np.flatnonzero(p < 0.05))


def test_anova_is_not_fooled_by_fingerprints():
    samples = table(2, windows=40, features=400, effect=0, fingerprint=3)
    assert len(anova(samples, Context(2))) < 40
    assert len(anova(samples, Context(2, by_subject=False))) > 200


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("classes", [0, 2])
def test_anova_with_constant_useless_and_perfect_features(classes):
    samples = table(classes, effect=0, features=3, seed=1)
    x = np.column_stack([np.full(len(samples), 0.1), samples.x]).astype(np.float32)
    means = x[:, 1:].reshape(18, 6, -1).mean(axis=1)
    correlations = stats.pearsonr(means, samples.y[::6, None].astype(float))
    assert correlations.pvalue.min() > 0.05
    assert anova(replace(samples, x=x), Context(classes)).tolist() == [1 + correlations.pvalue.argmin()]
    perfect = np.column_stack([x, samples.y[:, None] * np.linspace(0.1, 7, 20)]).astype(np.float32)
    assert anova(replace(samples, x=perfect), Context(classes)).tolist() == list(range(4, 24))
    assert anova(replace(samples, x=x[:, :1]), Context(classes)).tolist() == [0]


@pytest.mark.parametrize("target", ["group", "hama"])
def test_anova_recovers_the_planted_edges(target):
    cohort = simulated(target=target)
    kept = anova(cohort.samples, Context(len(cohort.classes)))
    assert np.isin(cohort.planted, kept).mean() >= 0.8
    assert len(kept) < len(cohort.columns) / 4


def test_joint_selection_recovers_the_planted_edges():
    cohort = simulated(bands=("beta",))
    rankings = rank(cohort.samples, 2, Context(2), smallest=False)
    assert rankings.shape == (6, 120)
    assert (np.sort(rankings, axis=1) == np.arange(120)).all()
    assert np.isin(subset(rankings, len(cohort.planted)), cohort.planted).mean() >= 0.6


def test_unused_features_are_not_ranked_by_their_column():
    samples = table(2, features=200)
    samples.x[:, 3:] = 0
    rankings = rank(samples, 3, Context(2), smallest=True)
    assert 70 < rankings[:, 3:30].mean() < 130


def test_the_subset_goes_by_frequency_then_by_mean_place():
    rankings = np.array([[3, 2, 1, 0], [3, 2, 1, 0], [1, 0, 2, 3]])
    assert subset(rankings, 1).tolist() == [3]
    assert subset(rankings, 2).tolist() == [2, 3]  # Column 1 has the same mean place, but is seldom in front.
    assert subset(rankings, 9).tolist() == [0, 1, 2, 3]
    assert subset(np.array([[0, 2, 1], [2, 1, 0]]), 1).tolist() == [2]


def test_subsets_are_scored_on_the_same_unseen_subjects():
    samples = table(2, subjects=40, fingerprint=1, effect=4)
    rows, informed = held_out_predictions(samples, np.arange(3), Context(2), smallest=True)
    same_rows, blind = held_out_predictions(samples, np.arange(3, 12), Context(2), smallest=True)
    np.testing.assert_array_equal(rows, same_rows)
    assert np.unique(samples.subject[rows], return_counts=True)[1].tolist() == [6] * 10
    assert np.mean(informed.argmax(axis=1) == samples.y[rows]) > 0.9
    assert np.mean(blind.argmax(axis=1) == samples.y[rows]) < 0.75
