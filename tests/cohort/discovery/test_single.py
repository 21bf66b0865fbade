import pytest

from gadray.cohort.discovery.single import single_source
from gadray.io.reader import read_recording
from gadray.job.locations import remote_file_system
from tests.cohort.folders import find, lay_out
from tests.io.recording_files import edf, settings

FILE = "sub-01/ses-1/eeg/sub-01_ses-1_task-rest_eeg.edf"


@pytest.mark.parametrize(
    ("file", "table"),
    [
        (FILE, "sub-01/ses-1/eeg/sub-01_ses-1_task-rest_channels.tsv"),
        (FILE, "sub-01/ses-1/sub-01_ses-1_channels.tsv"),
        (FILE, "task-rest_channels.tsv"),
        ("sub-01/eeg/sub-01_eeg.edf", "sub-01/eeg/sub-01_channels.tsv"),
        ("flat/sub-01_task-rest_eeg.edf", "flat/sub-01_task-rest_channels.tsv"),
    ],
)
def test_a_recording_has_the_same_bad_channels_alone_as_in_its_cohort(tmp_path, monkeypatch, file, table):
    lay_out(tmp_path, ["participant_id", "sub-01"], [file, table])
    (tmp_path / table).write_text("name\tstatus\nC3\tbad\n")
    path = edf(tmp_path / file)
    assert single_source(str(path)) == find(tmp_path).usable[0].source
    monkeypatch.chdir(path.parent)
    for location in (str(path), path.name, f"../{path.parent.name}/{path.name}"):
        assert read_recording(single_source(location), settings()).marked_bad == ("C3",)


def test_no_table_applies_from_above_the_root_or_from_a_hidden_file(tmp_path):
    others = ["../task-rest_channels.tsv", "._task-rest_channels.tsv", "task-oddball_channels.tsv"]
    root = lay_out(tmp_path / "cohort", ["participant_id", "sub-01"], [FILE, *others])
    assert single_source(str(root / FILE)).companions == ()


def test_a_table_is_inherited_on_s3(s3_bucket):
    recording, table = f"{s3_bucket}/bids/{FILE}", f"{s3_bucket}/bids/task-rest_channels.tsv"
    for url in (recording, table):
        remote_file_system(url).pipe_file(url, b"x")
    assert single_source(recording).companions == (table,)
