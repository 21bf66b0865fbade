import eeglabio.epochs
import eeglabio.raw
import h5py
import numpy as np
import pytest

from gadray.errors import RecordingError
from gadray.io.formats import companions
from tests.io.recording_files import NAMES, RATE, SIGNAL, cut_short, eeglab, eeglab_structure, read, spans

EPOCHS = [(first, first + 200, first / RATE) for first in range(0, 1000, 200)]


@pytest.mark.parametrize("boundary", ["boundary", -99.0])
def test_a_boundary_is_a_break_whose_duration_was_cut_out(tmp_path, boundary):
    events = [(boundary, 0.5, 50), (boundary, 300.5, 250), (7.0, 400, []), ("bad", 601, 100), ("x", [], [])]
    recording = read(eeglab_structure(tmp_path / "a.set", events=events))
    assert spans(recording) == [(0, 300, 0), (300, 600, 5.5), (700, 1000, 9.5)]


def test_a_single_event_without_a_duration(tmp_path):
    path = eeglab_structure(tmp_path / "a.set", events=[("boundary", 300.5, np.nan)])
    assert spans(read(path)) == [(0, 300, 0), (300, 1000, 3)]


@pytest.mark.parametrize("fmt", ["v5", "v7.3"])
def test_events_and_types_as_mne_exports_them(tmp_path, fmt):
    annotations = [["BAD_blink", "boundary"], np.array([2.0, 6.0]), np.array([1.0, 0.0])]
    path = tmp_path / "a.set"
    signal, kinds = np.vstack([SIGNAL, SIGNAL[0]]) * 1e-6, ["EEG"] * 4 + ["EOG"]
    eeglabio.raw.export_set(str(path), signal, RATE, [*NAMES, "X"], annotations=annotations, ch_types=kinds, fmt=fmt)
    recording = read(path)
    assert spans(recording) == [(0, 200, 0), (300, 600, 3), (600, 1000, 6)]
    np.testing.assert_allclose(recording.eog, SIGNAL[:1], atol=1e-4)


@pytest.mark.parametrize("form", ["v5", "structure", "fdt"])
def test_each_epoch_is_a_stretch(tmp_path, form):
    path = tmp_path / "a.set"
    if form == "v5":
        events = np.column_stack([np.arange(5) * 200, np.zeros(5, int), np.ones(5, int)])
        epochs = SIGNAL.reshape(4, 5, 200).swapaxes(0, 1) * 1e-6
        eeglabio.epochs.export_set(str(path), epochs, RATE, events, 0, 1.99, NAMES)
    else:
        eeglab_structure(path, epochs=5, beside=form == "fdt")
    recording = read(path)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL, atol=1e-4)
    assert spans(recording) == EPOCHS


@pytest.mark.parametrize("samples_name", ["old.fdt", "new.FDT"])
def test_renamed_files_are_found_and_are_the_companions(tmp_path, samples_name):
    path = eeglab_structure(tmp_path / "old.set", beside=True).rename(tmp_path / "new.set")
    (tmp_path / "old.fdt").rename(tmp_path / samples_name)
    (tmp_path / "another.fdt").write_bytes(b"\0" * 16_000)
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL, atol=1e-4)
    assert companions(str(path)) == (str(tmp_path / samples_name),)


def test_a_truncated_fdt_is_read_and_flagged(tmp_path):
    path = eeglab_structure(tmp_path / "a.set", beside=True)
    cut_short(path.with_suffix(".fdt"), 8000)
    recording = read(path)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :500], atol=1e-4)
    assert recording.flags == ("truncated: 50% of it is there",)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": "../a.fdt"}, "file of samples is missing"),
        ({"beside": True, "pnts": 900}, "do not belong together"),
        ({"pnts": 900}, "size of the data"),
        ({"beside": True, "pnts": 1e12}, "over the limit"),
        ({"srate": []}, "sampling rate"),
        ({"chanlocs": []}, r"It has 1, 2, 3, 4\..*data\.rename"),
    ],
)
def test_a_dataset_that_does_not_add_up_is_refused(tmp_path, keys, message):
    (tmp_path / "inner").mkdir()
    SIGNAL.T.astype("<f4").tofile(tmp_path / "a.fdt")
    with pytest.raises(RecordingError, match=message):
        read(eeglab_structure(tmp_path / "inner" / "a.set", **keys))


@pytest.mark.parametrize("trick", ["link", "storage", "size"])
def test_hdf5_may_neither_point_elsewhere_nor_claim_terabytes(tmp_path, trick):
    path = eeglab(tmp_path / "a.set", "v7.3")
    with h5py.File(path, "r+") as file:
        if trick == "link":
            file["extra"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "data")
        elif trick == "storage":
            file.create_dataset("extra", (4,), "f4", external=[(str(tmp_path / "other.bin"), 0, 16)])
        else:
            file.create_dataset("etc/extra", (10**6, 10**6), "f4", chunks=(10, 10))
    with pytest.raises(RecordingError, match="over the limit" if trick == "size" else "from other files"):
        read(path)
