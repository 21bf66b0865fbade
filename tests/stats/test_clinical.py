import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import metrics as sk
from sklearn.linear_model import LogisticRegression
from statsmodels.stats.proportion import proportion_confint

from gadray.stats import clinical
from gadray.stats.intervals import Sampling
from gadray.stats.predictions import Predictions
from tests.stats.toy_runs import make_run

CLASSES = ("HC", "GAD")


def one_fold(true, predicted):
    zeros = np.zeros(len(true), dtype=int)
    return Predictions(zeros, zeros, np.arange(len(true)), np.asarray(true), predicted)


def overconfident(size=200):
    """Probabilities whose log-odds are twice the true ones, plus 1."""
    rng = np.random.default_rng(0)
    log_odds = rng.normal(-1, 1.2, size)
    probability = special.expit(2 * log_odds + 1)
    return one_fold((rng.random(size) < special.expit(log_odds)).astype(int), np.c_[1 - probability, probability])


def test_predictive_values_agree_with_scikit_learn_for_each_of_three_classes():
    rng = np.random.default_rng(0)
    true = rng.choice(3, 90, p=[0.6, 0.3, 0.1])
    rows = one_fold(true, special.softmax(1.5 * np.eye(3)[true] + rng.normal(size=(90, 3)), axis=1))
    table = pd.DataFrame(clinical.class_metrics(rows, "abc", Sampling.of(rows))).set_index("class")
    for name, ((tn, fp), (fn, tp)) in zip(
        "abc", sk.multilabel_confusion_matrix(true, rows.predicted.argmax(axis=1)), strict=True
    ):
        expected = {
            "sensitivity": tp / (tp + fn),
            "specificity": tn / (tn + fp),
            "ppv": tp / (tp + fp),
            "npv": tn / (tn + fn),
        }
        assert table.loc[name].set_index("metric")["mean"].to_dict() == pytest.approx(expected)
    assert (table["ci_low"] < table["ci_high"]).all()


def test_a_perfect_sensitivity_has_wilsons_interval():
    rows = one_fold([0] * 20 + [1] * 8, np.eye(2)[[0] * 15 + [1] * 13])
    table = pd.DataFrame(clinical.class_metrics(rows, CLASSES, Sampling.of(rows))).set_index(["class", "metric"])
    expected = stats.binomtest(8, 8).proportion_ci(method="wilson")
    assert table.loc[("GAD", "sensitivity"), ["ci_low", "ci_high"]].tolist() == pytest.approx(list(expected))


def test_calibration_agrees_with_logistic_regression_and_covers_the_planted_slope():
    rows = overconfident()
    table = pd.DataFrame(clinical.calibration(rows, CLASSES, Sampling.of(rows))).set_index("metric")
    log_odds = special.logit(rows.predicted[:, 1])
    fit = LogisticRegression(alpha=0, tol=1e-10).fit(log_odds[:, None], rows.true)
    assert table["mean"]["slope"] == pytest.approx(fit.coef_.item(), rel=1e-4)
    assert table["ci_low"]["slope"] < 0.5 < table["ci_high"]["slope"] < 1
    assert special.expit(log_odds + table["mean"]["intercept"]).mean() == pytest.approx(rows.true.mean())
    assert table["mean"]["brier"] == pytest.approx(sk.brier_score_loss(rows.true, rows.predicted[:, 1]))


@pytest.mark.parametrize("probability", [[0.1, 0.2, 0.3, 0.7, 0.8, 0.9], [0.4] * 6])
def test_a_slope_that_does_not_exist_is_nan(probability):
    rows = one_fold([0, 0, 0, 1, 1, 1], np.c_[1 - np.array(probability), probability])
    table = pd.DataFrame(clinical.calibration(rows, CLASSES, Sampling.of(rows))).set_index("metric")
    assert table["mean"].isna().to_dict() == {"slope": True, "intercept": False, "brier": False}


