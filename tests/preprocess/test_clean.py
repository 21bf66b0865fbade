from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.errors import RecordingError
from gadray.io.recording import Stretch
from gadray.job.schema import DEFAULT_CHANNELS, Preprocess
from gadray.preprocess.clean import clean
from tests.preprocess.signals import ICA, PLAIN, blinks, brain, plain_pli, plain_script, recording

pytestmark = pytest.mark.filterwarnings(
    "error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning"
)


@pytest.mark.parametrize("rate_hz", [250, 256])
def test_without_ica_it_is_the_plain_script(rate_hz):
    raw = brain(60, rate_hz=rate_hz)
    signal, expected = clean(recording(raw, rate_hz), PLAIN, 0), plain_script(raw, rate_hz)
    np.testing.assert_allclose(signal.signal_uv[:, 250:-250], expected[:, 250:-250], atol=1e-3)
    assert np.abs(plain_pli(signal.signal_uv, (8, 10)) - plain_pli(expected, (8, 10))).mean() < 1e-3
    assert signal.signal_uv.dtype == np.float32
    assert signal.unusable == signal.repaired == signal.components == signal.flags == ()


def test_an_offset_changes_nothing_and_a_drift_leaves_no_transient():
    raw = brain(20, rate_hz=128)
    expected = clean(recording(raw, 128), PLAIN, 0).signal_uv
    np.testing.assert_allclose(clean(recording(raw + 4200, 128), PLAIN, 0).signal_uv, expected, atol=1e-3)
    drifting = raw + np.linspace(-1000, 1000, raw.shape[1])
    np.testing.assert_allclose(clean(recording(drifting, 128), PLAIN, 0).signal_uv, expected, atol=2)


def test_each_stretch_is_cleaned_by_itself_and_what_lies_between_is_ignored():
    raw = brain(30)
    raw[:, 2500:3000] = np.nan
    raw[:, 3000:] += 5000
    stretches = (Stretch(0, 2500, 0), Stretch(3000, 7500, 100))
    signal = clean(recording(raw, stretches=stretches, flags=("1 gap",)), PLAIN, 0)
    assert signal.stretches == (Stretch(0, 1250, 0), Stretch(1250, 3500, 100))
    assert (signal.unusable, signal.flags) == ((), ("1 gap",))
    apart = [clean(recording(raw[:, part.first : part.stop]), PLAIN, 0).signal_uv for part in stretches]
    np.testing.assert_array_equal(signal.signal_uv, np.hstack(apart))


def test_the_average_reference_leaves_a_bad_channel_out():
    raw = brain(20)
    raw[2] = np.random.default_rng(0).normal(0, 1000, raw.shape[1])
    kept = clean(recording(raw), PLAIN, 0).signal_uv
    average = clean(recording(raw), Preprocess(artifacts="none", reference="average"), 0).signal_uv
    np.testing.assert_allclose(average, kept - kept.mean(axis=0), atol=1e-4)
    assert average.std() < 15


@pytest.mark.parametrize("rate_hz", [50, 60])
def test_a_file_that_cannot_hold_the_band_is_refused(rate_hz):
    with pytest.raises(RecordingError, match=r"Nyquist.*preprocess\.band"):
        clean(recording(brain(10, rate_hz=rate_hz), rate_hz), PLAIN, 0)


def test_a_recording_that_is_all_annotated_as_bad_is_refused():
    with pytest.raises(RecordingError, match="BAD"):
        clean(recording(brain(2), stretches=()), PLAIN, 0)


def test_the_recording_is_not_changed():
    raw = brain(30) + blinks(7500)
    raw[0, 100:200] = np.nan
    raw.flags.writeable = False
    assert clean(recording(raw), ICA, 0).components


_RAW = brain(24) + blinks(6000)


@given(
    count=st.sampled_from([2, 3, 5, 16]),
    rate_hz=st.sampled_from([64, 173.61, 250, 250.0371]),
    to_hz=st.sampled_from([64, 100.5, 125, 300]),
    cuts=st.lists(st.sampled_from([1, 2, 5, 30, 400, 3000, 5999]), unique=True, max_size=3),
    faults=st.lists(
        st.tuples(
            st.sampled_from([0, 1, slice(None)]),
            st.sampled_from([0, 3, 2999]),
            st.sampled_from([1, 40, 700, 6000]),
            st.sampled_from([0, np.nan, np.inf, -1e38, 5e4]),
        ),
        max_size=3,
    ),
)
def test_any_damage_ends_in_a_finite_signal_or_a_reason(count, rate_hz, to_hz, cuts, faults):
    raw = _RAW[:count].copy()
    for rows, first, length, value in faults:
        raw[rows, first : first + length] = value
    bounds = [0, *sorted(cuts), 6000]
    stretches = tuple(Stretch(first, stop, first / rate_hz) for first, stop in pairwise(bounds))
    try:
        signal = clean(
            recording(raw, rate_hz, DEFAULT_CHANNELS[:count], stretches, ecg=raw[:1]),
            Preprocess(rate=to_hz),
            0,
        )
    except RecordingError as error:
        assert faults and "channel" in str(error)
    else:
        assert np.isfinite(signal.signal_uv).all()
        assert signal.signal_uv.shape == (count, signal.stretches[-1].stop)
