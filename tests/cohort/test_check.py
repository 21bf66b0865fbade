import shutil
import subprocess
import sys

import edfio
import numpy as np
import pytest
from click.testing import CliRunner

from gadray.cli.main import main
from gadray.job.schema import DEFAULT_CHANNELS
from tests.cohort.folders import lay_out

TARGET = ("--set", "target={column: group, task: classification}")


def write_edf(path, seed, seconds=12, channels=DEFAULT_CHANNELS):
    noise = np.random.default_rng(seed).normal(0, 20, (len(channels), 100 * seconds))
    signals = [
        edfio.EdfSignal(row, 100, label=name, physical_dimension="uV", physical_range=(-200, 200))
        for name, row in zip(channels, noise, strict=True)
    ]
    edfio.Edf(signals, patient=edfio.Patient(name="Header_Name")).write(path)


@pytest.fixture
def cohort(tmp_path):
    rows = [f"S{n}|{'HC' if n <= 4 else 'GAD'}|{n * 3}|Table Name {n}" for n in range(1, 11)]
    folder = lay_out(tmp_path / "cohort", ["participant_id|group|hama|name", *rows])
    for number in range(1, 11):
        write_edf(folder / f"S{number}.edf", number)
    return folder


def check(*arguments):
    return CliRunner().invoke(main, ["check", *map(str, arguments)], catch_exceptions=False)


def test_without_a_job_it_counts_each_likely_target_and_shows_no_names(cohort):
    result = check(cohort)
    assert result.exit_code == 0
    assert "group: GAD (6), HC (4)\n  hama: 10 numbers from 3 to 30\n" in result.stdout
    assert "10 recordings of 10 subjects can be used (2.0 minutes)" in result.stdout
    assert "Name" not in result.output


def test_it_says_what_will_not_be_used_and_exits_2_when_that_is_too_much(cohort):
    (cohort / "S1.edf").unlink()
    write_edf(cohort / "S5.edf", 5, seconds=9)
    write_edf(cohort / "S99 \x1b[2J.edf", 99)
    result = check(cohort, *TARGET)
    assert result.exit_code == 0
    assert "S1:\n      no recording has this id" in result.stdout
    assert "S5.edf:\n      it is shorter than the window of 10 s" in result.stdout
    assert "S99 \\x1b[2J.edf:\n      no id in the table" in result.stdout
    assert "group: HC (3), GAD (5)" in result.stdout

    write_edf(cohort / "S6.edf", 6, channels=DEFAULT_CHANNELS[1:])
    result = check(cohort, *TARGET)
    assert result.exit_code == 2
    assert "Fp1" in result.stdout
    assert "3 of 10 recordings cannot be used" in result.stderr


def test_a_subject_needs_one_recording_as_long_as_the_longest_window(cohort):
    write_edf(cohort / "S1.edf", 1, seconds=5)
    write_edf(cohort / "S2_b.edf", 22, seconds=5)
    result = check(cohort, "--set", "windows.seconds=[4, 12]")
    assert "S1.edf:\n      it is shorter than the window of 12 s" in result.stdout
    assert "10 recordings of 9 subjects can be used" in result.stdout


def test_a_rate_too_low_for_the_band_shows_in_the_header(cohort):
    result = check(cohort, "--set", "preprocess.band=[4, 50]")
    assert result.exit_code == 2
    assert "its rate of 100 Hz" in result.stderr


def test_copies_are_used_once_or_not_at_all(cohort):
    shutil.copy(cohort / "S1.edf", cohort / "S2.edf")
    shutil.copy(cohort / "S3.edf", cohort / "S9.edf")
    nearly = bytearray((cohort / "S5.edf").read_bytes())
    nearly[5000] ^= 1
    (cohort / "S6.edf").write_bytes(nearly)
    result = check(cohort, *TARGET)
    assert "S2.edf:\n      it is a copy of S1.edf, which is used" in result.stdout
    assert "S3.edf:\n      it is a copy of S9.edf under another label" in result.stdout
    assert "group: HC (2), GAD (5)" in result.stdout


def test_it_checks_the_job_and_finds_the_cohort_there(cohort, tmp_path):
    job = tmp_path / "job.yaml"
    job.write_text("data: {path: cohort}\ntarget: {column: hama, task: regression}\nmodels: [linear]\n")
    assert check("--job", job).exit_code == 0
    for change, message in [
        ("evaluation.folds=11", "only 10 subjects"),
        ("target.column=hamma", "Did you mean 'hama'"),
        ("models=[lineer]", "Did you mean 'linear'"),
    ]:
        result = check(cohort, "--job", job, "--set", change)
        assert (result.exit_code, message in result.stderr) == (2, True)


def test_common_channels_do_not_hide_why_nothing_can_be_used(cohort):
    for path in cohort.glob("*.edf"):
        path.write_bytes(b"")
    result = check(cohort, "--set", "data.channels=common")
    assert (result.exit_code, "the file is empty" in result.stderr) == (2, True)


def test_a_target_per_recording_is_counted_by_recording_and_needs_subjects_in_each_class(cohort):
    rows = [f"S{n}|{visit}|{n}" for n in range(1, 11) for visit in ("pre", "post")]
    lay_out(cohort, ["participant_id|visit|hama", *rows])
    for number in range(1, 11):
        (cohort / f"S{number}.edf").rename(cohort / f"S{number}_pre.edf")
    target = ("--set", "target={column: visit, task: classification, per: recording}")
    for number, status in ((1, 2), (2, 0)):
        write_edf(cohort / f"S{number}_post.edf", 100 + number)
        result = check(cohort, *target)
        assert result.exit_code == status
        assert f"visit: post ({number}), pre (10), counted by recording" in result.stdout


def test_two_spans_of_one_file_are_not_copies(cohort):
    write_edf(cohort / "S1.edf", 1, seconds=24)
    lay_out(cohort, ["participant_id|start_s|stop_s", "S1|0|12", "S1|12|24"])
    assert "2 recordings of 1 subject can be used (0.4 minutes)" in check(cohort).stdout


def test_it_checks_an_external_cohort_too(cohort, tmp_path):
    other = lay_out(tmp_path / "other", ["participant_id|group", "X1|HC", "X2|GAD"])
    write_edf(other / "X1.edf", 21)
    write_edf(other / "X2.edf", 22)
    job = (*TARGET, "--set", "models=linear", "--set", f"evaluation.external.clinic.path={other}")
    assert "external cohorts can be used: clinic" in check(cohort, *job).stdout
    shutil.copy(cohort / "S1.edf", other / "X1.edf")
    result = check(cohort, *job)
    assert (result.exit_code, "share signal" in result.stderr) == (2, True)


def test_it_needs_a_folder_or_a_job():
    assert check().exit_code == 2


def test_it_leaves_the_cohort_alone_and_loads_no_ray(cohort):
    before = {path: path.read_bytes() for path in cohort.iterdir()}
    script = (
        "import sys; from gadray.cli.main import main;"
        "main(sys.argv[1:], standalone_mode=False); sys.exit('ray' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, "check", cohort, *TARGET], check=True, cwd=cohort)
    assert {path: path.read_bytes() for path in cohort.iterdir()} == before


@pytest.mark.realdata
def test_both_duplicates_of_the_mumtaz_cohort_are_flagged(real_data):
    result = check(real_data / "mumtaz-mdd")
    assert result.exit_code == 0
    assert "copy of H S27 EC.edf" in result.stdout
    assert "copy of MDD S33 EC.edf" in result.stdout
    assert "group: healthy (25), MDD (29)" in result.stdout
