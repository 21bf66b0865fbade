import shutil
from pathlib import Path

import pytest

from gadray.errors import InputError, RecordingError
from gadray.io.sources import Source, content_hash, local_copy
from gadray.job.locations import remote_file_system
from tests.cohort.folders import SCORE, find, lay_out, owners, reasons, targets


def test_the_hash_follows_the_bytes_and_not_the_names(tmp_path):
    header, samples = tmp_path / "a.vhdr", tmp_path / "a.eeg"
    header.write_text("header")
    samples.write_text("1234")
    source = Source(str(header), (str(samples),))
    before = content_hash(source)
    renamed = Source(str(shutil.copy(header, tmp_path / "b")), (str(shutil.copy(samples, tmp_path / "c")),))
    assert content_hash(renamed) == before
    samples.write_text("1235")
    assert content_hash(source) != before
    samples.unlink()
    with pytest.raises(RecordingError, match=r"a\.eeg is not there"):
        content_hash(source)


def test_simulated_recordings_are_hashed_by_their_settings():
    first, same, other = (content_hash(Source(simulated={"seed": seed})) for seed in (1, 1, 2))
    assert first == same != other


def test_a_cohort_on_s3_is_found_hashed_and_copied_like_one_on_disk(tmp_path, s3_bucket):
    files = ["a/S1 [é].vhdr", "a/S1 [é].eeg", "S2.edf", "S9.edf", "._S2.edf", "derivatives/S2.edf"]
    store = ["out/zarr.json", "out/S2.edf"]
    folder = lay_out(tmp_path / "cohort", ["participant_id|hama", "S1|3", "S2|9", "S3|1"], files + store)
    (folder / files[1]).write_text("samples")
    remote, url = remote_file_system(s3_bucket), f"{s3_bucket}/cohort"
    for name in ("participants.tsv", *files, *store):
        remote.pipe_file(f"{url}/{name}", (folder / name).read_bytes())
    remote.pipe_file(f"{url}2/S3.edf", b"")

    there, here = find(url, SCORE), find(folder, SCORE)
    assert len(there.usable) == 2
    for view in (owners, targets, reasons):
        assert view(there) == view(here)

    source = there.usable[0].source
    with local_copy(source) as copy:
        assert Path(copy.path).with_suffix(".eeg").read_text() == "samples"
        assert content_hash(copy) == content_hash(here.usable[0].source)
    assert not Path(copy.path).exists()

    before = content_hash(source)
    remote.pipe_file(source.companions[0], b"sample5")
    assert content_hash(source) != before
    with pytest.raises(RecordingError, match="is not there"), local_copy(Source(f"{url}/gone.edf")):
        pass
    for absent in (f"{s3_bucket}/elsewhere", f"{s3_bucket}-absent"):
        with pytest.raises(InputError, match="does not exist"):
            find(absent)
