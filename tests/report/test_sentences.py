import numpy as np
import pandas as pd
import pytest

from gadray.job.schema import Job
from gadray.report.controls import control_checks
from gadray.report.sentences import SEGMENT_CAVEAT, RunFacts, checks
from tests.stats.toy_runs import make_recordings, make_run


def test_the_answer_comes_first_with_the_figures_of_the_results():
    tables = make_run(effect=2.5).aggregate()
    rows = tables["results"].query("level == 'subject' and metric == 'balanced_accuracy'").set_index("model")
    auto, first = rows.loc["auto"], tables["checks"].iloc[0]
    assert first["severity"] == "answer"
    assert f"{auto['mean']:.2f} (95% interval {auto.ci_low:.2f} to {auto.ci_high:.2f})" in first["message"]
    assert f"baseline's {rows['mean']['baseline']:.2f}: it beats the baseline" in first["message"]
    assert first["message"].endswith("The positive class is GAD.")
    assert "warning" not in set(tables["checks"]["severity"])


def test_a_verdict_says_when_the_interval_includes_the_baseline():
    said = set()
    for effect in (1.5, 2, 2.5, 8):
        tables = make_run(effect=effect, subjects=50, scheme="holdout", repeats=3).aggregate()
        auto = tables["results"].query("model == 'auto' and level == 'subject' and metric == 'balanced_accuracy'")
        if "it beats the baseline" in (answer := tables["checks"]["message"][0]):
            said.add((bool(auto["ci_low"].item() < 0.5), "interval includes the baseline" in answer))
    assert said == {(True, True), (False, False)}


def test_a_lead_that_comes_from_the_baselines_bias_is_explained():
    tables = make_run(classes=(), effect=0, scheme="leave_one_out").aggregate()
    baseline = tables["results"].query("model == 'baseline' and level == 'subject' and metric == 'mae'")
    answer = tables["checks"]["message"][0]
    assert f"baseline's {baseline['mean'].item():.2f}: it is not shown to beat" in answer
    assert "understates the baseline" in answer


def test_a_segment_only_answer_carries_the_caveat_and_no_verdict():
    answer = make_run(splits=["segment"]).aggregate()["checks"]["message"][0]
    assert SEGMENT_CAVEAT in answer and "beat" not in answer


def test_the_gap_between_the_splits_is_followed_by_the_caveat():
    tables = make_run(effect=0, splits=["subject", "segment"]).aggregate()
    rows = tables["results"].query("model == 'auto' and level == 'epoch' and metric == 'balanced_accuracy'")
    checks = tables["checks"].set_index("check")["message"]
    assert f"a gap of {np.ptp(rows['mean']):.2f}" in checks["gap"]
    assert checks.iloc[checks.index.get_loc("gap") + 1] == SEGMENT_CAVEAT


def test_everything_that_weakens_a_result_is_a_warning():
    top = {"quick": True, "data": {"simulate": {}}}
    run = make_run(top=top, shuffle_labels=True, covariates=["age", "target"])
    run.recordings["year"] = np.where(run.recordings["target"] == "HC", 2011, 2013)
    run.recordings["column_age"] = run.recordings["year"] - 1980
    left_out = make_recordings(np.zeros(6, int), ("",), status=["duplicate"] + ["skipped"] * 5)
    run.recordings = pd.concat([run.recordings, left_out.assign(recording=list("uvwxyz"))], ignore_index=True)
    overlaps = pd.DataFrame(
        {"first": ["a", "c"], "second": ["b", "d"], "first_subject": "p", "second_subject": ["q", "p"]}
    )
    checks = run.aggregate(overlaps=overlaps.assign(seconds=42.0))["checks"]
    warnings = checks.query("severity == 'warning'").set_index("check")["message"]
    expected = [
        "simulated",
        "quick",
        "shuffled",
        "covariates",
        "acquisition",
        "inseparable",
        "inseparable",
        "overlaps",
        "duplicates",
        "skipped",
    ]
    assert warnings.index.tolist() == expected
    assert "(a and b, 42 s)" in warnings["overlaps"] and "(year)" in warnings["acquisition"]
    assert "5 of 36 recordings (v; w; x; and 2 more)" in warnings["skipped"]
    assert checks["message"].str.contains("covariate target is the target itself").any()


