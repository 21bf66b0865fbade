from dataclasses import replace

import mne
import numpy as np
import pytest

from gadray.errors import RecordingError
from gadray.features.bands import BandSignals
from gadray.features.microstates import Peaks, cluster, explained_variance, fit_maps, parameters, usual_maps
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.preprocess.windows import cut
from tests.features.signals import as_signal, feature

CHANNELS, MAPS = list(DEFAULT_CHANNELS), usual_maps(DEFAULT_CHANNELS)
MICROSTATES = feature("microstates")


def planted(states, seed=0):
    """A rhythm of 10 Hz whose topography is one of the usual maps for each 200 ms."""
    rhythm = np.sin(2 * np.pi * 10 * np.arange(25 * len(states)) / 125)
    x = 40 * MAPS[np.repeat(states, 25)].T * rhythm
    return x + np.random.default_rng(seed).normal(0, 0.3, x.shape)


def peaks_of(x, overlap=0.0, breaks=()):
    signal = replace(as_signal(x, breaks), channels=DEFAULT_CHANNELS)
    return MICROSTATES.peaks(
        MICROSTATES.compute(BandSignals(signal, {}, (1, 45), False), cut(signal, 2, overlap, None))
    )


def named(values):
    return dict(zip(MICROSTATES.items(CHANNELS), values, strict=True))


def test_planted_maps_come_out_in_the_usual_order_with_their_statistics():
    people = [peaks_of(planted([0, 1, 2, 2, 3] * 60, seed)) for seed in range(3)]
    maps = fit_maps(people, CHANNELS)
    assert ((maps * MAPS).sum(axis=1) > 0.99).all() and explained_variance(people[0], maps).sum() > 0.97
    found = named(parameters(people[0], maps))
    expected = {"A coverage": 0.2, "C coverage": 0.4, "B duration (ms)": 200, "C duration (ms)": 400}
    expected |= {"D occurrence (1/s)": 1, "A to B": 0.25, "D to A": 0.25, "B to A": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.05)


def test_neither_overlap_nor_gain_nor_the_reference_changes_them():
    x = planted(np.random.default_rng(0).integers(0, 4, 300))
    expected = parameters(peaks_of(x), MAPS)
    for other in (peaks_of(x, overlap=0.5), peaks_of(-3 * x), peaks_of(x - x[0])):
        np.testing.assert_allclose(parameters(other, MAPS), expected, rtol=1e-3)


def test_no_segment_or_transition_spans_a_gap():
    x = np.hstack([planted([0, 1] * 50), planted([2, 3] * 50)])
    found = named(parameters(peaks_of(x, breaks=(2500,)), MAPS))
    assert found["B to C"] == 0 and found["A to B"] > 0.2 and found["C to D"] > 0.2


def test_maps_variance_and_statistics_agree_with_pycrostates(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):  # Importing it makes folders there.
        monkeypatch.setenv(name, str(tmp_path))
    from pycrostates.cluster import ModKMeans
    from pycrostates.io import ChData

    rng, info = np.random.default_rng(0), mne.create_info(CHANNELS, 20, "eeg")
    states = np.repeat(rng.integers(0, 4, 400), rng.integers(1, 5, 400))
    x = MAPS[states] * rng.choice([-5, 5], (len(states), 1)) + rng.normal(0, 0.6, (len(states), len(CHANNELS)))
    x -= x.mean(axis=1, keepdims=True)
    peer = ModKMeans(4, n_init=10, random_state=0)
    peer.fit(ChData(x.T, info), verbose="error")
    ours = cluster(x, 4)
    ours = ours[abs(peer.cluster_centers_ @ ours.T).argmax(axis=1)]
    assert (abs((ours * peer.cluster_centers_).sum(axis=1)) > 0.9999).all()

    peaks = Peaks(ours, x, np.r_[-0.05, np.full(len(x) - 1, 0.05)])
    assert explained_variance(peaks, ours).sum() == pytest.approx(peer.GEV_, rel=1e-4)
    labelled = peer.predict(mne.io.RawArray(x.T, info, verbose="error"), reject_edges=True, verbose="error")
    theirs, values = labelled.compute_parameters(), parameters(peaks, ours)
    expected = [[theirs[f"{n}_{name}"] for n in range(4)] for name in ("timecov", "meandurs", "occurrences")]
    np.testing.assert_allclose(values[:12].reshape(3, 4), np.array(expected) * [[1], [1000], [1]], rtol=0.01)
    moves = labelled.compute_transition_matrix(stat="count")[~np.eye(4, dtype=bool)]
    np.testing.assert_allclose(values[12:], moves / moves.sum(), atol=1e-9)


def test_too_little_signal_and_too_few_electrodes_are_refused():
    with pytest.raises(RecordingError, match="too few for microstates"):
        peaks_of(planted([0, 1] * 5))
    with pytest.raises(ValueError, match="8 electrodes or more"):
        MICROSTATES.check_channels(CHANNELS[:7])
