"""What holds for every format."""

import contextlib
import shutil
import tracemalloc

import numpy as np
import pytest
import s3fs
from hypothesis import given, settings
from hypothesis import strategies as st

from gadray.cohort.loading import load_header, load_recording
from gadray.cohort.simulator.subjects import simulated_source
from gadray.errors import RecordingError
from gadray.io.formats import companions, is_recording
from gadray.io.reader import Header
from gadray.job.schema import Simulate
from tests.io import recording_files as files
from tests.io.recording_files import MATRIX, NAMES, RATE, SIGNAL, WRITERS, inspect, read, spans
from tests.s3 import s3_bucket  # noqa: F401

HALF_A_STEP_UV = 0.05  # Of Nihon Kohden, the coarsest.


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Each format's file, in a folder of its own."""
    return {name: write(tmp_path_factory.mktemp("format") / name) for name, write in WRITERS.items()}


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_signal_in_silence(written, name, capfd, caplog):
    keys = {"matrix": MATRIX, "channels": ["o2", "T3", "FP1"]}
    recording = read(written[name], **keys)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[[3, 2, 0]], atol=HALF_A_STEP_UV)
    assert recording.signal_uv.dtype == np.float64
    assert recording.signal_uv.flags.writeable
    assert (recording.channels, recording.rate_hz, recording.flags) == (("O2", "T7", "Fp1"), RATE, ())
    assert spans(recording) == [(0, 1000, 0)]
    assert inspect(written[name], **keys) == Header(RATE, 10, 10)
    assert capfd.readouterr() == ("", "")
    assert not [record for record in caplog.records if record.name == "mne"]


@pytest.mark.parametrize("name", WRITERS)
def test_max_seconds_gives_the_start(written, name):
    recording = read(written[name], matrix=MATRIX, max_seconds=2.5)
    np.testing.assert_allclose(recording.signal_uv, SIGNAL[:, :250], atol=HALF_A_STEP_UV)
    assert (spans(recording), recording.acquisition.seconds) == ([(0, 250, 0)], 10)
    assert inspect(written[name], matrix=MATRIX, max_seconds=2.5) == Header(RATE, 2.5, 2.5)


@pytest.mark.parametrize("name", WRITERS)
def test_a_recording_and_its_companions_are_all_the_files(written, name):
    path = written[name]
    assert is_recording(name, files.settings(matrix=MATRIX))
    assert is_recording(name, files.settings()) == (not name.startswith("matrix"))
    assert {str(path), *companions(str(path))} == set(map(str, path.parent.iterdir()))


@pytest.mark.parametrize(
    "name",
    [
        "._S1.edf", ".DS_Store", "participants.tsv", "README", "notes.pdf", "S1.fdt", "S1.vmrk", "S1-ica.fif",
        "sub-1_split-02_eeg.fif", "sub-1_channels.tsv", "sub-1_physio.tsv.gz", "cohort.tar.gz", "data.zip", "S1.edf.gz",
    ],
)  # fmt: skip
def test_other_files_are_no_recordings(name):
    assert not is_recording(name, files.settings(matrix=MATRIX))


def test_recordings_are_read_from_s3(written, s3_bucket):  # noqa: F811
    renamed = {"float.vhdr": "S1.VHDR", "two files.set": "S2.set"}
    for name in renamed:
        for file in written[name].parent.iterdir():
            s3fs.S3FileSystem().put_file(str(file), f"{s3_bucket}/a b/{renamed.get(file.name, file.name)}")
    for name in renamed.values():
        np.testing.assert_allclose(read(f"{s3_bucket}/a b/{name}").signal_uv, SIGNAL, atol=0.01)


