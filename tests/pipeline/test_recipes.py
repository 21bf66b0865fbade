"""The shipped recipes, and every feature on its way through the store."""

import numpy as np
import pandas as pd
import pytest

import gadray
from gadray.features.registry import FEATURES
from gadray.job.loading import load_job
from gadray.models.inputs import model_input
from gadray.models.registry import MODELS
from gadray.pipeline import permutations
from gadray.pipeline.progress import Progress
from gadray.preprocess.windows import cut
from gadray.store.reader import open_study
from gadray.store.recordings import StoredRecording
from gadray.validation.permutation_test import permutation_table, shares_permutations
from tests.conftest import ROOT
from tests.jobs import run_job, write_job


@pytest.fixture(scope="module")
def store(ray_cluster, simulated_folder, tmp_path_factory):
    """Every quick feature that four electrodes allow, at two window lengths, as the views of two models."""
    job = write_job(
        tmp_path_factory.mktemp("features"),
        data={"simulate": None, "path": str(simulated_folder), "channels": ["F3", "F4", "T7", "O1"]},
        windows={"seconds": [2, 5]},
        features=[name for name in FEATURES.built_in if name not in ("fuzzy_entropy", "microstates")],
        models=["multiview", {"model": "multiview", "name": "beta", "bands": ["beta"], "windows": [5]}],
        search={"combine": "average"},
        evaluation={"permutations": 19},
    )
    return run_job(job)


def test_the_recipes_differ_only_in_their_target():
    diagnosis, severity = (load_job(ROOT / f"jobs/{name}.yaml") for name in ("diagnosis", "severity"))
    own = {"name": True, "target": True, "search": {"objective"}}
    assert diagnosis.model_dump(exclude=own) == severity.model_dump(exclude=own)
    assert shares_permutations(diagnosis) and diagnosis.evaluation.permutations == 999


@pytest.mark.parametrize("model", ["multiview", "linear"])
@pytest.mark.parametrize("window", [2, 5])
def test_the_store_gives_a_model_what_its_signal_gives(store, model, window):
    study = open_study(store, None)
    job, entry = study.job, study.job.models[1]
    inputs = model_input(job, entry, MODELS.load(model))
    samples = study.samples(inputs, window)
    signal = StoredRecording(study.files, study.recordings["key"][3]).read_signal()
    computed = inputs.compute(job, signal, cut(signal, window, 0, job.preprocess.reject_uv))
    np.testing.assert_array_equal(samples.x[samples.recording == 3], computed)


def test_features_are_labelled_and_reach_the_group_differences_and_importance(store):
    matrices = store.features("cross_spectrum", window=2, band="theta")
    assert matrices.dims == ("recording", "band", "channel", "channel_2")
    assert matrices.band.values.tolist() == ["4-6 Hz", "6-8 Hz"]
    np.testing.assert_array_equal(matrices, matrices.values.conj().mT)
    power = store.features("spectrum", window=2).sel(band=["4-5 Hz", "5-6 Hz"]).mean(["band", "channel"])
    np.testing.assert_allclose(np.trace(matrices[:, 0], axis1=1, axis2=2).real / 4, power, rtol=1e-4)
    assert store.features("aperiodic", window=5, band="exponent").shape == (12, 1, 4)
    assert store.features("asymmetry", window=5).pair.values.tolist() == ["F4-F3"]
    listed = {entry.feature for entry in store.info().job.features}
    assert set(store.group_differences()["feature"]) == set(store.importance()["feature"]) == listed


def test_the_permutation_test_is_the_same_on_workers(store, monkeypatch):
    monkeypatch.setattr(permutations, "_MOST_ROWS_ON_DRIVER", 0)
    study = open_study(store, None)
    on_workers, stored = (
        permutation_table(study, [], permutations.run_shared_fits(study, Progress())),
        store.permutations(),
    )
    assert stored["model"].tolist() == ["auto", "multiview", "multiview", "beta"]
    pd.testing.assert_frame_equal(on_workers[["observed", "null_mean", "p"]], stored[["observed", "null_mean", "p"]])


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("recipe", "cohort", "column", "metric", "least", "most"),
    [
        ("diagnosis", "mumtaz-mdd", "group", "balanced_accuracy", 0.9, 1),
        ("severity", "miltiadous-dementia", "mmse", "mae", 0, 4.2),
    ],
)
def test_the_recipes_on_real_cohorts(ray_cluster, real_data, tmp_path, recipe, cohort, column, metric, least, most):
    job, overrides = ROOT / f"jobs/{recipe}.yaml", [f"target.column={column}"]
    store = gadray.submit(job, data=real_data / cohort, store=tmp_path / "store.zarr", overrides=overrides)
    results = store.results().query("model == 'auto' and level == 'subject'").set_index("metric")
    assert least <= results.loc[metric, "mean"] <= most
    assert store.permutations()["p"].max() < 0.01
