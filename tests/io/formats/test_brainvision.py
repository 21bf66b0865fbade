import numpy as np
import pytest

from gadray.errors import RecordingError
from gadray.io.formats import companions
from tests.io.recording_files import SIGNAL, brainvision, cut_short, read, replace_in, spans


def rename_all(path, stem, case=str):
    for suffix in (".vhdr", ".eeg", ".vmrk"):
        path.with_suffix(suffix).rename(path.with_name(stem + case(suffix)))
    return path.with_name(stem + case(".vhdr"))


def test_renamed_files_are_not_read_from_the_subject_who_now_has_the_old_name(tmp_path):
    path = rename_all(brainvision(tmp_path / "S1.vhdr"), "S2", str.upper)
    brainvision(tmp_path / "S1.vhdr", -SIGNAL)
    recording = read(path)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL, atol=1e-4)
    assert recording.flags[0].startswith("renamed")
    assert companions(str(path)) == (str(tmp_path / "S2.EEG"), str(tmp_path / "S2.VMRK"))


def test_a_header_renamed_alone_finds_the_files_that_it_names(tmp_path):
    path = brainvision(tmp_path / "old.vhdr").rename(tmp_path / "new.vhdr")
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL, atol=1e-4)
    assert companions(str(path)) == (str(tmp_path / "old.eeg"), str(tmp_path / "old.vmrk"))


@pytest.mark.parametrize("link", ["../a.eeg", "..\\a.eeg", "{folder}/a.eeg"])
def test_a_header_cannot_reach_outside_its_folder(tmp_path, link):
    path = brainvision(tmp_path / "inner" / "a.vhdr")
    path.with_suffix(".eeg").rename(tmp_path / "a.eeg")
    replace_in(path, b"=a.eeg", b"=" + link.format(folder=tmp_path).encode())
    with pytest.raises(RecordingError, match="file of samples is missing"):
        read(path)


def test_segments_and_bad_intervals_become_stretches(tmp_path):
    markers = [
        "New Segment,,1,1,0,20190304120000000000",
        "Stimulus,S  1,50,1,0",
        "New Segment,,301,1,0,20190304120010500000",
        "Bad Interval,Userdefined,501,50,0",
        "Comment,BAD_blink,701,100,0",
        "New Segment,,901,1,0",
    ]
    recording = read(brainvision(tmp_path / "a.vhdr", markers=markers))
    assert spans(recording) == [
        (0, 300, 0),
        (300, 500, 10.5),
        (550, 700, 13),
        (800, 900, 15.5),
        (900, 1000, 16.5),
    ]
    assert recording.acquisition.year == 2019


def test_a_dc_correction_is_a_boundary(tmp_path):
    path = brainvision(tmp_path / "a.vhdr", markers=["DC Correction,,401,1,0"])
    assert spans(read(path)) == [(0, 400, 0), (400, 1000, 4)]


def test_a_missing_marker_file_is_flagged(tmp_path):
    path = brainvision(tmp_path / "a.vhdr")
    path.with_suffix(".vmrk").unlink()
    assert read(path).flags[0].startswith("marker file missing")


@pytest.mark.filterwarnings("ignore:Encountered unsupported voltage units")
@pytest.mark.parametrize(("unit", "spelling"), [("mV", b"mV"), ("\xb5V", b"UV"), ("\xb5V", b"\xb5V"), ("\xb5V", b"")])
def test_unit_and_resolution_are_applied_once(tmp_path, unit, spelling):
    path = replace_in(brainvision(tmp_path / "a.vhdr", unit=unit, resolution=0.5), unit.encode(), spelling)
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL, atol=1e-4)


def test_the_reference_field_gives_away_a_bipolar_montage(tmp_path):
    with pytest.raises(RecordingError, match=r"bipolar montage \(Fp1-F3"):
        read(brainvision(tmp_path / "a.vhdr", ref_ch_names=["F3", "P3", "P7", "Pz"]))
    assert read(brainvision(tmp_path / "b.vhdr", ref_ch_names="Cz")).flags == ()


def test_a_truncated_file_is_read_unless_its_channels_cannot_be_told_apart(tmp_path):
    path = brainvision(tmp_path / "a.vhdr")
    cut_short(path.with_suffix(".eeg"), 6)
    recording = read(path)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :-1], atol=1e-4)
    assert recording.flags[0].startswith("truncated")
    with pytest.raises(RecordingError, match="cannot be told apart"):
        read(replace_in(path, b"=MULTIPLEXED", b"=VECTORIZED"))


def test_big_endian_integers_one_channel_after_the_other(tmp_path):
    path = replace_in(brainvision(tmp_path / "a.vhdr"), b"=MULTIPLEXED", b"=VECTORIZED")
    replace_in(path, b"IEEE_FLOAT_32", b"INT_16\nUseBigEndianOrder=YES")
    (SIGNAL * 10).round().astype(">i2").tofile(path.with_suffix(".eeg"))
    np.testing.assert_allclose(read(path, max_seconds=5).signal_uv, SIGNAL[:, :500])


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
def test_samples_as_text(tmp_path, orientation):
    by_channel = orientation == "VECTORIZED"
    path = replace_in(brainvision(tmp_path / "a.vhdr"), b"=MULTIPLEXED", f"={orientation}".encode())
    replace_in(path, b"=BINARY", f"=ASCII\nSkipLines={1 - by_channel}\nSkipColumns={int(by_channel)}".encode())
    rows = [" ".join(f"{value * 10:.1f}" for value in row) for row in (SIGNAL if by_channel else SIGNAL.T)]
    lines = [f"7 {row}" for row in rows] if by_channel else ["9 8 7 6", *rows]
    path.with_suffix(".eeg").write_text("\n".join(lines).replace(".", ","))
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"NumberOfChannels=4", b"NumberOfChannels=5", "list of channels"),
        (b"NumberOfChannels=4", b"NumberOfChannels=4000000000", "the limit is"),
        (b"NumberOfChannels=4", b"NumberOfChannels=4\nDataPoints=999999999999", "over the limit"),
        (b"NumberOfChannels=4", b"NumberOfChannels=4\nDataType=FREQUENCYDOMAIN", "spectra"),
        (b"NumberOfChannels=4", b"NumberOfChannels=4\nDataOffset=512", "mixed with other data"),
        (b"SamplingInterval=", b"Interval=", "sampling rate"),
        (b"IEEE_FLOAT_32", b"INT_24", "BinaryFormat"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused(tmp_path, old, new, message):
    with pytest.raises(RecordingError, match=message):
        read(replace_in(brainvision(tmp_path / "a.vhdr"), old, new))


@pytest.mark.parametrize(
    ("header", "dtype", "offset"),
    [("UINT_16", "<u2", 40_000), ("UINT_16\nUseBigEndianOrder=YES", ">u2", 40_000), ("INT_32", "<i4", 10**9)],
)
def test_every_integer_format_is_decoded_exactly(tmp_path, header, dtype, offset):
    path = replace_in(brainvision(tmp_path / "a.vhdr"), b"IEEE_FLOAT_32", header.encode())
    digital = (SIGNAL * 10).round() + offset
    digital.T.astype(dtype).tofile(path.with_suffix(".eeg"))
    np.testing.assert_array_equal(read(path).signal_uv, digital * 0.1)