def test_a_continuous_target_is_calibrated_by_linear_regression():
    predicted = np.random.default_rng(0).normal(20, 3, 60)
    rows = one_fold(2 * predicted - 15 + np.random.default_rng(1).normal(size=60), predicted)
    table = pd.DataFrame(clinical.calibration(rows, (), Sampling.of(rows))).set_index("metric")["mean"]
    assert table.tolist() == pytest.approx(
        [stats.linregress(predicted, rows.true).slope, (rows.true - predicted).mean()]
    )


def test_the_calibration_curve_has_wilsons_intervals_and_counts_a_repeated_subject_once():
    rows = overconfident(60)
    curve = pd.DataFrame(clinical.calibration_curve(rows, CLASSES, Sampling.of(rows)))
    middle = rows.true[np.argsort(rows.predicted[:, 1])[30:45]]
    size = 14 * (stats.norm.ppf(0.975) / stats.t.ppf(0.975, 14)) ** 2  # Korn and Graubard's effective sample size.
    expected = proportion_confint(middle.mean() * size, size, method="wilson")
    assert curve.loc[2, ["observed", "ci_high"]].tolist() == pytest.approx([middle.mean(), expected[1]])
    thrice = pd.DataFrame(clinical.calibration_curve(rows.take(np.tile(np.arange(60), 3)), CLASSES, Sampling.of(rows)))
    pd.testing.assert_frame_equal(thrice, curve)


def test_the_decision_curve_agrees_with_dcurves():
    rows = overconfident()
    curve = pd.DataFrame(clinical.decision_curve(rows, CLASSES, Sampling.of(rows)))[::7]
    with warnings.catch_warnings(action="ignore"):
        from dcurves import dca

        data = pd.DataFrame({"ill": rows.true, "eeg": rows.predicted[:, 1]})
        peer = dca(data, "ill", ["eeg"], thresholds=curve["threshold"].tolist()).groupby("model")["net_benefit"]
    np.testing.assert_allclose(curve["net_benefit"], peer.get_group("eeg"), atol=1e-12)
    np.testing.assert_allclose(curve["treat_all"], peer.get_group("all"), atol=1e-12)


def test_probabilities_for_equal_classes_are_calibrated_to_the_cohorts_prevalence():
    run = make_run(subjects=60, effect=1.5, with_inner=True)
    for table in (run.predictions, run.inner):
        table["proba_GAD"] = special.expit(special.logit(table["proba_GAD"]) + 2)
        table["proba_HC"] = 1 - table["proba_GAD"]
    table = run.aggregate()["calibration"].set_index("metric")["mean"]
    assert abs(table["intercept"]) < 0.2 and table["brier"] < 0.25


def people(size=70):
    rng = np.random.default_rng(0)
    group = np.where(np.arange(size) < 25, "HC", "GAD")
    age = np.where(rng.random(size) < 0.1, np.nan, rng.normal(40, 9, size) + 5 * (group == "GAD"))
    return pd.DataFrame({"age": age, "sex": rng.choice(["F", "M"], size), "group": group})


def test_the_characteristics_agree_with_tableone():
    data = people()
    table = pd.DataFrame(clinical.characteristics(data[["age", "sex"]], data["group"].to_numpy(), CLASSES))
    with warnings.catch_warnings(action="ignore"):
        from tableone import TableOne

        peer = TableOne(data, ["age", "sex"], ["sex"], groupby="group", pval=True, decimals=3).tableone.droplevel(
            0, axis=1
        )
    age, women = table.query("variable == 'age'"), table.query("level == 'F'")
    for ours, theirs in {"all": "Overall", "HC": "HC", "GAD": "GAD"}.items():
        row, counted = age.set_index("group").loc[ours], women.set_index("group").loc[ours]
        assert peer[theirs].iloc[1] == f"{row['mean']:.3f} ({row['sd']:.3f})"
        assert peer[theirs].iloc[2].startswith(f"{counted['count']:.0f} (")
    assert int(peer["Missing"].iloc[1]) == age["missing"].iloc[0]
    assert peer["P-Value"].iloc[1:3].tolist() == [f"{rows['p'].iloc[0]:.3f}" for rows in (age, women)]


