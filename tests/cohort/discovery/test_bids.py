import mne
import numpy as np
import pytest
from mne_bids import BIDSPath, get_bids_path_from_fname, write_raw_bids

from gadray.errors import InputError
from gadray.io.reader import read_recording
from gadray.job.schema import Data
from tests.cohort.folders import find, lay_out, noted, owners, reasons


def file(subject, session="01", task="rest", run="01", suffix="eeg.edf"):
    return f"sub-{subject}/ses-{session}/eeg/sub-{subject}_ses-{session}_task-{task}_run-{run}_{suffix}"


FILES = [file("A1"), file("A1", run="02"), file("A1", "02"), file("A1", task="oddball"), file("02")]
TABLE = ["participant_id", "SUB-a1", "2"]


@pytest.mark.parametrize(
    ("choice", "chosen"),
    [
        ({"task": "rest"}, [0, 1, 2, 4]),
        ({"task": "task-Rest", "session": 1}, [0, 1, 4]),
        ({"task": "rest", "session": ["ses-01", "02"], "run": 1}, [0, 2, 4]),
    ],
)
def test_task_session_and_run_choose_the_recordings(tmp_path, choice, chosen):
    cohort = find(lay_out(tmp_path, TABLE, [*FILES, f"derivatives/clean/{FILES[0]}"]), **choice)
    assert owners(cohort) == {FILES[index]: "2" if index == 4 else "SUB-a1" for index in chosen}
    assert not reasons(cohort)
    assert noted(cohort, "data.session")


def test_a_subject_without_the_chosen_task_is_reported(tmp_path):
    cohort = find(lay_out(tmp_path, TABLE, FILES), task="oddball")
    assert list(reasons(cohort)) == ["2"]


@pytest.mark.parametrize("flat", [False, True])
def test_tasks_are_never_mixed_or_guessed(tmp_path, flat):
    lay_out(tmp_path, TABLE, [name.rpartition("/")[2] if flat else name for name in FILES])
    with pytest.raises(InputError, match=r"several BIDS tasks \(oddball, rest\)"):
        find(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'rest'"):
        find(tmp_path, task="resting")
    assert len(find(tmp_path, task="rest").usable) == 4


def test_a_file_column_and_a_choice_both_apply(tmp_path):
    rows = ["participant_id|file", f"A1|{FILES[0]}", f"A1|{FILES[3]}", f"B|{FILES[4]}"]
    cohort = find(lay_out(tmp_path, rows, FILES), task="oddball")
    assert owners(cohort) == {FILES[3]: "A1"}
    assert list(reasons(cohort)) == ["B"]


def test_misplaced_files_are_given_to_no_one(tmp_path):
    misplaced = file("02").replace("sub-02/", "sub-A1/")
    cohort = find(lay_out(tmp_path, TABLE, [FILES[0], misplaced, "spare/sub-02.edf"]))
    assert list(owners(cohort)) == [FILES[0]]
    assert "different subjects" in reasons(cohort)[misplaced]
    assert "outside the BIDS layout" in reasons(cohort)["spare/sub-02.edf"]


@pytest.mark.skipif(not mne.utils.check_version("mne_bids", "0.20"), reason="the peer misses a table at the root")
def test_each_recording_has_the_channel_table_that_mne_bids_finds(tmp_path):
    tables = [
        file("A1", suffix="channels.tsv"),
        file("A1", task="oddball", suffix="channels.tsv"),
        "sub-A1/ses-02/sub-A1_ses-02_channels.tsv",
        "task-rest_channels.tsv",
    ]
    lay_out(tmp_path, TABLE, [FILES[0], FILES[2], FILES[4], *tables])
    found = {entry.source.path: entry.source.companions for entry in find(tmp_path).usable}
    assert len(set(found.values())) == 3
    for path, companions in found.items():
        assert companions == (str(get_bids_path_from_fname(path).find_matching_sidecar("channels", ".tsv")),)


def test_another_runs_channel_table_does_not_apply(tmp_path):
    lay_out(tmp_path, TABLE, [FILES[1], file("A1", suffix="channels.tsv")])
    assert find(tmp_path).usable[0].source.companions == ()


def test_a_folder_written_by_mne_bids_is_read_with_its_bad_channels(tmp_path):
    channels = ["Fp1", "Fp2", "O1"]
    volts = np.random.default_rng(0).normal(0, 20e-6, (3, 500))
    raw = mne.io.RawArray(volts, mne.create_info(channels, 100, "eeg"), verbose="error")
    raw.info["bads"] = ["Fp2"]
    path = BIDSPath(subject="01", task="rest", root=tmp_path)
    write_raw_bids(raw, path, format="BrainVision", allow_preload=True, verbose="error")

    (entry,) = find(tmp_path).entries
    recording = read_recording(entry.source, Data(path=str(tmp_path), channels=channels))
    assert (entry.subject, recording.marked_bad) == ("sub-01", ("Fp2",))
    np.testing.assert_allclose(recording.signal_uv, volts * 1e6, atol=1e-3)
