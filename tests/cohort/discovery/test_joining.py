import os
import shutil
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.cohort.discovery.folder import Folder
from gadray.cohort.discovery.joining import find_cohort, join
from gadray.cohort.simulator.subjects import simulated_table
from gadray.cohort.tables.table import Row, Table
from gadray.errors import InputError
from gadray.job.schema import Job
from tests.cohort.folders import CLASSES, SCORE, find, lay_out, noted, owners, reasons, targets


def test_rows_without_files_and_files_without_rows_are_both_reported(tmp_path):
    lay_out(tmp_path, ["participant_id", "S10", "S2", "S1"], ["S10.EDF", "deep/er/S2 rest.Bdf", "S3.edf"])
    entries = find(tmp_path).entries
    assert [(entry.recording, entry.subject, entry.reason is None, entry.expected) for entry in entries] == [
        ("S3.edf", "", False, False),
        ("S1", "S1", False, True),
        ("deep/er/S2 rest.Bdf", "S2", True, True),
        ("S10.EDF", "S10", True, True),
    ]
    assert entries[2].source.path == str(tmp_path / "deep/er/S2 rest.Bdf")


def test_litter_stores_and_copies_are_not_recordings(tmp_path):
    litter = [
        "._S1.edf", ".DS_Store", "__MACOSX/S1.edf", ".git/S1.edf", "gadray.zarr/S1/c", "results/zarr.json",
        "results/S1/0", "derivatives/S1.edf", "sourcedata/S1.edf", "~$participants.xlsx", "README.txt",
    ]  # fmt: skip
    lay_out(tmp_path, ["participant_id", "S1"], ["S1.txt", *litter])
    cohort = find(tmp_path, matrix={"rate": 128, "channels": ["O1", "O2"]})
    assert [entry.recording for entry in cohort.entries] == ["S1.txt"]
    assert noted(cohort, "derivatives, sourcedata")


def test_the_parts_of_a_recording_are_one_recording(tmp_path):
    lay_out(tmp_path, ["participant_id", "S1"], ["S1.vhdr", "S1.eeg", "S1.vmrk"])
    (entry,) = find(tmp_path).entries
    assert entry.source.companions == (str(tmp_path / "S1.eeg"), str(tmp_path / "S1.vmrk"))


def test_several_recordings_are_one_subject_and_are_noted(tmp_path):
    cohort = find(lay_out(tmp_path, ["participant_id|hama", "S1|4", "s1|4.0"], ["S1_EC.edf", "S1_EO.edf"]), SCORE)
    assert owners(cohort) == {"S1_EC.edf": "S1", "S1_EO.edf": "S1"}
    assert noted(cohort, "S1_EC.edf, S1_EO.edf")


def test_ids_that_differ_in_zeros_stay_apart_and_are_noted(tmp_path):
    cohort = find(lay_out(tmp_path, ["participant_id", "01", "1"], ["1.edf", "01.edf"]))
    assert owners(cohort) == {"01.edf": "01", "1.edf": "1"}
    assert noted(cohort, "different people: 01 and 1")


def test_ids_saved_as_floats_or_under_another_heading_match(tmp_path):
    lay_out(tmp_path, ["Code|x", "1.0|a", "12.0|b", "|c"], ["001.edf", "012.edf"])
    cohort = find(tmp_path, id_column="code")
    assert owners(cohort) == {"001.edf": "1", "012.edf": "12"}
    assert noted(cohort, "1 row without an id (4)")


def test_an_id_is_never_a_path(tmp_path):
    (tmp_path / "x.edf").touch()
    folder = lay_out(tmp_path / "cohort", ["participant_id", "../x", "S1"], ["S1.edf"])
    assert [(entry.subject, entry.source) for entry in find(folder).entries if entry.reason] == [("../x", None)]
    lay_out(folder, ["participant_id|file", "../x|S1.edf"])
    assert owners(find(folder)) == {"S1.edf": "../x"}


@pytest.mark.parametrize(
    "cell",
    [
        "GAD/Zoe\u0308  1.edf", "GAD/Zoë 1.edf", "GAD\\Zoë 1.edf", "./gad/ZOË 1.EDF", "GAD/Zoë 1",
        "Zoë 1.edf", "GAD", "D:\\study\\GAD\\Zoë 1.edf", "/home/else/GAD/Zoë 1.edf",
    ],
)  # fmt: skip
def test_the_file_column_as_people_write_it(tmp_path, cell):
    lay_out(tmp_path, ["participant_id|File", f"A|{cell}"], ["GAD/Zoe\u0308  1.edf", "HC/A.edf"])
    (entry,) = find(tmp_path).usable
    assert entry.recording == "GAD/Zoë  1.edf"
    assert entry.source.path == str(tmp_path / "GAD/Zoe\u0308  1.edf")


def test_the_file_column_takes_no_near_miss(tmp_path):
    rows = ["participant_id|file", "A|1.edf", "B|DD/2.edf", "C|", "C|gone.edf", "D|derivatives/d.edf"]
    cohort = find(lay_out(tmp_path, rows, ["GAD/1.edf", "HC/1.edf", "HC/2.edf", "C.edf", "derivatives/d.edf"]))
    assert owners(cohort) == {"derivatives/d.edf": "D"}
    assert "may be GAD/1.edf, HC/1.edf" in reasons(cohort)["A"]
    assert "'DD/2.edf' is not in the folder" in reasons(cohort)["B"]
    assert {"C", "C (2)", "C.edf", "HC/2.edf"} < set(reasons(cohort))


