"""The results stage on one stored run: averaging, selected features, and group differences with unequal lengths."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.jobs import run_job, write_job


@pytest.fixture(scope="module")
def store(ray_cluster, tmp_path_factory):
    simulate = {"groups": {"HC": 10, "GAD": 8}, "seconds": {"HC": 24, "GAD": 12}, "effect": 2}
    job = write_job(
        tmp_path_factory.mktemp("averaged"),
        data={"simulate": simulate},
        windows={"seconds": [2, 4]},
        features=["absolute_power", "asymmetry", "aperiodic"],
        models=[
            {"model": "linear", "select": "anova"},
            {"model": "linear", "name": "beta", "bands": "beta", "windows": 4},
        ],
        search={"trials": 0, "combine": "average"},
        evaluation={
            "covariates": ["age", "sex"],
            "external": {"other": {"simulate": simulate | {"seed": 5}, "other_people": True}},
        },
    )
    return run_job(job)


@pytest.mark.parametrize("table", ["predictions", "inner_predictions"])
def test_auto_is_the_mean_of_the_candidates_that_its_fit_names(store, table):
    rows = getattr(store, table)().fillna({"window": 0})
    means = rows.groupby(["split", "fold", "model", "window", "subject"])["proba_GAD"].mean()
    lengths = set()
    for fit in store.fits().query("model == 'auto'").itertuples():
        members, in_fold = json.loads(fit.averaged), means[fit.split, fit.fold]
        assert members[0] == [fit.chosen_model, fit.chosen_window]
        expected = np.mean([in_fold[model, window] for model, window in members], axis=0)
        np.testing.assert_allclose(in_fold["auto", 0], expected, atol=1e-12)
        lengths.add(len({window for _, window in members}))
    assert 2 in lengths
    assert "The model averages the better candidates" in store.checks().query("check == 'models'")["message"].item()


def test_selected_features_are_listed_per_fold_and_counted(store):
    wanted = "window == 4 and split == 'subject'"
    selected, counts = store.selected().query(wanted), store.selected("feature").query(wanted)
    assert set(selected["model"]) == {"linear"} and set(selected["fold"]) == {0, 1}
    expected = (selected.groupby("feature").size() / 2).to_dict()
    assert {name: count for name, count in zip(counts["name"], counts["count"], strict=True) if count} == expected
    used = store.importance().query(f"{wanted} and model == 'linear' and feature == 'absolute_power' and weight > 0")
    assert set(used["band"] + used["item"]) == set(selected.query("feature == 'absolute_power'").eval("band + item"))


def test_groups_are_compared_on_equally_many_windows_and_their_means_are_in_the_features_unit(store):
    power = store.features("absolute_power", 4).stack(column=("band", "channel"))
    windows = pd.DataFrame(np.log10(power.values), power["subject"].values, power.indexes["column"])
    group = store.recordings().set_index("subject")["target"]
    every = windows.groupby(level=0).head(3).groupby(level=0).mean()
    logs = every["beta", "F3"]
    wanted = "window == 4 and feature == 'absolute_power' and band == 'beta' and item == 'F3'"
    student, welch = (
        pd.Series(stats.ttest_ind(every[group == "HC"], every[group == "GAD"], equal_var=equal)[0] ** 2, every.columns)
        for equal in (True, False)
    )
    inflation = max(1, (student / welch).mean(), (student / welch)["beta"].mean())
    expected = min(welch["beta", "F3"], student["beta", "F3"] / inflation)
    assert store.group_differences().query(wanted)["statistic"].item() == pytest.approx(expected, rel=1e-3)
    means, expected = store.group_means().query(wanted), (10**logs).groupby(group).mean()[["HC", "GAD"]]
    np.testing.assert_allclose(means["mean"], expected, rtol=1e-4)
    np.testing.assert_allclose(means["relative_change"], expected / expected["HC"] - 1, atol=1e-4)
    assert store.group_means().query("feature == 'asymmetry'")["relative_change"].isna().all()
    warning = store.checks().query("check == 'lengths' and severity == 'warning'")["message"].item()
    assert "3 windows of 4 s" in warning and "(aperiodic)" in warning


def test_both_cohorts_have_the_tables_of_a_clinical_paper(store):
    for table in (
        store.class_metrics(),
        store.calibration(),
        store.decision_curve(),
        store.subgroups(),
        store.characteristics(),
    ):
        assert set(table["cohort"]) == {"", "other"}
    assert store.added_value()["p"].between(0, 1).all() and len(store.added_value()) == 4
