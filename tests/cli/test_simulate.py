import numpy as np
import pytest
from click.testing import CliRunner

from gadray.cli.main import main
from gadray.cohort.discovery.joining import find_cohort
from gadray.cohort.loading import load_recording
from gadray.cohort.simulator.folder import write_cohort
from gadray.job.schema import DEFAULT_CHANNELS, Job, Simulate


def simulate(folder, *options):
    return CliRunner().invoke(main, ["simulate", str(folder), "--seconds", "5", *options])


def test_the_folder_is_the_cohort_of_the_same_job_in_memory(tmp_path):
    folder = tmp_path / "new" / "cohort"
    options = ["--groups", "HC=1, DD=2", "--effect", "2", "--seed", "3", "--channels", "Cz,T3,Fp1"]
    assert simulate(folder, *options).exit_code == 0
    spec = {"groups": {"HC": 1, "DD": 2}, "seconds": 5, "effect": 2, "seed": 3}
    jobs = [
        Job(data={**source, "channels": ["Fp1", "T7"]}, target={"column": "hama", "task": "regression"})
        for source in ({"path": str(folder)}, {"simulate": spec})
    ]
    on_disk, in_memory = map(find_cohort, jobs)
    assert on_disk.simulated
    assert len(on_disk.usable) == 3
    for file, made in zip(on_disk.usable, in_memory.usable, strict=True):
        assert (file.subject, file.target) == (made.subject, made.target)
        read, expected = load_recording(file.source, jobs[0].data), load_recording(made.source, jobs[1].data)
        assert read.rate_hz == expected.rate_hz == 250
        np.testing.assert_allclose(read.signal_uv, expected.signal_uv, atol=0.01)


def test_visits_lengths_and_confounds_are_the_same_on_disk_as_in_memory(tmp_path):
    spec = {"visits": 2, "change": 0.9, "age_gap": 20, "age_effect": 2, "site_effect": 1, "site_confound": 1}
    options = [f"--{key.replace('_', '-')}={value}" for key, value in spec.items()]
    assert simulate(tmp_path, "--groups", "HC=1,GAD=1", "--seconds", "HC=2,GAD=3", *options).exit_code == 0
    spec |= {"groups": {"HC": 1, "GAD": 1}, "seconds": {"HC": 2, "GAD": 3}}
    target = {"column": "hama", "task": "regression", "per": "recording"}
    jobs = [Job(data=data, target=target) for data in ({"path": str(tmp_path)}, {"simulate": spec})]
    on_disk, in_memory = (find_cohort(job).usable for job in jobs)
    assert len(on_disk) == 4
    for file, made in zip(on_disk, in_memory, strict=True):
        assert (file.subject, file.target) == (made.subject, made.target)
        read, expected = load_recording(file.source, jobs[0].data), load_recording(made.source, jobs[1].data)
        np.testing.assert_allclose(read.signal_uv, expected.signal_uv, atol=0.01)


@pytest.mark.parametrize("target", [".", "notes.txt", "notes.txt/cohort"])
def test_nothing_is_written_over_or_beside_other_files(tmp_path, target):
    (tmp_path / "notes.txt").write_text("mine")
    result = simulate(tmp_path / target)
    assert result.exit_code == 2
    assert "Choose" in result.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"notes.txt": "mine"}


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--groups", "HC=2,MDD=2", "no group 'MDD'"),
        ("--groups", "HC", "with its size"),
        ("--groups", "HC=1,HC=2", "each group once"),
        ("--groups", "HC=0", "groups"),
        ("--seconds", "0", "seconds"),
        ("--effect", "nan", "effect"),
        ("--seed", "-1", "seed"),
        ("--channels", "Cz,Nose", "Nose"),
        ("--channels", "T3,T7", "each once"),
        ("--channels", "Cz", "two or more"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, option, value, message):
    result = simulate(tmp_path / "cohort", option, value)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_an_interrupted_cohort_leaves_no_files(tmp_path):
    def interrupt(path):
        assert path.exists()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_cohort(tmp_path, Simulate(seconds=5), 0, DEFAULT_CHANNELS, interrupt)
    assert not list(tmp_path.iterdir())
