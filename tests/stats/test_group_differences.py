from itertools import product

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from benchmarks.error_rates.group_differences import Cohort
from gadray.features.protocol import pair_names
from gadray.io.electrodes import standard_montage
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.stats.differences.feature_tests import Units, group_differences, pairwise_contrasts, window_limit
from gadray.stats.differences.linear_model import LinearModel
from gadray.stats.differences.neighbours import Neighbours, adjacent_electrodes
from tests.stats.calibration import within_nominal

X = np.random.default_rng(0).normal(size=(25, 6)) + np.outer(np.arange(25), [0.2, 0.1, 0, 0, 0, -0.2])
BANDS = {"beta": (13, 30), "theta": (4, 8), "alpha": (8, 13)}


def units(labels, subject=None, family=None, classifies=True, **covariates):
    subject = np.arange(len(labels)) if subject is None else subject
    table = pd.DataFrame(covariates, index=range(len(labels)))
    return Units(np.asarray(labels), classifies, subject, subject if family is None else family, table)


def test_two_classes_get_the_smaller_of_students_and_welchs_statistics_and_hedges_g():
    table = group_differences(X, units(np.repeat([0, 1], [10, 15])))
    student, welch = (stats.ttest_ind(X[10:], X[:10], equal_var=equal) for equal in (True, False))
    assert set(abs(student.statistic) < abs(welch.statistic)) == {True, False}
    np.testing.assert_allclose(table["statistic"], np.minimum(student.statistic**2, welch.statistic**2))
    np.testing.assert_allclose(table["effect"], student.statistic * np.sqrt(1 / 10 + 1 / 15) * (1 - 3 / 91))
    np.testing.assert_allclose(table["p"], welch.pvalue, rtol=0.4, atol=0.002)
    np.testing.assert_allclose(table["q"], stats.false_discovery_control(table["p"]))


def test_three_classes_get_eta_squared_and_each_pair_its_own_test():
    labels = np.repeat([0, 1, 2], [7, 8, 10])
    f = stats.f_oneway(*(X[labels == label] for label in range(3))).statistic
    np.testing.assert_allclose(group_differences(X, units(labels))["effect"], 2 * f / (2 * f + 22))
    pairs = pairwise_contrasts(X, units(labels), [2, 0, 1], "max_t")
    assert list(pairs.groupby(["group", "reference"], sort=False).groups) == [(0, 2), (1, 2), (1, 0)]
    alone = group_differences(X[7:], units(1 * (labels[7:] == 1)), "max_t")
    pair = pairs.query("group == 1 and reference == 2")
    np.testing.assert_allclose(pair[["effect", "p"]], alone[["effect", "p"]])
    np.testing.assert_allclose(pair["p_corrected"], np.minimum(3 * alone["p_corrected"], 1))
    np.testing.assert_allclose(pairs["q"], stats.false_discovery_control(pairs["p"]))


def test_a_continuous_target_gets_the_partial_correlation():
    target, age = np.arange(25.0), np.random.default_rng(1).normal(np.arange(25), 8)
    target_left, *left = (v - np.polyval(np.polyfit(age, v, 1), age) for v in (target, *X.T))
    table = group_differences(X, units(target, classifies=False, age=age))
    np.testing.assert_allclose(table["effect"], [stats.pearsonr(target_left, v).statistic for v in left])
    assert (np.sign(table["statistic"]) == np.sign(table["effect"])).all()


