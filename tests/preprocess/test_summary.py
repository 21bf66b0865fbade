import numpy as np
import pytest
from scipy.signal import welch

from gadray.io.recording import Stretch
from gadray.preprocess.clean import clean
from gadray.preprocess.summary import summarize
from tests.preprocess.signals import PLAIN, brain, recording

RAW = brain(40)


def summary_of(raw, **fields):
    return summarize(clean(recording(raw, **fields), PLAIN, 0), PLAIN.band)


def test_the_spectrum_is_welchs():
    signal = clean(recording(RAW), PLAIN, 0)
    frequencies, expected = welch(signal.signal_uv, 125, np.hanning(252)[1:-1], noverlap=0, detrend=False)
    summary = summarize(signal, (4, 30))
    np.testing.assert_allclose(summary.frequencies, frequencies[8:61])
    np.testing.assert_allclose(summary.spectrum, expected[:, 8:61], rtol=1e-3)


def test_a_transient_and_the_unit_leave_the_covariance():
    raw = RAW.copy()
    raw[0, 5200:5250] += 3000 * np.hanning(50)
    np.testing.assert_allclose(summary_of(1000 * raw).covariance, summary_of(RAW).covariance, atol=0.1)


def test_stretches_of_one_second_give_a_spectrum_that_sums_to_their_variance():
    stretches = tuple(Stretch(first, first + 250, first / 250) for first in range(0, 10_000, 250))
    signal = clean(recording(RAW, stretches=stretches), PLAIN, 0)
    short = summarize(signal, PLAIN.band)
    assert short.spectrum.sum() / 2 == pytest.approx(signal.signal_uv.var(axis=1).sum(), rel=0.2)
