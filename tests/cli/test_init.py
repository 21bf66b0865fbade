"""`gadray init --data` writes a job that fits the cohort, and that runs as it is."""

import numpy as np
import pandas as pd
import pytest

from gadray.cohort import inspection
from gadray.cohort.inspection import inspect_cohort
from gadray.job.loading import load_job
from tests.cohort.folders import lay_out
from tests.cohort.test_check import write_edf
from tests.cohort.test_studies import HEADBAND, eeg
from tests.cohort.test_studies import write_edf as write_annotated
from tests.jobs import gadray_command

FOUR = ["F3", "F4", "O1", "O2"]
IDS = [f"S{number}" for number in range(1, 11)]
GROUPS = ["HC", "GAD"] * 5


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cohort").mkdir()
    return tmp_path / "cohort"


def write_cohort(folder, names=("{}.edf",), table="participants.tsv", **columns):
    for number, (subject, name) in enumerate((subject, name) for subject in IDS for name in names):
        write_edf(folder / name.format(subject), number, channels=FOUR)
    columns = columns or {"participant_id": IDS, "group": GROUPS}
    pd.DataFrame(columns).to_csv(folder / table, sep="\t", index=False)


def init(folder, target="group", *overrides):
    """Return the job that is written and its text, once `gadray check` has passed it."""
    sets = [word for override in overrides for word in ("--set", override)]
    result = gadray_command("init", "--data", folder.name, "--target", target, *sets)
    assert result.exit_code == 0, result.stderr
    path = folder.parent / result.stdout.strip()
    assert gadray_command("check", "--job", path).exit_code == 0
    return load_job(path), " ".join(path.read_text(encoding="utf-8").replace("#", " ").split())


def test_a_diagnosis_gets_its_recipe_with_the_shared_electrodes_and_the_usual_confounds(folder):
    names = [f"Jane Doe {number}" for number in range(10)]
    write_cohort(folder, participant_id=IDS, Group=GROUPS, age=range(30, 40), hama=range(10), name=names)
    write_edf(folder / "S1.edf", 99, channels=[*FOUR, "Cz"])
    (folder / "S10.edf").unlink()
    job, text = init(folder)
    assert (job.name, job.target.task, job.target.per) == ("diagnosis", "classification", "subject")
    assert (job.data.path, job.data.simulate, job.data.channels) == (str(folder), None, FOUR)
    assert job.evaluation.covariates == ["age"]
    for finding in ("9 recordings of 9 subjects", "HC (5), GAD (4)", "Not used: S10", "Only some have Cz", "has hama"):
        assert finding in text
    assert "Jane" not in text

    gadray_command("init", "severity")
    for name in ("diagnosis.yaml", "severity.yaml"):
        before = (folder.parent / name).read_bytes()
        again = gadray_command("init", "--data", folder, "--target", "group" if name[0] == "d" else "hama")
        assert (again.exit_code, (folder.parent / name).read_bytes()) == (2, before)


def test_a_severity_has_the_diagnosis_as_a_covariate_and_no_code_as_a_score(folder):
    write_cohort(folder, participant_id=IDS, group=GROUPS, hama=[999, *range(10, 19)], sex=[1, 2, 2] * 3 + [-9])
    job, _ = init(folder, "hama")
    assert (job.name, job.target.task) == ("severity", "regression")
    assert (job.evaluation.covariates, job.data.missing) == (["group", "sex"], [999, -9])


def test_a_target_that_changes_is_per_recording_unless_one_visit_is_chosen(folder):
    visits = {"participant_id": IDS * 2, "session_id": ["pre"] * 10 + ["post"] * 10, "hama": range(20)}
    write_cohort(folder, [f"sub-{{}}_ses-{visit}_task-rest_eeg.edf" for visit in ("pre", "post")], **visits)
    assert init(folder, "hama")[0].per_recording
    (folder.parent / "severity.yaml").unlink()
    assert not init(folder, "hama", "data.session=pre")[0].per_recording


