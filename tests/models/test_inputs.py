from dataclasses import replace

import numpy as np
import pytest

from gadray.job.schema import FeatureEntry, Job
from gadray.models.inputs import feature_table
from gadray.preprocess.windows import cut
from tests.features.signals import as_signal, noise

CHANNELS = ("F3", "F4", "O1")
JOB = Job(data={"path": "."}, bands={"theta": (4, 8), "beta": (14, 30)})


def table(*features, job=JOB, **settings):
    return feature_table(job, [FeatureEntry.model_validate(feature) for feature in features], **settings)


def test_a_models_bands_narrow_bins_and_measures_and_recording_values_are_repeated():
    signal = replace(as_signal(noise(3)), channels=CHANNELS)
    windows = cut(signal, 4, 0, None)
    features = "spectrum", "graph", "aperiodic", "asymmetry", "cross_spectrum"
    whole, theta = table(*features), table(*features, bands=["theta"])
    assert [list(theta.labels(position)) for position in range(5)] == [
        ["4-5 Hz", "5-6 Hz", "6-7 Hz", "7-8 Hz"],
        ["theta strength", "theta clustering", "theta efficiency"],
        ["exponent", "offset"],
        ["theta"],
        ["4-6 Hz", "6-8 Hz"],
    ]
    x = whole.compute(JOB, signal, windows)
    assert x.shape == (5, len(whole.columns(CHANNELS)))
    positions = [whole.columns(CHANNELS).index(column) for column in theta.columns(CHANNELS)]
    np.testing.assert_array_equal(theta.compute(JOB, signal, windows), x[:, positions])
    varies = {name for (name, *_), spread in zip(whole.columns(CHANNELS), np.ptp(x, axis=0), strict=True) if spread}
    assert varies == {"graph", "asymmetry"}


def test_the_key_holds_what_the_bands_alone_do_not_show():
    assert table("pli", "covariance").layers == ()
    assert table("spectrum").layers != table("spectrum", bands=list(JOB.bands)).layers  # 8-14 Hz is in no band.
    other = JOB.model_copy(update={"bands": {"theta": (4, 8), "alpha": (8, 13)}})
    assert table("power_share", bands=["theta"]).layers != table("power_share", bands=["theta"], job=other).layers


def test_importance_is_summed_into_bands_and_pairs():
    inputs = table("cross_spectrum", {"feature": "cross_spectrum", "resolution": 4}, "aperiodic", kind="recording")
    columns = inputs.columns(CHANNELS)
    weights = [float(name == "cross_spectrum" and label == "6-8 Hz" and "O1" in item) for name, label, item in columns]
    rows = inputs.importance_table(CHANNELS, np.array(weights))
    assert rows[rows.weight > 0].iloc[:, :4].values.tolist() == [
        ["cross_spectrum", "theta", item, weight] for item, weight in (("F3-O1", 2), ("F4-O1", 2), ("O1-O1", 1))
    ]
    chance = rows.groupby("feature").chance.sum().to_dict()
    assert chance == pytest.approx(
        dict.fromkeys(["cross_spectrum", "cross_spectrum (resolution 4)", "aperiodic"], 1 / 3)
    )


def test_what_has_one_row_per_recording_cannot_be_split_by_window():
    job = Job(data={"path": "."}, evaluation={"splits": ["subject", "segment"]})
    table({"feature": "spectrum", "per": "window"}).check(job)
    with pytest.raises(ValueError, match="per: window"):
        table("spectrum").check(job)
    with pytest.raises(ValueError, match="cannot be split by window"):
        table("pli", kind="recording").check(job)
    with pytest.raises(ValueError, match="twice"):
        table("pli", "pli", kind="recording").check(JOB)