@pytest.mark.parametrize("other", ["a.edf", ".\\A.EDF", "../cohort/a.edf"])
def test_one_file_cannot_belong_to_two_subjects(tmp_path, other):
    folder = lay_out(tmp_path / "cohort", ["participant_id|file", "S1|a.edf", f"S2|{other}"], ["a.edf"])
    with pytest.raises(InputError, match=r"row 3: gives a\.edf to S2, but row 2 gives it to S1"):
        find(folder)


def test_links_are_followed_and_a_broken_one_is_explained(tmp_path):
    folder = lay_out(tmp_path / "cohort", ["participant_id", "S1", "S2"], ["../elsewhere/S1.edf"])
    (folder / "site").symlink_to(tmp_path / "elsewhere")
    (folder / "up").symlink_to(tmp_path)
    (folder / "S2.edf").symlink_to(tmp_path / "annex")
    os.mkfifo(folder / "S1.edf")
    cohort = find(folder)
    assert owners(cohort) == {"site/S1.edf": "S1"}
    assert "datalad get" in reasons(cohort)["S2.edf"]


def test_a_name_that_is_not_text_is_skipped_under_a_printable_name():
    table = Table("table", ("participant_id",), (Row(2, ("S1",)),))
    cohort = join(Folder("/cohort", ("S1_\udcb1.edf",)), table, Job(data={"path": "/cohort"}))
    assert "not UTF-8" in reasons(cohort)["S1_\\xb1.edf"]


def test_a_moved_cohort_has_the_same_recordings(tmp_path):
    here = lay_out(tmp_path / "here", ["participant_id", "S1"], ["a/S1.edf"])
    assert owners(find(shutil.copytree(here, tmp_path / "there [2]"))) == owners(find(here))


def test_a_wrong_folder_is_explained(tmp_path):
    lay_out(tmp_path, ["participant_id", "S1"], ["S1.mat"])
    for folder, data, message in [
        (tmp_path / "nowhere", {}, "does not exist"),
        (tmp_path / "S1.mat", {}, "is a file"),
        (tmp_path, {}, r"no recording.*data\.matrix"),
        (tmp_path, {"task": "rest"}, "BIDS"),
        ("https://localhost/cohort", {}, "only paths and s3://"),
    ]:
        with pytest.raises(InputError, match=message):
            find(folder, **data)


def test_a_simulated_cohort_follows_its_table_and_the_job():
    data = {"simulate": {"groups": {"HC": 3, "GAD": 3, "DD": 3}}, "where": {"group": ["GAD", "DD"]}}
    job = Job(seed=4, data=data, target=SCORE)
    cohort = find_cohort(job)
    table = simulated_table(job.data.simulate, 4).query("group != 'HC'")
    assert cohort.simulated
    assert targets(cohort) == dict(zip(table.participant_id, table.hama, strict=True))
    data["simulate"]["seed"] = 4
    assert find_cohort(Job(seed=9, data=data, target=SCORE)) == cohort


def test_files_written_by_the_simulator_stay_marked_as_simulated(tmp_path):
    assert find(lay_out(tmp_path, ["participant_id|simulated", "S1|yes"], ["S1.edf"])).simulated
    assert not find(lay_out(tmp_path, ["participant_id|simulated", "S1|no"])).simulated


def test_finding_a_plain_cohort_loads_no_heavy_library(tmp_path):
    lay_out(tmp_path, ["participant_id", "S1"], ["S1.edf"])
    script = (
        "import sys; from gadray.cohort.discovery.joining import find_cohort; from gadray.job.schema import Job;"
        "find_cohort(Job(data={'path': sys.argv[1]}));"
        "print(*{'mne', 'pandas', 'scipy', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).strip() == ""


NAMES = st.text(st.sampled_from("aS01-_ ./\\*(é\u0301张²\u0660") | st.characters(codec="utf-8"), max_size=6)


@given(st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=5), st.lists(NAMES, min_size=1), st.booleans())
def test_any_ids_and_names_give_distinct_entries_or_a_message(tmp_path_factory, rows, names, file_column):
    files = sorted({name.replace("/", "_").lstrip(".") + "_1.edf" for name in (*names, rows[0][0])})
    header = ("participant_id", "file" if file_column else "remark")
    table = Table("table", header, tuple(Row(number, cells) for number, cells in enumerate(rows, 2)))
    root = str(tmp_path_factory.getbasetemp() / "absent")
    try:
        cohort = join(Folder(root, tuple(files)), table, Job(data={"path": root}))
    except InputError as error:
        assert str(error).startswith("table")
    else:
        assert len({entry.recording for entry in cohort.entries}) == len(cohort.entries) > 0


@pytest.mark.realdata
def test_the_real_cohorts_are_found_whole(real_data):
    mumtaz = find(real_data / "mumtaz-mdd", CLASSES)
    assert (len(mumtaz.usable), mumtaz.classes) == (56, ("healthy", "MDD"))
    assert all(entry.recording.startswith("MDD") == (entry.target == "MDD") for entry in mumtaz.entries)
    assert owners(find(real_data / "dasps", SCORE)) == {f"S{n:02}.edf": f"S{n:02}" for n in range(1, 24)}