def test_sessions_without_the_target_are_left_out(folder):
    visits = {"participant_id": IDS * 2, "sessID": [1] * 10 + [2] * 10, "hama": [*range(10), *["n/a"] * 10]}
    write_cohort(folder, [f"sub-{{}}_ses-{visit}_task-rest_eeg.edf" for visit in (1, 2)], **visits)
    assert init(folder, "hama")[0].data.session == ["1"]


def test_of_bids_tasks_and_acquisitions_it_takes_rest_with_eyes_closed_and_lists_the_others(folder):
    kinds = ("oddball", "rest_acq-open", "rest_acq-closed")
    write_cohort(folder, [f"sub-{{}}_task-{kind}_eeg.edf" for kind in kinds])
    job, text = init(folder)
    assert (job.data.task, job.data.acq) == ("rest", ["closed"])
    assert "tasks rest, oddball" in text
    assert "acquisitions closed, open" in text


def test_of_blocks_it_takes_eyes_closed_and_lists_the_others(folder):
    write_cohort(folder)
    for number, subject in enumerate(IDS):
        marks = [(0, 6, "Eyes open"), (6, 12, "Eyes closed")]
        write_annotated(folder / f"{subject}.edf", eeg(4, 18, number), FOUR, marks)
    job, text = init(folder)
    assert job.data.blocks == ["Eyes closed"]
    assert "Eyes open: 1.0 minutes in 10 recordings" in text


def test_it_finds_another_table_and_its_id_column(folder):
    write_cohort(folder, table="clinical data.csv", row=range(10), **{"Patient code": IDS}, group=GROUPS)
    job, _ = init(folder)
    assert (job.data.table, job.data.id_column) == ("clinical data.csv", "Patient code")


def test_text_exports_need_only_their_rate_and_a_low_one_narrows_the_bands(folder):
    lay_out(folder, ["participant_id|group", *map("|".join, zip(IDS, GROUPS, strict=True))])
    for number, subject in enumerate(IDS):
        pd.DataFrame(eeg(4, 12, number, 64).T, columns=HEADBAND).to_csv(folder / f"{subject}.csv.gz", index=False)
    refused = gadray_command("init", "--data", folder, "--target", "group")
    assert (refused.exit_code, "rate" in refused.stderr, "--set" in refused.stderr) == (2, True, True)
    job, _ = init(folder, "group", "data.matrix.rate=64", "evaluation.repeats=1")
    assert (sorted(job.data.channels), job.evaluation.repeats) == (sorted(HEADBAND), 1)
    assert job.preprocess.band[1] == max(high for _, high in job.bands.values()) == 28


def test_three_electrodes_keep_their_reference(folder):
    write_cohort(folder)
    assert init(folder, "group", "data.channels=[F3, F4, O1]")[0].preprocess.reference == "keep"


def test_one_odd_file_does_not_cost_the_others_their_electrodes(folder):
    write_cohort(folder)
    write_edf(folder / "S1.edf", 99, channels=FOUR[:2])
    job, text = init(folder)
    assert (job.data.channels, "S1.edf would be kept" in text) == (FOUR, True)


def write_files(folder, names):
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        write_edf(folder / name, number, seconds=4, channels=FOUR)


@pytest.mark.parametrize(("target", "column"), [("diagnosis", "diagnosis"), ("anxiety", "group")])
def test_one_folder_for_each_class_needs_no_table(folder, target, column):
    write_files(folder, [f"{group}/{number}.edf" for group in ("HC", "GAD") for number in range(5)])
    assert 'data.pattern: "{group}/{subject}.edf"' in gadray_command("check", folder).stderr
    job, text = init(folder, target)
    assert (job.data.pattern, job.target.column) == (f"{{{column}}}/{{subject}}.edf", column)
    assert "10 recordings of 10 subjects" in text