def test_a_run_of_the_baseline_alone_says_so():
    run = make_run(splits=["subject", "segment"])
    run.predictions = run.predictions.query("model == 'baseline'")
    assert run.aggregate()["checks"]["message"][0] == "The job lists no model besides the baseline."


def messages(tables):
    return tables["checks"].set_index("check")["message"]


@pytest.mark.parametrize(("classes", "metric"), [(("HC", "GAD"), "auc"), ((), "pearson")])
def test_leave_one_out_withholds_auc_and_r_and_says_why(classes, metric):
    tables = make_run(classes, subjects=12, scheme="leave_one_out").aggregate()
    assert tables["results"].query("metric == @metric")[["mean", "ci_low"]].isna().all(axis=None)
    assert "biased downwards" in messages(tables)["withheld"]


def test_a_class_that_is_almost_never_predicted_gets_a_warning():
    run = make_run()
    run.predictions.loc[run.predictions["model"] == "noise", ["proba_HC", "proba_GAD"]] = 0.6, 0.4
    assert messages(run.aggregate())["rare_class"].startswith("noise almost never predicts GAD: for 0% of the subjects")


def test_a_control_advises_ica_only_to_a_job_without_it():
    row = {"control": "muscle", "related": True, "p": 0.01, "finding": "35-45 Hz power", "added_p": np.nan}
    controls = pd.DataFrame([row | {"metric": "mae", "score": 1.0, "mean": 1.0, "ci_low": 0.5, "ci_high": 2.0}])
    assert ["artifacts: ica" in next(control_checks(controls, each))[2] for each in ("none", "ica")] == [True, False]


def test_mixed_conditions_warn_unless_the_job_names_them():
    for data, severity in ({}, "warning"), ({"blocks": ["open", "closed"]}, "info"):
        run = make_run(subjects=10, repeats=1, top={"data": {"path": "cohort"} | data})
        run.recordings["blocks"] = ["open; closed"] * 3 + ["closed"] * 7
        row = run.aggregate()["checks"].query("check == 'blocks'").squeeze()
        assert row["severity"] == severity and "(open; closed) in 3 of 10 recordings" in row["message"]


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        ([("a", 4), ("b", 4), ("c", 4)], "and no model was used in most folds"),
        ([("a", 4), ("a", 8), ("c", 4)], "most often a (2 of 3 folds)"),
        ([("a", 4), ("a", 4), ("c", 4)], "most often a at 4 s (2 of 3 folds)"),
    ],
)
def test_a_model_is_named_only_if_auto_chose_it_in_most_folds(chosen, expected):
    run = make_run(subjects=12, repeats=1, folds=3)
    fits = pd.DataFrame(chosen, columns=["chosen_model", "chosen_window"]).assign(model="auto", split="subject")
    facts = RunFacts(run.job, run.classes, False, run.recordings, fits, pd.DataFrame(), pd.DataFrame(), [], [])
    assert expected in checks(facts, run.aggregate()).set_index("check")["message"]["models"]


@pytest.mark.parametrize(
    ("effect", "count", "p", "expected"),
    [
        (4, 999, 0.001, "it beats the baseline (permutation p = 0.001)"),
        (4, 999, 0.2, "is not shown to beat the baseline (permutation p = 0.20)"),
        (4, 9, 0.1, "it beats the baseline (p < 0.001)"),
        (None, 99, 0.01, "It follows the target (permutation p = 0.010), but a constant does as well"),
    ],
)
def test_the_permutation_p_is_the_verdict_when_there_are_enough_permutations(effect, count, p, expected):
    run = make_run(classes=(), effect=effect or 4, repeats=1)
    if effect is None:
        run.predictions.loc[run.predictions["model"] == "auto", "predicted"] += 50
    row = {"model": "auto", "window": np.nan, "split": "subject", "metric": "mae", "observed": 3.0, "null_mean": 9.0}
    tables = run.aggregate(permutations=pd.DataFrame([row | {"permutations": count, "p": p}]))
    assert expected in messages(tables)["answer"]
    assert tables["comparisons"].query("model == 'auto'")["better"].item() == expected.startswith("it beats")


