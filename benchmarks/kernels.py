"""Connectivity and fuzzy entropy against NumPy, mne-connectivity and EntropyHub, on a simulated recording."""

import copy

import EntropyHub
import mne
import numpy as np
from mne_connectivity import envelope_correlation, spectral_connectivity_time
from scipy.signal import butter, hilbert, sosfiltfilt
from threadpoolctl import threadpool_limits

from benchmarks.timing import Row, best_times
from gadray.cohort.simulator.subjects import simulate_recording, simulated_source
from gadray.features.bands import BandSignals
from gadray.features.fuzzy_entropy import fuzzy_entropy
from gadray.features.kernels.pli import add_signs
from gadray.features.pli import RunningSigns
from gadray.features.registry import make_feature
from gadray.job.schema import DEFAULT_CHANNELS, FeatureEntry, Job, Preprocess, Simulate
from gadray.preprocess.clean import clean
from gadray.preprocess.windows import cut

BANDS = Job.model_fields["bands"].default
MNE_METHODS = {"pli": "pli", "wpli": "wpli", "coherence": "coh", "imaginary_coherence": "imcoh", "plv": "plv"}
PREPROCESS = Preprocess(artifacts="none")


def measure() -> list[Row]:
    recording = simulate_recording(simulated_source(Simulate(seconds=600), 0, 0).simulated, DEFAULT_CHANNELS)
    signal = clean(recording, PREPROCESS, seed=0)
    windows = cut(signal, 10, 0.0, None)
    with threadpool_limits(1):
        return [
            _pli_from_analytic(signal, windows),
            *(row for name in (*MNE_METHODS, "envelope_correlation") for row in _connectivity(name, signal, windows)),
            _entropy(signal),
        ]


def _plain_analytic(signal):
    sections = (butter(4, edges, "bandpass", output="sos", fs=signal.rate_hz) for edges in BANDS.values())
    return [hilbert(sosfiltfilt(sos, signal.signal_uv.astype(float))) for sos in sections]


def _plain_pli(analytic, windows):
    rows, columns = np.triu_indices(len(DEFAULT_CHANNELS), 1)
    by_band = []
    for z in analytic:
        epochs = z.reshape(len(z), -1, windows.samples)
        by_band.append(np.abs(np.sign((epochs[rows] * epochs[columns].conj()).imag).mean(axis=-1)).T)
    return np.stack(by_band, axis=1)


def _pli_from_analytic(signal, windows):
    # Both sides get the same single-precision signals.
    analytic = [z.astype(np.complex64) for z in _plain_analytic(signal)]
    parts = [(z.real.copy(), z.imag.copy()) for z in analytic]

    def ours():
        counts = (RunningSigns(*part, signal.stretches, signal.rate_hz) for part in parts)
        return np.stack([count.pli(windows) for count in counts], axis=1)

    def peer():
        return _plain_pli(analytic, windows)

    assert np.abs(ours() - peer()).mean() < 1e-6
    work = "PLI from analytic signals, 16 channels, 10 minutes, 4 bands"
    first = np.zeros(len(windows.first) * 10, np.int64)
    sums = np.zeros((len(first), len(ours()[0, 0])), np.int32)

    def reading():
        return [part.max() for pair in parts for part in pair]

    def counting():  # The same second over and over, which stays in the cache.
        for pair in parts:
            add_signs(*pair, first, first + round(signal.rate_hz), sums)

    ours_s, peer_s, reading_s, counting_s = best_times(ours, peer, reading, counting, repeats=9)
    profile = f"reading the input alone takes {1000 * reading_s:.1f} ms, and counting alone {1000 * counting_s:.1f} ms"
    return Row(work, "vectorised NumPy", ours_s, peer_s, 60, profile)


def _connectivity(name, signal, windows):
    """Return two rows: the estimator alone, and with the band-pass and Hilbert transform on both sides."""
    feature, pairs = make_feature(FeatureEntry(feature=name)), np.triu_indices(len(DEFAULT_CHANNELS), 1)
    info = mne.create_info(list(DEFAULT_CHANNELS), signal.rate_hz, "eeg")
    times_s, centres_hz = np.arange(windows.samples) / signal.rate_hz, np.mean(list(BANDS.values()), axis=1)

    def split():
        return BandSignals(signal, BANDS, PREPROCESS.band, filter_each=False)

    transformed, plain = split(), _plain_analytic(signal)
    for band in BANDS:
        transformed.quadrature(band)

    def peer(analytic):
        by_band = [z.reshape(len(z), -1, windows.samples).swapaxes(0, 1) for z in analytic]
        if name == "envelope_correlation":
            return np.stack([envelope_correlation(z).get_data("dense")[:, *pairs, 0] for z in by_band], axis=1)
        epochs = mne.time_frequency.EpochsTFRArray(info, np.stack(by_band, axis=2), times_s, centres_hz)
        result = spectral_connectivity_time(epochs, method=MNE_METHODS[name], indices=pairs, verbose="error")
        return np.abs(result.get_data()).swapaxes(1, 2)

    assert np.abs(feature.compute(split(), windows) - peer(plain)).mean() < 1e-5
    # A copy has the transforms, but not the running sums that PLI keeps for other window lengths.
    alone = best_times(lambda: feature.compute(_copy(transformed), windows), lambda: peer(plain))
    whole = best_times(lambda: feature.compute(split(), windows), lambda: peer(_plain_analytic(signal)))
    return [
        Row(f"`{name}` {work}", "mne-connectivity, same estimator", *seconds, target=10)
        for work, seconds in (("from analytic signals", alone), ("from the signal, filtering included", whole))
    ]


def _copy(signals):
    copied = copy.copy(signals)
    copied._shared = dict(signals._shared)
    return copied


def _entropy(signal):
    # The first window of every channel in beta, the band that takes us longest.
    split = BandSignals(signal, BANDS, PREPROCESS.band, filter_each=False)
    signals = split.continuous("beta")[:, :500].astype(float)

    def ours():
        return fuzzy_entropy(signals, "gaussian")

    def peer():
        return [EntropyHub.FuzzEn(x, m=2, r=((0.2 * x.std()) ** 2 / np.log(2), 2.0))[0][-1] for x in signals]

    assert np.abs(ours() - peer()).max() < 1e-4
    times = (seconds / len(signals) for seconds in best_times(ours, peer))
    return Row("Fuzzy entropy, 500 samples", "EntropyHub", *times, target=300)