@pytest.mark.parametrize("terms", [1, 3])
def test_the_statistic_of_flipped_residuals_is_that_of_a_plain_refit(terms):
    rng, block = np.random.default_rng(terms), np.r_[np.arange(13), np.arange(12) // 2]
    tested, nuisance = rng.normal(size=(25, terms)), np.c_[np.ones(25), rng.normal(size=25)]
    design, signs = np.c_[tested, nuisance], rng.choice([-1.0, 1.0], (4, 13))
    inverse = np.linalg.inv(design.T @ design)
    band, x = np.array([0, 0, 0, 1, 1, 1]), X * np.exp(np.outer(abs(tested[:, 0]), [1, 1, 1, 0, 0, 0]))
    found = LinearModel(tested, nuisance, block).statistic(x, band)(signs)
    for flip in range(4):
        fits = []
        for feature in x.T:
            y = signs[flip, block] * (feature - nuisance @ np.linalg.lstsq(nuisance, feature)[0])
            slopes = inverse @ design.T @ y
            residual, scores = y - design @ slopes, []
            for rows in (block == number for number in range(13)):
                values, vectors = np.linalg.eigh(np.eye(rows.sum()) - design[rows] @ inverse @ design[rows].T)
                scores.append(inverse @ design[rows].T @ (vectors / np.sqrt(values)) @ vectors.T @ residual[rows])
            covariances = np.transpose(scores) @ scores, inverse * (residual @ residual) / (23 - terms)
            fits.append((slopes[:terms], *(c[:terms, :terms] for c in covariances)))
        ratios = np.array([np.trace(np.linalg.solve(classical, sandwich)) / terms for _, sandwich, classical in fits])
        for feature, (slopes, sandwich, classical) in enumerate(fits):
            widened = classical * max(1, ratios.mean(), ratios[band == band[feature]].mean())
            f = min(slopes @ np.linalg.solve(c, slopes) / terms for c in (sandwich, widened))
            assert found[flip, feature] == pytest.approx(np.sign(slopes[0]) * np.sqrt(f) if terms == 1 else f)


def test_a_small_skewed_group_that_varies_more_gives_no_more_discoveries_than_it_should():
    cohort, rng = Cohort((85, 15), spread=2, skew=0.7), np.random.default_rng(0)
    fired = [(group_differences(*cohort.draw(rng)[:2])["q"] < 0.05).any() for _ in range(150)]
    assert within_nominal(fired)


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("classifies", [False, True])
def test_a_constant_feature_is_not_tested_and_does_not_count(classifies):
    people = units((np.arange(25) > 9).astype(int), classifies=classifies)
    table = group_differences(np.c_[X, np.full(25, 0.1)], people)
    assert table.iloc[-1].drop(["n", "paired"]).isna().all()
    pd.testing.assert_frame_equal(table[:-1], group_differences(X, people))
    assert group_differences(np.zeros((25, 2)), people)["q"].isna().all()


def test_classes_that_are_sites_cannot_be_tested():
    labels = np.arange(25) % 2
    assert group_differences(X, units(labels, site=labels.astype(str)))["p"].isna().all()


def test_one_strong_effect_among_many_features_is_found():
    x, labels = np.random.default_rng(0).normal(size=(40, 1000)), np.arange(40) % 2
    x[:, 7] += 3 * labels
    assert np.flatnonzero(group_differences(x, units(labels))["q"] < 0.05).tolist() == [7]


def test_windows_are_limited_only_when_their_number_follows_the_target():
    rng, labels = np.random.default_rng(0), np.arange(60) % 2
    assert window_limit(np.full(60, 25), labels, True) is None
    assert window_limit(np.r_[1, rng.integers(20, 26, 59)], labels, True) is None
    assert window_limit(np.where(labels, 5, 25), labels, True) == 5
    assert window_limit(np.where(labels, 100, 104), labels, True) is None
    assert window_limit(np.where(np.arange(60) < 20, 5, 25), np.arange(60.0), False) == 5


def test_a_small_group_with_short_recordings_gets_no_more_discoveries_than_the_nominal_rate():
    rng, labels = np.random.default_rng(0), (np.arange(60) < 10).astype(int)
    fired = []
    for _ in range(40):
        x, windows = abs(rng.normal(size=(60, 25, 60))), np.where(labels, rng.integers(4, 7, 60), 25)
        counts = np.minimum(windows, window_limit(windows, labels, True))
        means = x.cumsum(axis=1)[np.arange(60), counts - 1] / counts[:, None]
        fired.append((group_differences(means, units(labels))["q"] < 0.05).any())
    assert within_nominal(fired)


def test_two_conditions_of_each_subject_get_the_paired_t_and_mnes_largest_statistic_test():
    change = np.random.default_rng(1).normal(0.12, 0.3, X.shape)[:12]
    people = units(np.repeat([0, 1], 12), np.tile(np.arange(12), 2), sex=np.tile(["F", "M"], 12))
    table = group_differences(np.r_[X[:12], X[:12] + change], people, "max_t")
    t, exact, _ = mne.stats.permutation_t_test(change, n_permutations="all", verbose="error")
    np.testing.assert_allclose(table["statistic"], t**2)
    np.testing.assert_allclose(table["p_corrected"], exact, atol=0.05)
    assert table["paired"].all() and (table["n"] == 12).all()


@pytest.mark.parametrize("relatives", [False, True])
def test_copies_of_a_subject_are_no_further_evidence(relatives):
    labels = np.arange(25) % 3
    origin = np.repeat(np.arange(25), 1 + labels)
    copies = units(labels[origin], None if relatives else origin, origin)
    columns = ["statistic", "p", "n"]
    np.testing.assert_allclose(
        group_differences(X[origin], copies)[columns], group_differences(X, units(labels))[columns]
    )


def test_clusters_and_their_p_agree_with_mne():
    names = list(DEFAULT_CHANNELS)
    info = mne.create_info(names, 100, "eeg").set_montage(standard_montage())
    adjacency = mne.stats.combine_adjacency(3, mne.channels.find_ch_adjacency(info, "eeg")[0])
    change = np.random.default_rng(3).normal(size=(20, 3, 16))
    change[:, :2, [names.index(name) for name in ("P3", "O1", "O2")]] += 0.55
    change[:, 2, :3] -= 0.6
    _, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(
        change, n_permutations=1000, adjacency=adjacency, seed=0, out_type="mask", verbose="error"
    )
    neighbours = Neighbours.of(list(product(["theta", "alpha", "beta"], names)), BANDS)
    people = units(np.repeat([0, 1], 20), np.tile(np.arange(20), 2))
    table = group_differences(np.r_[0 * change, change].reshape(40, -1), people, "cluster", neighbours)
    assert table["cluster"].nunique() == len(clusters) > 1 and min(p) < 0.05
    for members, expected in zip(clusters, p, strict=True):
        rows = table[members.ravel()]
        assert (table["cluster"] == rows["cluster"].iloc[0]).tolist() == members.ravel().tolist()
        np.testing.assert_allclose(rows["p_corrected"], expected, atol=0.05)
    assert (table["p_corrected"][table["cluster"].isna()] == 1).all()


def test_connections_form_the_components_of_the_network_based_statistic():
    names, t = list(DEFAULT_CHANNELS), np.random.default_rng(0).normal(size=(5, 120))
    first, second = np.triu_indices(16, 1)
    _, masses = Neighbours.of([("beta", pair) for pair in pair_names(names)], BANDS).clusters(t, 1.4)
    for values, mass, sign in [(*pair, sign) for pair in zip(t, masses, strict=True) for sign in (1, -1)]:
        edges = sign * values > 1.4
        graph = sparse.coo_array((values[edges], (first[edges], second[edges])), shape=(16, 16))
        component = sparse.csgraph.connected_components(graph, directed=False)[1][first[edges]]
        np.testing.assert_allclose(mass[edges], np.bincount(component, abs(values[edges]))[component])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["theta", "beta", "alpha"], [0, 0, 0]),
        (["theta strength", "theta clustering", "alpha strength"], [0, 1, 0]),
        (["9.5-10 Hz", "10-10.5 Hz", "exponent", "offset"], [0, 0, 1, 2]),
    ],
)
def test_only_labels_that_follow_each_other_in_frequency_are_neighbours(labels, expected):
    neighbours = Neighbours.of([(label, "Cz") for label in labels], BANDS)
    assert neighbours.clusters(np.ones((1, len(labels))), 0.5)[0].tolist() == [expected]


def test_few_unknown_or_collinear_electrodes_have_neighbours_as_far_as_they_can():
    assert adjacent_electrodes(["F3", "F4", "mine"]) == [("F3", "F4")]
    assert {frozenset(pair) for pair in adjacent_electrodes(["Fz", "Pz", "Cz", "Oz"])} >= {
        frozenset(pair) for pair in (("Fz", "Cz"), ("Cz", "Pz"), ("Pz", "Oz"))
    }


@pytest.mark.parametrize(
    "cohort",
    [Cohort((30, 10), spread=2), Cohort(sites=True, curved_age=True), Cohort(rows="twins")],
    ids=["spreads", "sites and age", "twins"],
)
def test_awkward_null_cohorts_get_discoveries_at_the_nominal_rate(cohort):
    rng = np.random.default_rng(0)
    cohorts = (cohort.draw(rng)[:2] for _ in range(100))
    fired = [(group_differences(x[:, :16], people)["q"] < 0.05).any() for x, people in cohorts]
    assert sum(fired) <= 12  # A true rate of 20% gives more in 97 of 100 trials.