def test_a_simulated_recording_honours_channels_scale_and_max_seconds():
    source = simulated_source(Simulate(seconds=4), 0, 0)
    whole = load_recording(source, files.settings())
    keys = files.settings(channels=["t3", "Fp1"], scale=2, max_seconds=1)
    start = load_recording(source, keys)
    np.testing.assert_allclose(start.signal_uv, 2 * whole.signal_uv[[2, 0], :250], atol=1e-3)
    assert (start.channels, spans(start)) == (("T7", "Fp1"), [(0, 250, 0)])
    assert load_header(source, keys) == Header(250, 1, 1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.e", b"\0\1", r"Nicolet's \.e.*Export the recording as EDF"),
        ("a.edf", b"", "empty"),
        ("a.edf", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.edf", b"<html>" * 99, "EDF or BDF header"),
        ("a.eeg", b"\0\1" * 99, r"\.vhdr"),
        ("a.data", b"\0\1" * 99, r"\.head"),
        ("a.csv", b"1,2\n3,4\n", r"data\.matrix"),
        ("a.xyz", b"\0\1", "not known"),
        ("a.fif", b"\0\1" * 99, "damaged"),
        ("a.set", b"\0\1" * 99, "damaged"),
        ("a.gdf", b"\0\1" * 99, "damaged"),
        ("a.edf", None, "cannot be opened"),
    ],
)
def test_a_file_that_cannot_be_read_gets_its_cause(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    for step in (read, inspect):
        with pytest.raises(RecordingError, match=message):
            step(tmp_path / name)


def test_a_library_error_that_quotes_the_patient_is_not_passed_on(tmp_path):
    path = files.persyst(tmp_path / "a.lay")
    files.replace_in(path, b"2014.12.19", b"Jane.Doe")
    with pytest.raises(RecordingError, match="damaged") as caught:
        read(path)
    assert "Jane" not in str(caught.value)
    assert caught.value.__suppress_context__


@pytest.mark.parametrize("name", ["plus.EDF", "float.vhdr", "nicolet.DATA", "two files.set"])
def test_only_what_is_used_of_a_huge_recording_is_held_in_memory(written, tmp_path, name):
    """The file is sparse: its header promises 20 days, of which 10 s are there and the rest is zeros."""
    if files.OLD_MNE and name != "plus.EDF":
        pytest.skip("MNE 1.11 holds the time of every sample while it opens a file")
    days = 20 * 86_400
    path = shutil.copytree(written[name].parent, tmp_path / "huge") / name
    if name == "plus.EDF":
        samples = files.patch(files.edf(path), 236, str(days).ljust(8).encode())
    elif name == "nicolet.DATA":
        files.replace_in(path.with_suffix(".head"), b"samples=1000", f"samples={days * RATE}".encode())
        samples = path
    elif name == "two files.set":
        samples = files.eeglab_structure(path, beside=True, pnts=days * RATE).with_suffix(".fdt")
    else:
        samples = path.with_suffix(".eeg")
    with samples.open("r+b") as file:
        file.truncate(days * RATE * 8 + (1280 if name == "plus.EDF" else 0))
    tracemalloc.start()
    try:
        recording = read(path, max_seconds=10)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(recording.signal_uv, SIGNAL, atol=0.01)
    assert peak < 100e6


def test_too_many_samples_are_refused_before_they_are_allocated(tmp_path):
    path = files.brainvision(tmp_path / "a.vhdr")
    with path.with_suffix(".eeg").open("r+b") as file:
        file.truncate(5 * 10**9)
    with pytest.raises(RecordingError, match=r"over the limit of 1,000,000,000.*data\.max_seconds"):
        read(path)


DAMAGE = st.binary(min_size=1, max_size=4) | st.sampled_from(
    [b"-1", b"0", b"99999999", b"1e300", b"nan", b"inf", b" " * 8, b"\0" * 8, b"\xff" * 4, b"\n", b",", b"="]
)


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "name",
    [
        "plus.EDF", "wide.bdf", "integer.vhdr", "two files.set", "記録.FIF", "nicolet.DATA", "nihon.EEG",
        "matrix.csv", "matrix.npy", "matrix.mat", "matrix.csv.gz",
        pytest.param("neuroscan.cnt", marks=files.reads_neuroscan),
    ],
)  # fmt: skip
@settings(max_examples=20)
@given(data=st.data())
def test_damage_ends_in_a_recording_or_a_reason(written, name, data):
    path = written[name]
    victim = data.draw(st.sampled_from(sorted(path.parent.iterdir())))
    original = victim.read_bytes()
    try:
        if data.draw(st.integers(0, 4)) == 4:
            victim.write_bytes(original[: data.draw(st.integers(0, len(original)))])
        else:
            for _ in range(3):
                files.patch(victim, data.draw(st.integers(0, min(len(original), 1600))), data.draw(DAMAGE))
        with contextlib.suppress(RecordingError):
            recording = read(path, matrix=MATRIX)
            assert recording.signal_uv.shape[0] == len(NAMES)
            assert not np.isinf(recording.signal_uv).any()
            assert all(0 <= first < stop <= recording.signal_uv.shape[1] for first, stop, _ in spans(recording))
    finally:
        victim.write_bytes(original)
