import numpy as np
import pandas as pd

from gadray.report.sentences import SEGMENT_CAVEAT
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