def test_conditions_come_from_the_names_and_rest_is_not_the_positive_class(folder):
    write_files(folder, [f"{subject}_{condition}.edf" for subject in IDS for condition in ("rest", "arithmetic")])
    pd.DataFrame({"Subject": IDS, "Age": range(20, 30), "Score": range(10)}).to_csv(folder / "info.csv", index=False)
    job, _ = init(folder, "condition")
    assert (job.data.pattern, job.data.table, job.data.id_column) == (
        "{subject}_{condition}.edf",
        "info.csv",
        "Subject",
    )
    assert (job.per_recording, job.evaluation.covariates) == (True, ["Age"])
    assert inspect_cohort(job).cohort.classes == ("rest", "arithmetic")
    job, text = init(folder, "score")
    assert (job.data.where, "would otherwise be pooled" in text) == ({"condition": ["rest"]}, True)


def test_it_keeps_families_together_and_reads_ages_with_a_unit(folder):
    ages, families = [f"0{age}Y" for age in range(30, 40)], [f"F{number // 2}" for number in range(10)]
    write_cohort(folder, participant_id=IDS, group=GROUPS, age=ages, family_id=families)
    job, _ = init(folder)
    assert (job.evaluation.keep_together, job.evaluation.covariates) == ("family_id", ["age"])


def test_matrices_take_their_channels_from_a_ced_file_and_each_header_is_read_once(folder, monkeypatch):
    for number, (subject, group) in enumerate(zip(IDS, GROUPS, strict=True)):
        (folder / group).mkdir(exist_ok=True)
        np.save(folder / group / f"{subject}.npy", eeg(4, 4, number, 128))
    (folder / "cap.ced").write_text("Number\tlabels\n" + "".join(f"1\t{name}\n" for name in reversed(FOUR)))
    read, load_header = [], inspection.load_header
    monkeypatch.setattr(inspection, "load_header", lambda *given: read.append(given[0].path) or load_header(*given))
    job, _ = init(folder, "group", "data.matrix={rate: 128}")
    assert (job.data.matrix.channels, job.data.matrix.layout) == (FOUR[::-1], "channels_by_samples")
    assert len(read) == 2 * len(IDS)  # By init, and by check.


def test_names_stay_text_in_the_job_file(folder):
    odd = folder.rename(folder.parent / "a: #1 'é'")
    write_cohort(odd, participant_id=IDS, **{"1e3": ["no", "x: y"] * 5})
    (odd / "z\nseed: 7\u2028quick: true.edf").touch()
    job, _ = init(odd, "1e3")
    assert (job.data.path, job.target.column, job.seed, job.quick) == (str(odd), "1e3", 0, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--data", "cohort", "--target", "grup"], "Did you mean 'group'"),
        (["--data", "cohort", "--target", "participant_id"], "at least 2 usable subjects"),
        (["--data", "cohort", "--target", "group", "--set", "models=lineer"], "Did you mean 'linear'"),
        (["--data", "nowhere", "--target", "group"], "does not exist"),
        (["--data", "cohort"], "--target"),
        (["diagnosis", "--data", "cohort", "--target", "group"], "either a template"),
    ],
)
def test_a_job_that_could_not_run_is_not_written(folder, arguments, message):
    write_cohort(folder)
    result = gadray_command("init", *arguments)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert not list(folder.parent.glob("*.yaml"))


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("cohort", "target", "name", "channels", "covariates"),
    [
        ("mumtaz-mdd", "group", "diagnosis", 19, []),
        ("dasps", "hama", "severity", 14, []),
        ("miltiadous-dementia", "group", "diagnosis", 19, ["age", "sex"]),
        ("miltiadous-dementia", "mmse", "severity", 19, ["group", "age", "sex"]),
    ],
)
def test_the_real_cohorts_get_a_job_that_is_accepted_unedited(
    folder, real_data, cohort, target, name, channels, covariates
):
    assert gadray_command("init", "--data", real_data / cohort, "--target", target).stdout == f"{name}.yaml\n"
    job = load_job(f"{name}.yaml")
    assert (len(job.data.channels), job.evaluation.covariates) == (channels, covariates)
    assert gadray_command("submit", f"{name}.yaml", "--dry-run").exit_code == 0
