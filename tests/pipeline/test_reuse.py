import shutil
from pathlib import Path

import pandas as pd
import pytest
import ray

import gadray
from gadray.job.loading import load_job
from gadray.pipeline.plan.run_plan import make_plan
from gadray.pipeline.progress import Progress
from gadray.pipeline.run import execute, register
from gadray.store import runs
from tests.jobs import files_in, gadray_command, run_job, write_job

pytestmark = pytest.mark.usefixtures("ray_cluster")


def timed_fits(store, model, window):
    """A fit's time is never the same twice, so it tells a reused fit from a repeated one."""
    return store.fits().query("model == @model and window == @window")["seconds"].tolist()


def test_only_what_is_new_is_computed(tmp_path, cohort):
    store = run_job(write_job(tmp_path), data=cohort)
    recordings, first_run = Path(store.path, "recordings"), store.info().id
    written, fits, results = files_in(recordings), timed_fits(store, "linear", 4), store.results()

    again = gadray_command("submit", write_job(tmp_path), "--data", shutil.move(cohort, tmp_path / "moved"))
    assert "nothing to compute" in again.stderr and "prepare" not in again.stderr
    cohort = tmp_path / "moved"

    run_job(write_job(tmp_path, models=["linear", "knn"], windows={"seconds": [2, 4]}), data=cohort)
    assert timed_fits(store, "linear", 4) == fits
    assert len(timed_fits(store, "knn", 4)) == len(timed_fits(store, "linear", 2)) == 2
    now = files_in(recordings)
    assert written.items() < now.items()
    assert not any("signal" in path.parts for path in now.keys() - written.keys())
    pd.testing.assert_frame_equal(store.results(run=first_run), results)
    assert store.runs()["run"].tolist() == [first_run, store.info("job").id]


def test_a_changed_file_label_or_setting_recomputes_what_depends_on_it(tmp_path, cohort):
    store = run_job(write_job(tmp_path), data=cohort)
    keys, pli, fits = store.recordings()["key"], store.features("pli"), timed_fits(store, "linear", 4)

    path = cohort / "sub-002.edf"
    content = bytearray(path.read_bytes())
    content[-20_000] ^= 0x40
    path.write_bytes(content)
    run_job(write_job(tmp_path), data=cohort)
    assert store.recordings().loc[store.recordings()["key"] != keys, "subject"].tolist() == ["sub-002"]
    assert not set(fits) & set(fits := timed_fits(store, "linear", 4))

    table = cohort / "participants.tsv"
    table.write_text(table.read_text().replace("HC", "GAD", 1))
    signals = files_in(Path(store.path, "recordings"))
    run_job(write_job(tmp_path), data=cohort)
    assert files_in(Path(store.path, "recordings")) == signals
    assert not set(fits) & set(timed_fits(store, "linear", 4))

    run_job(write_job(tmp_path, bands={"theta": [4, 7]}, target=None, models=None), data=cohort)
    assert (store.features("pli").sel(band="theta") != pli.sel(band="theta")).mean() > 0.8
    assert len(store.runs()) == 4


def test_an_interrupted_search_frees_a_ray_that_lives_on(tmp_path):
    def interrupt(stage, done, total):
        if stage == "search" and done:
            raise KeyboardInterrupt

    plan = make_plan(load_job(write_job(tmp_path)))
    register(plan)
    with pytest.raises(KeyboardInterrupt):
        execute(plan, Progress(on_update=interrupt))
    assert ray.get(ray.remote(num_cpus=2)(lambda: "ran").remote(), timeout=120) == "ran"


def test_a_damaged_recording_is_an_error_and_the_advice_repairs_it(tmp_path):
    job = write_job(tmp_path, target=None, models=None)
    store = gadray.submit(job)
    expected = store.features("pli")
    chunk = next(Path(store.path, "recordings").glob("*/*/*/values/c.*"))
    chunk.unlink()
    with pytest.raises(gadray.StoreError, match=f"delete {chunk.parents[3]} and submit"):
        store.features("pli")
    shutil.rmtree(chunk.parents[3])
    assert gadray.submit(job).features("pli").identical(expected)


def test_ten_window_lengths_take_under_40_files_per_recording(tmp_path):
    windows = {"seconds": list(range(1, 11)), "store_epochs": [10]}
    store = gadray.submit(write_job(tmp_path, windows=windows, target=None, models=None))
    assert len(files_in(Path(store.path))) / 12 < 40


def test_after_an_upgrade_a_run_records_only_versions_that_made_its_fits(tmp_path, monkeypatch):
    models = ["linear", {"model": "lightgbm", "bands": ["beta"], "params": {"max_rounds": 4}, "trials": 0}]
    store = run_job(write_job(tmp_path, "before", models=models))
    fits = {model: timed_fits(store, model, 4) for model in ("linear", "lightgbm")}

    upgrade = tmp_path / "site/lightgbm-99.0.dist-info"
    upgrade.mkdir(parents=True)
    (upgrade / "METADATA").write_text("Metadata-Version: 2.1\nName: lightgbm\nVersion: 99.0\n")
    monkeypatch.syspath_prepend(upgrade.parent)
    monkeypatch.setattr(runs, "_installed_version", runs._installed_version.__wrapped__)
    run_job(write_job(tmp_path, "after", models=models))
    assert timed_fits(store, "linear", 4) == fits["linear"]
    assert not set(timed_fits(store, "lightgbm", 4)) & set(fits["lightgbm"])
    assert store.info("after").packages["lightgbm"] == "99.0" != store.info("before").packages["lightgbm"]
