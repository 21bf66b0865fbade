"""Files as real systems wrote them."""

import mne
import numpy as np
import pytest

from gadray.errors import RecordingError
from gadray.io.electrodes import standard_name
from gadray.io.formats.edf import open_edf
from gadray.job.schema import DEFAULT_CHANNELS
from tests.io.recording_files import inspect, read, spans

pytestmark = pytest.mark.realdata

EMOTIV = ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"]
SINES = {"channels": ["Fp1", "Fp2"], "rename": {"sine 8 Hz": "Fp1", "sine 15 Hz": "Fp2"}}


@pytest.fixture
def formats(real_data):
    return real_data / "formats"


def assert_as_in_mne(path, channels):
    keys = {"ch_type": "eeg"} if path.suffix == ".data" else {}
    raw = mne.io.read_raw(path, verbose="error", **keys)
    names = [standard_name(label) for label in raw.ch_names]
    recording = read(path, channels=channels)
    expected = raw.get_data([names.index(name) for name in channels]) * 1e6
    assert np.abs(recording.signal_uv - expected).max() < 1e-4
    assert recording.rate_hz == raw.info["sfreq"]
    return recording


@pytest.mark.parametrize(
    "name",
    [
        "edf/S001R01.edf",
        "edf/chtypes_edf.edf",
        "edf/test_edf_stim_channel.edf",
        "nicolet/test_nicolet_raw.data",
        "eeglab/test_raw_chanloc.set",
        "edf-real-header-noise-signal/aaaaaaac_s001_t000_sample.edf",
        "edf-real-header-noise-signal/PN00-5_sample.edf",
        "nihon-kohden/MB0400FU.EDF",
    ],
)
def test_names_resolve_and_the_file_is_read_whole(formats, name):
    recording = assert_as_in_mne(formats / name, DEFAULT_CHANNELS)
    assert spans(recording) == [(0, recording.signal_uv.shape[1], 0)]
    assert recording.flags == ()


@pytest.mark.parametrize(("cohort", "channels", "count"), [("mumtaz-mdd", DEFAULT_CHANNELS, 56), ("dasps", EMOTIV, 23)])
def test_both_cohorts_read_as_in_mne(real_data, cohort, channels, count):
    paths = sorted((real_data / cohort).glob("*.edf"))
    assert len(paths) == count
    assert {assert_as_in_mne(path, channels).flags for path in paths} == {()}


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("bdf/multiple_annotation_chans.bdf", "Fp1, Fp2, F7, F8, T7, T8, P7, P8"),
        ("brainvision/test.vhdr", "T7, T8"),
        ("brainvision/test_old_layout_latin1_software_filter.vhdr", "Fp1, Fp2, T7, T8"),
    ],
)
def test_missing_channels_are_listed_and_the_others_read(formats, name, missing):
    with pytest.raises(RecordingError, match=f"missing channels {missing}. It has .*F3"):
        inspect(formats / name, channels=DEFAULT_CHANNELS)
    assert_as_in_mne(formats / name, [each for each in DEFAULT_CHANNELS if each not in missing.split(", ")])


@pytest.mark.parametrize(
    ("name", "channels", "message"),
    [
        ("edf-real-header-noise-signal/chb01_01_sample.edf", DEFAULT_CHANNELS, "bipolar montage"),
        ("edf/SC4001EC-Hypnogram.edf", DEFAULT_CHANNELS, "no signals"),
    ],
)
def test_refusals(formats, name, channels, message):
    for step in (read, inspect):
        with pytest.raises(RecordingError, match=message):
            step(formats / name, channels=channels)


def test_a_repeated_label(formats):
    path = formats / "edf/duplicate_channel_labels.edf"
    first, _, second = mne.io.read_raw(path, verbose="error").get_data()
    assert not np.array_equal(first, second)
    with pytest.raises(RecordingError, match="F1 is ambiguous"):
        read(path, channels=["F1", "F2"])


def test_gaps_become_boundaries(formats):
    recording = read(formats / "edf/edfPlusD.edf", **SINES)
    last = recording.stretches[-1]
    assert (len(recording.stretches), last.onset_s - last.first / recording.rate_hz) == (6, 9)
    assert spans(read(formats / "edf/edfPlusC.edf", **SINES)) == [(0, 4000, 0)]


def test_each_channel_keeps_its_own_rate(formats):
    path = formats / "edf/test_uneven_samp.edf"
    opened = open_edf(str(path))
    assert [(channel.rate_hz, channel.samples) for channel in opened.channels] == [
        (100, 11_000),
        (12.8, 1408),
    ]
    # The slow one is a square wave between two values. Any resampling would put others between them.
    assert len(np.unique(opened.read([1], 1408))) == 2


def test_epochs_are_never_joined(formats):
    path = formats / "eeglab/test_epochs_onefile.set"
    epochs = mne.read_epochs_eeglab(path, verbose="error").get_data() * 1e6
    recording = read(path, channels=["Fp1", "Fz"])
    pieces = [recording.signal_uv[:, first:stop] for first, stop, _ in spans(recording)]
    np.testing.assert_allclose(pieces, epochs, atol=1e-4)
