import numpy as np
import pytest

import gadray
from gadray.job.schema import DEFAULT_CHANNELS
from tests.conftest import ROOT
from tests.jobs import write_job
from tests.pipeline.test_run import BANDS, plain_bands, plain_pli

pytestmark = [pytest.mark.realdata, pytest.mark.usefixtures("ray_cluster")]

DASPS_CHANNELS = "[AF3, F7, F3, FC5, T7, P7, O1, O2, P8, T8, FC6, F4, F8, AF4]"
OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}


@pytest.fixture(scope="module")
def mumtaz(real_data, tmp_path_factory):
    job = write_job(
        tmp_path_factory.mktemp("mumtaz"),
        windows={"seconds": [10]},
        search={"trials": 0},
        evaluation={"folds": 5},
    )
    return gadray.submit(job, data=real_data / "mumtaz-mdd")


def test_both_duplicates_and_the_acquisition_confound_are_reported(mumtaz):
    assert mumtaz.recordings().query("status == 'duplicate'")["subject"].tolist() == ["H30", "MDD34"]
    assert mumtaz.checks().query("check == 'acquisition'")["severity"].item() == "warning"
    assert mumtaz.overlaps().empty


def test_stored_pli_agrees_with_plain_scipy(mumtaz):
    pli, labels = mumtaz.features("pli"), [f"{OLD_NAMES.get(name, name)}-LE" for name in DEFAULT_CHANNELS]
    errors = []
    for row in mumtaz.recordings().query("status == 'ok' and channels_repaired == 0")[::6].itertuples():
        bands, own = (
            plain_bands(row.file, 125, 256, labels, padtype="constant"),
            pli[pli["recording"] == row.recording],
        )
        expected = [[plain_pli(bands[name], start, 10) for name in BANDS] for start in own["start"].values]
        errors.append(np.abs(own.values - expected).mean())
    assert len(errors) >= 8 and np.mean(errors) < 1e-3


def test_the_main_job_regresses_a_score_on_other_channels(real_data, tmp_path):
    store = gadray.submit(
        ROOT / "jobs/window_sweep.yaml",
        data=real_data / "dasps",
        store=tmp_path / "store.zarr",
        overrides=[f"data.channels={DASPS_CHANNELS}"],
        quick=True,
    )
    assert store.predictions()["subject"].nunique() >= 14
    assert np.isfinite(store.results().query("metric == 'mae'")["mean"]).all()
