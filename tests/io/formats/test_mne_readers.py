import datetime
import sys

import mne
import numpy as np
import pytest

from gadray.errors import RecordingError
from gadray.io.formats import companions
from tests.io.recording_files import NAMES, SIGNAL, cut_short, fif, mne_raw, nihon_kohden, read, spans


@pytest.mark.parametrize("date", [None, datetime.datetime(2018, 1, 1, tzinfo=datetime.UTC)])
def test_fif_annotations_count_from_the_first_stored_sample(tmp_path, date):
    raw = mne_raw(first_samp=12_345).set_meas_date(date)
    raw.set_annotations(mne.Annotations([2, 5, 7], [1, 1, 0], ["bad_blink", "rest", "EDGE boundary"]))
    recording = read(fif(tmp_path / "a.fif", raw))
    assert spans(recording) == [(0, 200, 0), (300, 700, 3), (700, 1000, 7)]
    assert recording.acquisition.year == (date and 2018)


def test_joined_fif_recordings_stay_apart(tmp_path):
    raw = mne.concatenate_raws([mne_raw(SIGNAL[:, :333], first_samp=50), mne_raw(SIGNAL[:, 333:])])
    assert spans(read(fif(tmp_path / "a.fif", raw))) == [(0, 333, 0), (333, 1000, 3.33)]


def test_fif_types_and_bad_channels_are_honoured(tmp_path):
    raw = mne_raw(np.vstack([SIGNAL, SIGNAL[:3]]), [*NAMES, "X", "Y", "Pz"], ["eeg"] * 4 + ["eog", "ecg", "csd"])
    raw.info["bads"] = ["C3"]
    path = fif(tmp_path / "a.fif", raw)
    recording = read(path)
    assert recording.marked_bad == ("C3",)
    np.testing.assert_allclose(np.vstack([recording.eog, recording.ecg]), SIGNAL[:2], atol=1e-4)
    with pytest.raises(RecordingError, match="Pz is not a voltage"):
        read(path, channels=["Fp1", "Pz"])


def test_each_fif_epoch_is_a_stretch(tmp_path):
    epochs = mne.make_fixed_length_epochs(mne_raw(), 5, preload=True, verbose="error")
    recording = read(fif(tmp_path / "a-epo.fif", epochs), max_seconds=7)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :700], atol=1e-4)
    assert spans(recording) == [(0, 500, 0), (500, 700, 5)]


def test_a_truncated_fif_is_read_and_flagged(tmp_path):
    recording = read(cut_short(fif(tmp_path / "a.fif"), 4000))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :700], atol=1e-4)
    assert recording.flags[0].startswith("truncated")


@pytest.mark.parametrize(
    ("name", "naming"), [("a_raw.fif", "neuromag"), ("a.fif", "neuromag"), ("sub-1_eeg.fif", "bids")]
)
def test_a_split_fif_is_read_with_its_parts_as_companions(tmp_path, name, naming):
    signal = np.tile(SIGNAL, 5)
    keys = {"split_size": 2**20 + 40_000, "split_naming": naming, "verbose": "error"}
    first, *later = mne_raw(signal).save(tmp_path / name, **keys)
    assert later
    assert companions(str(first)) == tuple(map(str, later))
    np.testing.assert_allclose(read(first).signal_uv, signal, atol=1e-4)
    later[-1].unlink()
    assert read(first).flags[0].startswith("truncated")


def test_a_fif_that_is_only_named_like_a_later_part_is_a_recording_of_its_own(tmp_path):
    fif(tmp_path / "a-1.fif")
    assert companions(str(fif(tmp_path / "a.fif"))) == ()


@pytest.mark.parametrize(("max_seconds", "last"), [(None, 1000), (8.5, 850)])
def test_nihon_kohden_blocks_are_stretches(tmp_path, max_seconds, last):
    recording = read(nihon_kohden(tmp_path / "a.eeg", (3, 4, 3)), max_seconds=max_seconds)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :last], atol=0.05)
    assert spans(recording) == [(0, 300, 0), (300, 700, 3), (700, last, 7)]


def test_nihon_kohden_labels_are_found_in_any_letter_case(tmp_path):
    path = nihon_kohden(tmp_path / "a.EEG")
    (tmp_path / "A.21e").write_text("[ELECTRODE]\n0000=C3\n0004=Fp1\n")
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL[[1, 0, 2, 3]], atol=0.05)


def test_a_truncated_nihon_kohden_file_is_read_and_flagged(tmp_path):
    recording = read(cut_short(nihon_kohden(tmp_path / "a.eeg"), 1995))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :800], atol=0.05)
    assert recording.flags == ("truncated: 80% of it is there",)


def test_a_package_that_mne_lacks_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF\0\1")
    with pytest.raises(RecordingError, match="pip install antio"):
        read(tmp_path / "a.cnt")
