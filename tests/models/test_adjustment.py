from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from sklearn.linear_model import LinearRegression

from gadray.errors import InputError
from gadray.models.adjustment import Adjustment
from gadray.models.classic.tangent_space import mean_riemann
from gadray.models.protocol import Context, Samples, transformed

SUBJECTS = 60
RNG = np.random.default_rng(0)
AGE, SEX = RNG.uniform(20, 70, SUBJECTS), RNG.choice(["f", "m"], SUBJECTS)
SITE = np.repeat(["a", "b", "c"], [10, 20, 30])
SITE_NUMBER = np.unique(SITE, return_inverse=True)[1]
TABLE = (
    RNG.normal(size=(SUBJECTS, 30)) * RNG.uniform(0.5, 2, (3, 30))[SITE_NUMBER]
    + RNG.normal(size=(3, 30))[SITE_NUMBER]
    + np.outer(AGE, RNG.normal(size=30)) / 20
)
AGE_AND_SEX, BY_SITE = Context(adjust_for=("age", "sex")), Context(harmonize="site")


def fit_adjustment(train, context):
    step = Adjustment({}, context)
    step.fit(train.unlabelled())
    return step


def samples(x=TABLE, **covariates):
    subject = np.arange(SUBJECTS)
    return Samples(x, subject, subject, None, {"age": AGE, "sex": SEX, "site": SITE} | covariates)


def matrices():
    """(subject, band, channel, channel), whose logarithms follow age, seen through each site's own mixing."""
    rng = np.random.default_rng(1)
    logs = 0.2 * rng.normal(size=(SUBJECTS, 2, 4, 4)) + AGE[:, None, None, None] * rng.normal(size=(2, 4, 4)) / 100
    mixing = (np.eye(4) + 0.2 * rng.normal(size=(3, 1, 4, 4)))[SITE_NUMBER]
    return mixing @ expm((logs + logs.swapaxes(2, 3)) / 2) @ mixing.swapaxes(2, 3)


def test_held_out_subjects_get_the_residuals_of_the_training_regression():
    train, test = np.arange(0, SUBJECTS, 2), np.arange(1, SUBJECTS, 2)
    design = np.column_stack([AGE, SEX == "m"])
    expected = TABLE[test] - LinearRegression().fit(design[train], TABLE[train]).predict(design[test])
    adjusted = transformed([fit_adjustment(samples().take(train), AGE_AND_SEX)], samples().take(test))
    np.testing.assert_allclose(adjusted.x, expected + TABLE[train].mean(axis=0), atol=1e-9)


@pytest.mark.parametrize("covariates", [{}, {"age": AGE}], ids=["sites", "sites and age"])
def test_harmonizing_is_neuroharmonize_with_its_observed_means_and_its_prior_of_the_variances(covariates):
    from neuroHarmonize import harmonizationLearn

    model, _ = harmonizationLearn(TABLE, pd.DataFrame({"SITE": SITE} | covariates))
    centred = (TABLE - model["design"] @ model["B_hat"]) / np.sqrt(model["var_pooled"].T)
    squares, counts = pd.DataFrame(centred**2).groupby(SITE).sum().to_numpy(), np.bincount(SITE_NUMBER)
    variances = (squares.T / 2 + model["b_prior"]) / (counts / 2 + model["a_prior"] - 1)
    expected = centred / np.sqrt(variances.T[SITE_NUMBER]) * np.sqrt(model["var_pooled"].T) + TABLE.mean(axis=0)
    adjusted = transformed([fit_adjustment(samples(), Context(adjust_for=(*covariates,), harmonize="site"))], samples())
    np.testing.assert_allclose(adjusted.x, expected, atol=1e-3)


def test_many_small_differences_between_sites_do_not_add_up_after_harmonizing():
    """With ComBat's shrunk means, about half of the distance between the sites stays."""
    rng, site = np.random.default_rng(0), np.repeat([0, 1], SUBJECTS // 2)
    difference = rng.normal(0, 0.3, 2000)
    train, test = (samples(rng.normal(size=(SUBJECTS, 2000)) + np.outer(site, difference), site=site) for _ in "ab")
    along = transformed([fit_adjustment(train, BY_SITE)], test).x @ difference / (difference @ difference)
    assert abs(along[site == 1].mean() - along[site == 0].mean()) < 0.1


@pytest.mark.parametrize("x", [TABLE, matrices()], ids=["table", "covariance"])
def test_long_recordings_weigh_no_more_and_the_adjustment_survives_a_file(x):
    context = replace(AGE_AND_SEX, harmonize="site")
    long = samples(x).take(np.repeat(np.arange(SUBJECTS), np.where(AGE > 50, 5, 1)))
    saved = Adjustment({}, context)
    saved.load(fit_adjustment(long, context).save())
    expected = transformed([fit_adjustment(samples(x), context)], samples(x)).x
    np.testing.assert_allclose(transformed([saved], samples(x)).x, expected, atol=1e-8)
    assert not np.allclose(expected, x, atol=0.1)


def test_recentring_gives_every_site_the_cohorts_riemannian_mean():
    x = matrices()
    adjusted = transformed([fit_adjustment(samples(x), BY_SITE)], samples(x)).x
    for site in "abc":
        np.testing.assert_allclose(mean_riemann(adjusted[site == SITE, 1]), mean_riemann(x[:, 1]), atol=1e-3)


def test_adjusted_covariances_are_positive_definite_and_no_longer_follow_age():
    def r_with_age(x):
        return abs(np.corrcoef(np.linalg.slogdet(x[:, 0])[1], AGE)[0, 1])

    x = matrices() * np.exp(AGE / 10)[:, None, None, None]
    adjusted = transformed([fit_adjustment(samples(x), AGE_AND_SEX)], samples(x)).x
    assert np.linalg.eigvalsh(adjusted).min() > 0
    assert r_with_age(x) > 0.9 and r_with_age(adjusted) < 1e-6


@pytest.mark.parametrize("x", [TABLE, matrices()], ids=["table", "covariance"])
def test_unknown_values_are_left_alone_and_named(x):
    adjustment = fit_adjustment(samples(x), replace(AGE_AND_SEX, harmonize="site"))
    unknown = samples(x, age=np.full(SUBJECTS, np.nan), sex=np.full(SUBJECTS, "x"), site=np.full(SUBJECTS, "new"))
    np.testing.assert_allclose(transformed([adjustment], unknown).x, x, atol=1e-8)
    assert len(adjustment.cautions(unknown.covariates)) == 3
    assert adjustment.cautions(samples().covariates) == []


def test_a_site_of_one_subject_numbered_sites_and_constant_features_stay_finite():
    x = np.column_stack([TABLE, np.ones(SUBJECTS)])
    data = samples(x, site=np.r_[7.0, SITE_NUMBER[1:]], age=np.full(SUBJECTS, 30.0))
    adjusted = transformed([fit_adjustment(data, replace(AGE_AND_SEX, harmonize="site"))], data).x
    assert np.isfinite(adjusted).all()
    np.testing.assert_allclose(adjusted[:, -1], 1)


def test_text_in_place_of_a_number_is_refused():
    with pytest.raises(InputError, match="age holds text here"):
        transformed([fit_adjustment(samples(), AGE_AND_SEX)], samples(age=SEX))
