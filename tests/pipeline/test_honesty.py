"""Nothing that learns may see a test subject."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import gadray
from tests.jobs import gadray_command, run_job, write_job

pytestmark = pytest.mark.usefixtures("ray_cluster")

SMALL = {"max_rounds": 8, "min_data_in_leaf": 3}
MODELS = [
    {"model": "lightgbm", "bands": ["beta"], "params": SMALL, "select": "anova"},
    {
        "model": "mlp",
        "bands": ["beta"],
        "params": {"width": 8, "num_layers": 1, "max_epochs": 3, "min_steps": 0},
    },
    "tangent_space",
]
SCORE = {"column": "hama", "task": "regression"}


def test_the_test_subjects_labels_change_nothing_in_their_fold(tmp_path, cohort):
    joint = {"model": "linear", "bands": ["beta"], "select": {"method": "joint", "sizes": [5, 20]}}
    # Leaving a site out holds the splits fixed, whatever the labels.
    job = write_job(tmp_path, target=SCORE, models=[*MODELS, joint], evaluation={"group_by": "site"}, quick=True)
    store = run_job(job, data=cohort)
    before = store.info().id
    table = pd.read_csv(cohort / "participants.tsv", sep="\t")
    table.loc[table["site"] == "A", "hama"] = 50 - table["hama"]
    table.to_csv(cohort / "participants.tsv", sep="\t", index=False)
    run_job(job, data=cohort)

    for read, columns in [
        (store.predictions, ["model", "subject", "predicted"]),
        (store.fits, ["model", "params", "rounds", "inner_score", "chosen_model"]),
        (store.trials, ["params", "score"]),
        (store.selection_curve, ["size", "score", "chosen"]),
    ]:
        old, new = read(before), read()
        assert (old["fold"] == 0).any()
        pd.testing.assert_frame_equal(old.query("fold == 0")[columns], new.query("fold == 0")[columns])
        assert not old.query("fold == 1")[columns].equals(new.query("fold == 1")[columns])


def test_one_worker_and_two_give_the_same_results(tmp_path):
    job = write_job(tmp_path, target=SCORE, models=MODELS, preprocess={"artifacts": "ica"}, search={"trials": 3})
    command = [sys.executable, "-m", "gadray", "submit", job, "--store", tmp_path / "one.zarr"]
    alone = subprocess.run(command, env=os.environ | {"GADRAY_CPUS": "1"}, capture_output=True, text=True, check=True)
    assert "ray" not in alone.stderr.lower().replace("gadray", "")
    one, two = gadray.open_store(tmp_path / "one.zarr"), run_job(job)
    pd.testing.assert_frame_equal(one.predictions(), two.predictions(), check_exact=True)
    pd.testing.assert_frame_equal(one.results(), two.results(), check_exact=True)


def test_without_an_effect_only_the_segment_split_scores(tmp_path):
    job = write_job(
        tmp_path,
        data={"simulate": {"groups": {"HC": 20, "GAD": 20}, "seconds": 40, "effect": 0}},
        models=["tangent_space", "svm"],
        search={"trials": 0},
        evaluation={"splits": ["subject", "segment"], "folds": 4},
    )
    store = run_job(job)
    auto = store.results().query("model == 'auto' and level == 'epoch' and metric == 'balanced_accuracy'")
    scores = auto.set_index("split")["mean"]
    assert scores["subject"] < 0.5 + 2 * 0.5 / 40**0.5  # Two standard errors of guessing for 40 people.
    assert scores["segment"] > 0.8
    assert not store.comparisons().query("other == 'baseline'")["better"].any()


def test_shuffled_labels_are_permuted_by_subject_and_hide_the_effect(tmp_path):
    data = {"simulate": {"groups": {"HC": 15, "GAD": 15}, "seconds": 20, "effect": 2}}
    verdicts, targets = {}, {}
    for shuffle in (False, True):
        store = run_job(write_job(tmp_path, data=data, evaluation={"shuffle_labels": shuffle, "folds": 3}))
        verdicts[shuffle] = store.comparisons().query("model == 'auto'")["better"].item()
        targets[shuffle] = store.recordings()["target"].tolist()
    assert verdicts == {False: True, True: False}
    assert targets[True] != targets[False] and sorted(targets[True]) == sorted(targets[False])


def test_the_test_subjects_signals_move_no_fitted_value(tmp_path, cohort):
    """One test subject keeps its signal. Its predictions show that the final fits have not moved either."""
    views = {"model": "multiview", "features": ["cross_spectrum", "spectrum"]}
    job = write_job(
        tmp_path,
        models=[*MODELS, "svm", views],
        search={"strategy": "race", "combine": "average", "trials": 3},
        evaluation={"folds": 3, "adjust_for": ["age"], "harmonize": "sex"},
    )
    store = run_job(job, data=cohort)
    before = store.info().id
    witness, *changed = store.splits().table.query("fold == 0")["subject"]
    gadray_command("simulate", tmp_path / "others", "--groups", "HC=2,GAD=2", "--seconds", 32, "--seed", 5)
    table = pd.read_csv(cohort / "participants.tsv", sep="\t")
    table.loc[table["participant_id"].isin(changed), "age"] += 30
    table.to_csv(cohort / "participants.tsv", sep="\t", index=False)
    for subject, other in zip(changed, sorted((tmp_path / "others").glob("*.edf")), strict=False):
        other.replace(cohort / f"{subject}.edf")
    run_job(job, data=cohort)

    def in_fold(table, fold):
        return table.query("fold == @fold").drop(columns="seconds", errors="ignore").reset_index(drop=True)

    for read in (store.fits, store.trials, store.inner_predictions, store.selected):
        pd.testing.assert_frame_equal(in_fold(read(run=before), 0), in_fold(read(), 0), check_exact=True)
        assert not in_fold(read(run=before), 1).equals(in_fold(read(), 1))
    old, new = (in_fold(rows[rows["subject"] == witness], 0) for rows in map(store.predictions, (before, None)))
    assert set(old["model"]) == {"auto", "baseline", "lightgbm", "mlp", "tangent_space", "svm", "multiview"}
    pd.testing.assert_frame_equal(old, new, atol=1e-6)
