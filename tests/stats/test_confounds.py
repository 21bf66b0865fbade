import mne
import numpy as np
import pandas as pd
import pytest

from gadray.stats.confounds import Design, confound, subject_facts
from gadray.validation.splits import subject_folds
from tests.stats.toy_runs import cross_validate, make_job, make_recordings, make_run

LABELS = np.arange(60) % 2


def check(facts, labels=LABELS, classes=2, **settings):
    folds = subject_folds(labels, make_job(classes, **settings).evaluation, bool(classes), 0)
    tested = cross_validate(None, labels, classes, folds)
    design = Design(labels, classes, tested.repeat, tested.fold, tested.subject)
    return confound(pd.DataFrame(facts), design, "balanced_accuracy" if classes else "mae", 0)


def planted(kind):
    rng = np.random.default_rng(1)
    coin = rng.integers(0, 2, 60)
    return {
        "text": {"site": np.array([["a", "c"], ["b", "d"]])[LABELS, coin]},
        "both extremes": {"age": 45 + rng.normal(0, 4, 60) + LABELS * np.where(coin, 20, -20)},
        "missing": {"age": np.where(LABELS & (rng.random(60) < 0.8), np.nan, rng.normal(40, 9, 60))},
        "interaction": {"sex": np.array(["F", "M"])[coin], "site": np.array(["a", "b"])[coin ^ LABELS]},
    }[kind]


@pytest.mark.parametrize("kind", ["text", "both extremes", "missing", "interaction"])
def test_a_confound_is_found_beside_an_unrelated_fact_and_named_if_it_acts_alone(kind):
    facts = planted(kind)
    row = check(facts | {"height": np.random.default_rng(2).normal(size=60)})
    assert row["better"]
    assert row["alone"] == ("" if kind == "interaction" else next(iter(facts)))


def test_a_confound_of_a_continuous_target_or_of_a_rare_class_is_found():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 70, 60)
    assert check({"age": age}, age / 2 + rng.normal(0, 3, 60), classes=0)["better"]
    rare = (np.arange(200) < 20).astype(int)
    assert check({"site": np.where(np.arange(200) < 60, "a", "b")}, rare)["better"]


@pytest.mark.parametrize("facts", [{"code": [f"id{n}" for n in range(60)]}, {"rate": [128.0] + [256.0] * 59}])
def test_leave_one_out_does_not_turn_an_empty_fact_into_a_confound(facts):
    row = check(facts, scheme="leave_one_out")
    assert row["mean"] < 0.52 and not row["better"]  # One odd subject of 60 can be right by luck.


def test_facts_are_per_subject_and_leave_out_constants_and_the_target():
    recordings = make_recordings(
        np.zeros(4),
        (),
        subject=["b", "a", "a", "c"],
        channel_set=["x", "y", "x", "x"],
        windows_dropped=[0, 2, 6, 0],
        column_age=[None, 30.0, 30.0, 41.0],
        column_sex=["F", None, None, "M"],
        column_hand=None,
        column_Target=[1.0, 2.0, 2.0, 3.0],
    )
    facts = subject_facts(make_job((), covariates=["age", "sex", "hand", "Target"]), recordings)
    assert facts["acquisition"].to_dict("list") == {
        "channel set": ["x\ny", "x", "x"],
        "share of windows dropped": [0.375, 0, 0],
    }
    assert facts["covariates"].fillna(-1).to_dict("list") == {"age": [30, -1, 41], "sex": ["", "F", "M"]}


def test_a_run_split_only_by_segment_is_checked_on_the_folds_that_the_subject_split_would_have():
    rows = []
    for split in ("subject", "segment"):
        run = make_run(splits=[split], covariates=["age"])
        run.recordings["column_age"] = np.random.default_rng(0).normal(size=30)
        rows.append(run.aggregate()["confounds"])
    assert len(rows[0]) == 1
    pd.testing.assert_frame_equal(*rows)


@pytest.mark.realdata
def test_acquisition_predicts_the_diagnosis_in_the_mumtaz_cohort(real_data):
    table = pd.read_csv(real_data / "mumtaz-mdd" / "participants.tsv", sep="\t")
    headers = [mne.io.read_raw_edf(real_data / "mumtaz-mdd" / name, verbose="error") for name in table["file"]]
    facts = {
        "channel set": [" ".join(raw.ch_names) for raw in headers],
        "year": [raw.info["meas_date"].year for raw in headers],
    }
    row = check(facts, (table["group"] != "healthy").to_numpy(int))
    assert row["better"] and "channel set" in row["alone"]
