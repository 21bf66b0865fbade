import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as sk

from gadray.pipeline.results.statistics import aggregate
from gadray.stats.bootstrap import RESAMPLES, estimate, resample_subjects
from gadray.stats.predictions import Predictions
from tests.stats.toy_runs import SCHEMES, make_job, make_recordings, make_run


def by_scikit_learn(rows, level):
    if "proba_GAD" not in rows:
        rows = rows.groupby("subject")[["true", "predicted"]].mean() if level == "subject" else rows
        return {"mae": sk.mean_absolute_error(rows.true, rows.predicted)}
    if level == "subject":
        rows = rows.groupby("subject").agg({"true": "first", "proba_GAD": "mean"})
    ill, probability = rows.true == "GAD", rows.proba_GAD
    return {"recall": sk.recall_score(ill, probability > 0.5), "auc": sk.roc_auc_score(ill, probability)}


@pytest.mark.parametrize("classes", [("HC", "GAD"), ()])
@pytest.mark.parametrize("settings", [{"splits": ["subject", "segment"]}, {"scheme": "holdout"}])
def test_results_pool_each_repeat_and_scores_each_fold(classes, settings):
    run = make_run(classes, effect=1, repeats=2, folds=2, **settings)
    tables = run.aggregate()
    results = tables["results"].query("model == 'auto'").set_index(["split", "level", "metric"])
    scores = tables["scores"].query("model == 'auto' and repeat == 1 and fold == 0")
    scores = scores.set_index(["split", "level", "metric"])["value"]
    for split, rows in run.predictions.query("model == 'auto'").groupby("split"):
        for level in ("epoch", "subject"):
            repeats = pd.DataFrame(by_scikit_learn(part, level) for _, part in rows.groupby("repeat"))
            fold = by_scikit_learn(rows.query("repeat == 1 and fold == 0"), level)
            for metric, values in repeats.items():
                row = results.loc[split, level, metric]
                assert (row["mean"], row["std"]) == pytest.approx((values.mean(), values.std()))
                assert row["ci_low"] <= row["mean"] <= row["ci_high"]
                assert scores[split, level, metric] == pytest.approx(fold[metric])


def test_the_interval_is_that_of_subjects_however_many_windows_and_repeats_copy_them():
    errors = np.random.default_rng(0).gamma(4, size=100)
    subject = np.tile(np.repeat(np.arange(100), 20), 3)
    repeat = np.repeat([0, 1, 2], 2000)
    predictions = Predictions(repeat, subject % 5, subject, np.zeros(6000), errors[subject])
    low, high = estimate(predictions, ["mae"], resample_subjects(predictions, 0))["mae"].interval
    assert high - low == pytest.approx(2 * 1.96 * errors.std() / 10, rel=0.06)


def test_resamples_keep_each_class_and_draw_only_tested_subjects():
    subject, true = np.array([0, 2, 3, 5, 6]), np.array([0, 0, 0, 1, 1])
    weights = resample_subjects(Predictions(true * 0, true * 0, subject, true, np.eye(2)[true]), 0)
    assert weights.shape == (RESAMPLES, 7) and not weights[:, [1, 4]].any()
    assert (weights[:, :4].sum(axis=1) == 3).all() and (weights[:, 4:].sum(axis=1) == 2).all()


@pytest.mark.parametrize("missed", ["s000", "s029"])
def test_a_subject_that_the_first_model_was_not_tested_on_counts_in_the_intervals_of_the_others(missed):
    run = make_run(classes=(), splits=["segment"], repeats=1)
    run.predictions.loc[run.predictions["subject"] == missed, "predicted"] += 100
    complete = run.aggregate()["results"].query("model == 'strong'")
    run.predictions = run.predictions.query("model != 'auto' or subject != @missed")
    pd.testing.assert_frame_equal(run.aggregate()["results"].query("model == 'strong'"), complete)


def test_equal_models_get_equal_intervals_whatever_the_order_and_type_of_the_rows():
    run = make_run(effect=1)
    run.predictions = pd.concat([run.predictions, run.predictions.query("model == 'strong'").assign(model="twin")])
    key = ["model", "level", "metric"]
    before = run.aggregate()["results"].set_index(key).sort_index()
    texts = dict.fromkeys(["model", "split", "subject", "true", "predicted"], "category")
    run.predictions = run.predictions.sample(frac=1, random_state=0).astype(texts)
    pd.testing.assert_frame_equal(run.aggregate()["results"].set_index(key).sort_index(), before)
    pd.testing.assert_frame_equal(before.loc["twin"], before.loc["strong"])


@pytest.mark.parametrize(("classes", "metrics"), [(("a", "b"), {"accuracy"}), ((), {"mae", "rmse"})])
def test_a_fold_of_one_subject_has_only_the_scores_that_one_subject_defines(classes, metrics):
    tables = make_run(classes, subjects=12, scheme="leave_one_out").aggregate()
    assert set(tables["scores"]["metric"]) == metrics
    assert tables["results"]["std"].isna().all()


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("classes", [("a", "b", "c"), ()])
@pytest.mark.parametrize("settings", [*SCHEMES.values(), {"scheme": "holdout", "repeats": 1, "test_size": 0.1}])
def test_a_tiny_cohort_gets_an_answer_without_a_warning(classes, settings):
    tables = make_run(classes, subjects=7, **settings).aggregate()
    assert tables["results"].query("metric in ('mae', 'balanced_accuracy')")["mean"].notna().all()
    assert "nan" not in " ".join(tables["checks"]["message"])


def test_the_segment_split_earns_no_verdict():
    comparisons = make_run(splits=["subject", "segment"]).aggregate()["comparisons"]
    assert comparisons.query("split == 'subject'")["better"].any()
    segment = comparisons.query("split == 'segment'")
    assert (segment.query("other == 'baseline'")["ci_low"] > 0).all() and not segment["better"].any()


@pytest.mark.parametrize("classes", [("HC", "GAD"), ()])
def test_the_permutation_p_counts_the_real_labels_and_ties(classes):
    run = make_run(classes, permutations=4)
    numbers = [name for name in run.predictions if name.startswith("proba_")] or ["predicted"]
    keys = ["model", "window", "split", "repeat", "fold", "subject", "true"]
    real = run.predictions.groupby(keys, dropna=False)[numbers].mean().reset_index()
    rng, labels = np.random.default_rng(0), run.recordings.set_index("subject")["target"]
    shuffled = [labels, *(pd.Series(rng.permutation(labels), labels.index) for _ in range(3))]
    permuted = pd.concat(real.assign(permutation=n, true=real.subject.map(y)) for n, y in enumerate(shuffled, 1))
    tables = run.aggregate(permuted)
    tests = tables["permutations"].set_index("model")
    assert set(tests.index) == {"auto", "strong", "noise"}
    assert tests.loc["auto", ["permutations", "p"]].tolist() == [4, 2 / 5]
    result = tables["results"].query(f"model == 'auto' and level == 'subject' and metric == '{tests.metric.iloc[0]}'")
    assert tests["observed"]["auto"] == pytest.approx(result["mean"].item())
    assert "p = 0.40. With so few" in tables["checks"].query("check == 'permutation'")["message"].item()


def test_a_run_without_models_gets_only_the_checks_on_its_recordings():
    recordings = make_recordings(np.zeros(3), (), status=["ok", "ok", "skipped"])
    nothing = pd.DataFrame()
    tables = aggregate(make_job(()), (), recordings, nothing, nothing, nothing, nothing, simulated=True)
    assert tables.pop("checks")["check"].tolist() == ["simulated", "skipped"]
    assert all(table.empty for table in tables.values())
