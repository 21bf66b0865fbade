import datetime

import edfio
import mne
import numpy as np
import pytest

from gadray.errors import RecordingError
from tests.io.recording_files import (
    NAMES,
    SIGNAL,
    cut_short,
    edf,
    inspect,
    patch,
    read,
    spans,
    timed_edf,
)

RECORD_BYTES = 800
HEADER_LENGTH, RECORD_COUNT, RECORD_DURATION, SIGNAL_COUNT = 184, 236, 244, 252
PHYSICAL_MIN, PHYSICAL_MAX, SAMPLES = (256 + 4 * offset for offset in (104, 112, 216))
GAPPED = [0, 1, 2, 5.5, 6.5, 7.5, 8.5, 20, 21, 22]


def sines(rate, *hertz):
    return 20 * np.sin(2 * np.pi * np.outer(hertz, np.arange(round(10 * rate)) / rate))


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_a_long_clean_file_reads_as_in_mne(tmp_path, name):
    signal = np.random.default_rng(1).normal(-40, 30, (4, 150_000))  # More than one block.
    path = edf(tmp_path / name, signal, rates=[250] * 4, data_record_duration=0.1)
    recording = read(path)
    assert recording.rate_hz == 250
    expected = mne.io.read_raw(path, verbose="error").get_data() * 1e6
    np.testing.assert_allclose(recording.signal_uv, expected, atol=1e-9)


def test_the_content_decides_between_edf_and_bdf(tmp_path):
    path = edf(tmp_path / "a.bdf").rename(tmp_path / "a.edf")
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL, atol=1e-4)


def test_a_rate_need_not_be_whole(tmp_path):
    recording = read(patch(edf(tmp_path / "a.edf"), RECORD_DURATION, b"0,576   "))
    assert recording.rate_hz == pytest.approx(173.6111111)


@pytest.mark.parametrize("flavour", [b"EDF+D", b"EDF+C"])
def test_gaps_are_boundaries(tmp_path, flavour):
    path = timed_edf(tmp_path / "a.edf", GAPPED, flavour=flavour)
    recording = read(path)
    assert spans(recording) == [(0, 300, 0), (300, 700, 5.5), (700, 1000, 20)]
    assert recording.flags == ("3 separate parts, 13 s of gaps",)
    assert inspect(path).longest_stretch_s == 4
    assert spans(read(path, max_seconds=4)) == [(0, 300, 0), (300, 400, 5.5)]


@pytest.mark.parametrize(
    ("stamps", "flavour"),
    [
        (np.arange(10) + 0.25, b"EDF+D"),
        ([0] * 10, b"EDF+C"),
        (range(0, 20, 2), b"EDF+C"),
        ([None] * 10, b"EDF+C"),
    ],
)
def test_a_file_without_gaps_is_read_whole(tmp_path, stamps, flavour):
    assert spans(read(timed_edf(tmp_path / "a.edf", stamps, flavour=flavour))) == [(0, 1000, 0)]


def test_a_clock_that_jumps_back_is_a_boundary(tmp_path):
    assert spans(read(timed_edf(tmp_path / "a.edf", [*range(5)] * 2))) == [(0, 500, 0), (500, 1000, 5)]


def test_a_discontinuous_file_without_times_is_refused(tmp_path):
    with pytest.raises(RecordingError, match="discontinuous"):
        read(timed_edf(tmp_path / "a.edf", [*range(9), None]))


def test_annotations_follow_the_clock_across_gaps(tmp_path):
    notes = {
        9: b"+2.5\x154\x14bad_Bewegung \xfcber\x14\0",
        0: b"+21\x14Boundary\x14\0+7\x151\x14\xe9veil\x14\0",
    }
    recording = read(timed_edf(tmp_path / "a.edf", GAPPED, notes))
    assert spans(recording) == [(0, 250, 0), (400, 700, 6.5), (700, 800, 20), (800, 1000, 21)]
    assert "1.5 s annotated as BAD" in recording.flags


def test_annotations_count_from_the_first_stamp(tmp_path):
    path = timed_edf(tmp_path / "a.edf", np.arange(10) + 0.5, {0: b"+2.5\x151\x14BAD\x14\0"}, b"EDF+C")
    assert spans(read(path)) == [(0, 200, 0), (300, 1000, 3)]


def test_a_file_that_is_all_bad_is_refused(tmp_path):
    with pytest.raises(RecordingError, match="all of it is annotated as BAD"):
        inspect(edf(tmp_path / "a.edf", annotations=[(0, 99, "Bad")]))


def test_eog_and_ecg_come_to_the_rate_of_the_eeg_and_leave_it_alone(tmp_path):
    signal = [*SIGNAL, sines(1000, 3, 460).sum(axis=0), sines(40, 2)[0] + 5000]
    path = edf(tmp_path / "a.edf", signal, [*NAMES, "ECG", "EOG"], rates=[100] * 4 + [1000, 40])
    recording = read(path, max_seconds=7.77)
    assert recording.rate_hz == 100
    np.testing.assert_array_equal(recording.signal_uv, read(edf(tmp_path / "b.edf")).signal_uv[:, :777])
    both = np.vstack([recording.ecg, recording.eog - 5000])
    np.testing.assert_allclose(both[:, 30:740], sines(100, 3, 2)[:, 30:740], atol=0.1)