def test_subgroups_cover_everyone_once_and_one_without_a_class_has_no_balanced_accuracy():
    data, rows = people(), overconfident(70)
    data = data.assign(code=(data["sex"] == "F") + 1.0, ill=rows.true.astype(str))
    table = pd.DataFrame(clinical.subgroup_results(data[["age", "code", "ill"]], rows, Sampling.of(rows), pooled=True))
    headline = table.query("metric == 'balanced_accuracy'").set_index("covariate")
    assert (headline.groupby("covariate")["n"].sum() == 70).all()
    assert headline.loc["age", "level"].iloc[-1] == "missing" and headline.loc["code", "level"].tolist() == ["1", "2"]
    women = data["sex"] == "F"
    expected = sk.balanced_accuracy_score(rows.true[women], rows.predicted[women].argmax(axis=1))
    assert headline.loc["code", "mean"].iloc[1] == pytest.approx(expected)
    assert headline.loc["ill", "mean"].isna().all()


def test_predictive_values_at_a_stated_prevalence_follow_bayes_rule_and_mercaldos_interval():
    rows = one_fold([0] * 400 + [1] * 300, np.eye(2)[[0] * 320 + [1] * 80 + [1] * 210 + [0] * 90])
    table = pd.DataFrame(clinical.class_metrics(rows, CLASSES, Sampling.of(rows), 0.05)).set_index(["class", "metric"])
    ppv = 0.05 * 0.7 / (0.05 * 0.7 + 0.95 * 0.2)
    margin = 1.96 * np.sqrt(0.3 / 0.7 / 300 + 0.8 / 0.2 / 400)
    expected = special.expit(special.logit(ppv) + np.array([0, -margin, margin]))
    assert table.loc[("GAD", "ppv"), ["mean", "ci_low", "ci_high"]].tolist() == pytest.approx(expected, rel=0.01)
    assert table["mean"]["GAD", "npv"] == table["mean"]["HC", "ppv"] == pytest.approx(0.76 / (0.76 + 0.015))


def test_a_stated_prevalence_gives_the_net_benefit_of_a_cohort_with_that_prevalence():
    rows = overconfident()
    rare = rows.take(np.r_[np.flatnonzero(rows.true), np.tile(np.flatnonzero(rows.true == 0), 6)])
    stated = pd.DataFrame(clinical.decision_curve(rows, CLASSES, Sampling.of(rows), rare.true.mean()))
    counted = pd.DataFrame(clinical.decision_curve(rare, CLASSES, Sampling.of(rare)))
    pd.testing.assert_frame_equal(stated, counted)
    assert (stated["ci_low"] < stated["net_benefit"]).all() and (stated["net_benefit"] < stated["ci_high"]).all()


def test_a_pair_of_classes_is_scored_among_its_members_by_their_two_probabilities():
    rng = np.random.default_rng(0)
    true = rng.choice(3, 90)
    rows = one_fold(true, special.softmax(np.eye(3)[true] * [4, 1, 1] + rng.normal(size=(90, 3)), axis=1))
    table = pd.DataFrame(clinical.class_pairs(rows, "abc", Sampling.of(rows), False))
    odds = (rows.predicted[:, 2] / rows.predicted[:, 1])[true > 0]
    expected = [sk.balanced_accuracy_score(true[true > 0] == 2, odds > 1), sk.roc_auc_score(true[true > 0] == 2, odds)]
    assert table.query("first == 'b'")["mean"].tolist() == pytest.approx(expected)
    assert len(table) == 6 and table.query("first == 'b'")["n"].iloc[0] == (true > 0).sum()
