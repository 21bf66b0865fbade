import mne
import numpy as np

from tests.io.recording_files import SIGNAL, cut_short, nicolet, read, replace_in


def test_it_reads_as_in_mne(tmp_path):
    path = nicolet(tmp_path / "a.data")
    expected = mne.io.read_raw_nicolet(path, "eeg", verbose="error").get_data() * 1e6
    np.testing.assert_allclose(read(path).signal_uv, expected, atol=1e-4)


def test_a_truncated_file_with_windows_line_ends(tmp_path):
    recording = read(cut_short(nicolet(tmp_path / "a.data", "\r\n"), 2000))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :750])
    assert (recording.flags, recording.acquisition.year) == (("truncated: 75% of it is there",), 2015)


def test_samples_of_four_bytes(tmp_path):
    path = nicolet(tmp_path / "a.data")
    replace_in(path.with_suffix(".head"), b"sample_bytes=2", b"sample_bytes=4")
    (SIGNAL.T * 10).round().astype("<i4").tofile(path)
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL)