def test_no_sentence_calls_the_model_auto():
    tables = make_run(splits=["subject", "segment"], repeats=1).aggregate()
    assert not tables["checks"]["message"].str.contains("auto").any()
    assert "the model has balanced accuracy" in messages(tables)["answer"]


@pytest.fixture(scope="module")
def scored():
    run = make_run(effect=3, subjects=20, repeats=1)
    return run, run.aggregate()


def checks_with(scored, recordings=None, notes=(), tables=None, **job):
    """The checks on a scored run, as if it had other recordings, tables or settings."""
    run, own = scored
    job = Job.model_validate(run.job.model_dump(exclude_defaults=True) | {"models": ["linear"]} | job)
    fits = pd.DataFrame(columns=["model", "split"])
    recordings, none = run.recordings.assign(**recordings or {}), pd.DataFrame()
    facts = RunFacts(job, run.classes, False, recordings, fits, none, none, [], [], notes)
    return checks(facts, own | (tables or {}))


def test_with_adjustment_the_verdict_is_beyond_the_covariates(scored):
    answer = checks_with(scored, evaluation={"adjust_for": ["age", "sex"]})["message"][0]
    assert "adjusted for age and sex" in answer and "beats the baseline beyond these covariates" in answer
    assert "beyond" not in checks_with(scored)["message"][0]


def test_a_test_that_could_not_have_fired_gives_no_verdict(scored):
    run, tables = scored
    by_site = checks_with(scored, {"column_site": run.recordings["target"]}, evaluation={"group_by": "site"})
    untested = checks_with(scored, tables={"comparisons": tables["comparisons"].assign(p_holm=np.nan, better=False)})
    stuck = {"model": "auto", "metric": "balanced_accuracy", "permutations": 999, "p": 1.0, "smallest_p": 0.8}
    by_permutation = tables["comparisons"].assign(test="permutation", p_holm=1.0, better=False)
    unmoved = checks_with(scored, tables={"comparisons": by_permutation, "permutations": pd.DataFrame([stuck])})
    assert "permutation" not in set(unmoved["check"])
    for answer in (by_site["message"][0], untested["message"][0], unmoved["message"][0]):
        assert "No test against the baseline was possible" in answer and "beat" not in answer
    assert "the same within each site" in by_site["message"][0]


@pytest.mark.parametrize(("reference", "severity"), [("keep", "warning"), ("average", "info")])
def test_a_fault_that_much_of_a_cohort_shares_is_named_with_its_share_of_each_class(scored, reference, severity):
    patient = (scored[0].recordings["target"] == "GAD").to_numpy()
    flags = [
        f"bad reference likely (channels correlate 0.9{n}); flat for 1.{n} s in F3; {n + 1} s annotated as BAD"
        for n in range(20)
    ]
    rare = ["F3 (flat)"] * 3 + [""] * 17
    found = checks_with(
        scored, {"flags": np.where(patient, flags, ""), "repaired": rare}, preprocess={"reference": reference}
    )
    row = found.query("check == 'shared_fault'").squeeze()
    assert row["severity"] == severity
    assert (
        f'"bad reference likely" (HC: 0 of {(~patient).sum()}, GAD: {patient.sum()} of {patient.sum()})'
        in row["message"]
    )


def test_an_electrode_that_is_often_repaired_and_the_cohorts_warnings_are_warnings(scored):
    repaired = ["F3 (flat)", "O1 (noisy); F3 (noisy)"] * 2 + [""] * 16
    found = checks_with(scored, {"repaired": repaired}, notes=["Fine.", "Warning: twins share no fold."])
    cohort, fault = found.query("severity == 'warning'")["message"]
    assert cohort == "Twins share no fold." and fault.startswith("4 of 20 recordings had F3 repaired")


def test_predictions_that_still_follow_an_adjusted_covariate_get_a_warning(scored):
    table = pd.DataFrame({"covariate": ["age", "sex"], "p_holm": [0.002, 0.6], "carried": [True, False]})
    warning = checks_with(scored, tables={"adjustment_checks": table}).query("severity == 'warning'")["message"].item()
    assert "still follow age (p = 0.002)" in warning and "sex" not in warning
