"""Testing on another cohort, adjusting for covariates, and the learning curve."""

import shutil

import edfio
import pandas as pd
import pytest

import gadray
from gadray.pipeline.prepare.inspection import inspect_cleaning
from tests.jobs import gadray_command, run_job, write_job

EVALUATION = {
    "adjust_for": ["age", "sex"],
    "harmonize": "site",
    "learning_curve": [0.7],
    "covariates": ["hama", "site"],
}


def change_table(folder, change):
    path = folder / "participants.tsv"
    change(pd.read_csv(path, sep="\t")).to_csv(path, sep="\t", index=False)


def job_with(folder, **keys):
    external = {"clinic": {"path": "other", "other_people": True, "target_column": "diagnosis"} | keys}
    return write_job(folder, models=["linear", "tangent_space"], evaluation=EVALUATION | {"external": external})


@pytest.fixture(scope="module")
def other_clinic(tmp_path_factory):
    """Other people, in unequal classes, whose table has its own spelling and no site."""
    folder = tmp_path_factory.mktemp("other_clinic") / "other"
    gadray_command("simulate", folder, "--groups", "HC=5,GAD=3", "--seconds", 12, "--seed", 7)
    change_table(folder, lambda t: t.assign(diagnosis=t["group"].str.lower()).drop(columns=["group", "site"]))
    return folder


@pytest.fixture
def other(other_clinic, tmp_path):
    return shutil.copytree(other_clinic, tmp_path / "other")


@pytest.mark.usefixtures("ray_cluster")
def test_an_external_cohort_is_scored_once_and_its_labels_change_no_prediction(tmp_path, cohort, other):
    store = run_job(job_with(tmp_path), data=cohort)
    before = store.predictions().query("split == 'external'")
    results = store.results().query("split == 'external' and level == 'subject' and metric == 'accuracy'")
    assert set(results["model"]) == {"auto", "linear", "tangent_space", "baseline"}
    assert set(results["cohort"]) == {"clinic"}
    assert before.groupby("model").size().eq(8 * 3).all()
    by_subject = before.query("model == 'auto'").groupby(["subject", "true"])["proba_GAD"].mean().reset_index()
    right = (by_subject["proba_GAD"] > 0.5) == (by_subject["true"] == "GAD")
    assert results.query("model == 'auto'")["mean"].item() == pytest.approx(right.mean())
    assert store.fits().query("split == 'external'")["n_train"].eq(12).all()
    assert store.external_recordings()["out_of_distribution"].isin([0, 1]).all()
    assert "hama" in set(store.characteristics().query("cohort == 'clinic'")["variable"])
    assert store.learning_curve().query("model == 'auto'")["n_train"].tolist() == [4, 6]

    change_table(other, lambda table: table.assign(diagnosis=table["diagnosis"].to_numpy()[::-1]))
    shutil.rmtree(f"{store.path}/runs")  # So that every fit is made again.
    after = run_job(job_with(tmp_path), data=cohort).predictions().query("split == 'external'")
    pd.testing.assert_frame_equal(before.drop(columns="true"), after.drop(columns="true"), check_exact=True)
    assert (before["true"] != after["true"]).any()


@pytest.mark.usefixtures("ray_cluster")
def test_an_external_recording_can_be_inspected_though_its_id_is_in_the_main_cohort_too(tmp_path, cohort, other):
    (other / "sub-008.edf").rename(other / "guest.edf")
    change_table(other, lambda table: table.replace("sub-008", "guest"))
    clinic = {"path": "other", "other_people": True, "target_column": "diagnosis"}
    store = run_job(write_job(tmp_path, models=["linear"], evaluation={"external": {"clinic": clinic}}), data=cohort)

    main, external = (inspect_cleaning(store, "sub-001", cohort=name) for name in (None, "clinic"))
    assert (main.recording, external.recording) == ("sub-001.edf", "sub-001.edf of clinic")
    for found, folder in ((main, cohort), (external, other)):
        samples = round(125 * edfio.read_edf(folder / "sub-001.edf").duration)
        assert found.before.signal_uv.shape == found.after.signal_uv.shape == (16, samples)
    assert main.after.signal_uv.shape != external.after.signal_uv.shape

    moved = other.rename(tmp_path / "moved")
    assert inspect_cleaning(store, "guest").before is None
    assert inspect_cleaning(store, "guest", data=moved).before is not None
    with pytest.raises(gadray.InputError, match=r"no external cohort 'clinik'.*clinic"):
        inspect_cleaning(store, "guest", cohort="clinik")
    with pytest.raises(gadray.InputError, match="cohort clinic, has no recording 'sub-012'"):
        inspect_cleaning(store, "sub-012", cohort="clinic")


@pytest.mark.usefixtures("ray_cluster")
def test_a_crop_of_a_main_recording_is_refused(tmp_path, cohort, other):
    recording = edfio.read_edf(cohort / "sub-003.edf")
    recording.slice_between_seconds(2, 20)
    recording.write(other / "sub-001.edf")
    with pytest.raises(gadray.InputError, match=r"external\.clinic: .* share signal .*sub-001.* with sub-003"):
        run_job(job_with(tmp_path), data=cohort)


def test_the_plan_refuses_shared_people_files_and_foreign_classes(tmp_path, cohort, other):
    def plan(**keys):
        outcome = gadray_command("submit", job_with(tmp_path, **keys), "--data", cohort, "--dry-run")
        return outcome.exit_code, outcome.output

    status, text = plan()
    assert status == 0 and "clinic (8 recordings)" in text and "8 of 8 recordings are not harmonized" in text
    assert plan(where={"diagnosis": "gad"})[0] == 0
    status, text = plan(other_people=False)
    assert status == 2 and "same subject ids (sub-001" in text and "other_people: true" in text
    shutil.copy(cohort / "sub-009.edf", other / "sub-002.edf")
    status, text = plan()
    assert status == 2 and "share signal" in text and "sub-009" in text
    change_table(other, lambda table: table.replace({"gad": "MDD"}))
    status, text = plan()
    assert status == 2 and "its classes include MDD" in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": ["eegnet"], "evaluation": {"adjust_for": "age"}}, "eegnet: its input is no table of features"),
        ({"evaluation": {"adjust_for": "Group"}}, "group is the target"),
        ({"evaluation": {"adjust_for": "site", "harmonize": "site"}}, "in both adjust_for and harmonize"),
        ({"evaluation": {"learning_curve": 0.5, "splits": "segment"}}, "needs subject in splits"),
        ({"evaluation": {"external": {"a": {"path": "a", "channels": ["F3", "F4"]}}}}, "external.a.channels"),
    ],
)
def test_what_cannot_work_is_refused_before_ray_starts(tmp_path, changes, message):
    outcome = gadray_command("submit", write_job(tmp_path, **changes), "--dry-run")
    assert outcome.exit_code == 2 and message in outcome.stderr