def test_electrodes_of_different_rates_meet_at_the_lowest(tmp_path):
    path = edf(tmp_path / "a.edf", [*sines(250, 9), *sines(100, 9, 9, 9)], rates=[250, 100, 100, 100])
    recording = read(path)
    np.testing.assert_allclose(recording.signal_uv[:, 30:-30], sines(100, 9, 9, 9, 9)[:, 30:-30], atol=0.1)
    assert recording.flags == ("electrodes differ in rate: all brought to 100 Hz",)


def test_resampling_after_a_boundary_keeps_the_phase(tmp_path):
    signal, rates = [*sines(250, 9), *sines(100, 9, 9, 9)], [250, 100, 100, 100]
    recording = read(edf(tmp_path / "a.edf", signal, rates=rates, annotations=[(3.33, 0, "boundary")]))
    assert spans(recording) == [(0, 333, 0), (333, 1000, 3.33)]
    np.testing.assert_allclose(recording.signal_uv[0, 360:-30], sines(100, 9)[0, 360:-30], atol=0.1)


def test_a_repeated_label_is_ambiguous_unless_the_copies_are_identical(tmp_path):
    same = edf(tmp_path / "same.edf", [*SIGNAL, SIGNAL[1]], [*NAMES, "C3"])
    np.testing.assert_allclose(read(same).signal_uv, SIGNAL, atol=0.01)
    other = edf(tmp_path / "other.edf", [*SIGNAL, -SIGNAL[1]], [*NAMES, "C3"])
    for step in (read, inspect):
        with pytest.raises(RecordingError, match=r"C3 is ambiguous.*\{'C3#1': C3\}"):
            step(other)
    np.testing.assert_allclose(read(other, rename={"C3#2": "C3"}).signal_uv[1], -SIGNAL[1], atol=0.01)
    assert read(other, channels=["Fp1", "O2"]).flags == ()


@pytest.mark.parametrize(
    ("count", "lost_bytes", "seconds", "flag"),
    [
        (b"10", 2 * RECORD_BYTES + 1, 7, "truncated: 70%"),
        (b"-1", 1, 9, "record count of -1"),
        (b"0 ", RECORD_BYTES, 9, "record count of 0"),
        (b"4 ", RECORD_BYTES, 9, "longer than its header says"),
    ],
)
def test_what_is_there_is_read_and_flagged(tmp_path, count, lost_bytes, seconds, flag):
    recording = read(cut_short(patch(edf(tmp_path / "a.edf"), RECORD_COUNT, count), lost_bytes))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, : seconds * 100], atol=0.01)
    assert recording.flags[0].startswith(flag)


def test_a_wrong_header_length_is_settled_by_the_size_of_the_file(tmp_path):
    path = patch(edf(tmp_path / "a.edf"), HEADER_LENGTH, b"1024")
    np.testing.assert_allclose(read(path).signal_uv, SIGNAL, atol=0.01)
    with pytest.raises(RecordingError, match="header's length"):
        read(cut_short(path, 1))


@pytest.mark.parametrize(
    ("offset", "content", "message"),
    [
        (RECORD_COUNT, b"99999999", "over the limit"),
        (SAMPLES, b"99999999" * 4, "rate of 1e\\+08 Hz"),
        (SIGNAL_COUNT, b"9999", "9,999 channels"),
        (SIGNAL_COUNT, b"99  ", "truncated inside its header"),
        (RECORD_DURATION, b"0       ", "record duration"),
        (RECORD_COUNT, b"Jane Doe", "number of records is not valid"),
        (SAMPLES, b"50      ", "size of a record"),
        (PHYSICAL_MIN, b"Jane Doe", "Fp1 has no valid range"),
    ],
)
def test_a_damaged_header_is_refused_without_quoting_it(tmp_path, offset, content, message):
    path = patch(edf(tmp_path / "a.edf", patient=edfio.Patient(name="Jane_Doe")), offset, content)
    with pytest.raises(RecordingError, match=message) as caught:
        inspect(path)
    assert "Jane" not in str(caught.value)


def test_misplaced_time_stamps_give_away_a_wrong_record_size(tmp_path):
    path = patch(timed_edf(tmp_path / "a.edf", range(10), flavour=b"EDF+C"), 256 + 5 * 216, b"130")
    with pytest.raises(RecordingError, match="not laid out as it says"):
        read(path)


def test_a_broken_range_matters_only_in_a_chosen_channel_and_may_be_inverted(tmp_path):
    path = patch(edf(tmp_path / "a.edf"), PHYSICAL_MIN, b"        ")
    content = path.read_bytes()
    patch(path, PHYSICAL_MIN + 8, content[PHYSICAL_MAX + 8 :][:8])
    patch(path, PHYSICAL_MAX + 8, content[PHYSICAL_MIN + 8 :][:8])
    inverted = read(path, channels=["C3", "O2"]).signal_uv[0]
    np.testing.assert_allclose(inverted, SIGNAL[1].min() + SIGNAL[1].max() - SIGNAL[1], atol=0.01)


def test_acquisition_describes_the_whole_file(tmp_path):
    dated = edfio.Recording(startdate=datetime.date(2011, 5, 6))
    first = read(edf(tmp_path / "a.edf", recording=dated, annotations=[]), channels=NAMES[:2]).acquisition
    second = read(edf(tmp_path / "b.edf")).acquisition
    third = read(edf(tmp_path / "c.edf", [*SIGNAL, SIGNAL[0]], [*NAMES, "Pz"])).acquisition
    assert (first.year, second.year, first.channel_count, third.channel_count) == (2011, None, 4, 5)
    assert first.channel_set == second.channel_set != third.channel_set
