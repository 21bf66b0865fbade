import shutil

import mne
import pytest

import gadray
from tests.jobs import gadray_command, write_job

pytestmark = pytest.mark.usefixtures("ray_cluster")


def rewrite(source, target, change=lambda raw: raw):
    raw = change(mne.io.read_raw_edf(source, preload=True, verbose="error"))
    raw.save(target, fmt="double", verbose="error")


def test_duplicates_and_unusable_recordings_are_left_out_and_named(tmp_path, cohort):
    for name in ("sub-002", "sub-007"):
        (cohort / f"{name}.edf").unlink()
    rewrite(cohort / "sub-001.edf", cohort / "sub-002_raw.fif")  # The same signal and label, in another format.
    shutil.copy(cohort / "sub-003.edf", cohort / "sub-007.edf")  # The same signal, in the other class.
    rewrite(cohort / "sub-008.edf", cohort / "sub-008_raw.fif", lambda raw: raw.crop(0, 3))
    (cohort / "sub-008.edf").rename(cohort / "sub-009_second.edf")

    job = write_job(tmp_path, data={"max_skipped": 0.3}, windows={"seconds": [2, 4]})
    outcome = gadray_command("submit", job, "--data", cohort)
    store = gadray.open_store(tmp_path / "store.zarr")
    unused = store.recordings().query("status != 'ok'")
    assert outcome.exit_code == 0
    assert dict(zip(unused["subject"], unused["status"], strict=True)) == {
        "sub-002": "duplicate",
        "sub-003": "duplicate",
        "sub-007": "duplicate",
        "sub-008": "skipped",
    }
    assert all(f"{row.recording} ({row.status}): {row.reason}" in outcome.stderr for row in unused.itertuples())
    assert "no usable window of 4 s" in unused["reason"].iloc[-1]

    predictions = store.predictions()
    assert not set(unused["subject"]) & (set(predictions["subject"]) | set(store.features("pli", 2)["subject"].values))
    twice = predictions[predictions["subject"] == "sub-009"]
    assert (twice["recording"].nunique(), twice["fold"].nunique()) == (2, 1)


def test_a_run_stops_before_training_when_too_many_are_skipped(tmp_path):
    outcome = gadray_command("submit", write_job(tmp_path, preprocess={"reject_uv": 1}))
    assert outcome.exit_code == 2
    assert "reject_uv" in outcome.stderr and "search" not in outcome.stderr.split("prepare:")[1]
    store = gadray.open_store(tmp_path / "store.zarr")
    assert (store.recordings()["status"] == "skipped").all()
    with pytest.raises(gadray.RunError, match="has not finished"):
        store.results()
