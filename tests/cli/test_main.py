import os
import subprocess
import sys
from pathlib import Path

import pytest

import gadray
from gadray.cli.main import main
from tests.conftest import ROOT
from tests.jobs import files_in, gadray_command, write_job

JOBS = sorted(path.stem for path in (ROOT / "jobs").glob("*.yaml"))


def loaded_after(code):
    listing = "import sys; print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", f"{code}\n{listing}"], capture_output=True, text=True, check=True)
    return set(done.stderr.split())


def test_help_loads_no_heavy_library_and_queries_neither_ray_nor_torch():
    assert not {"numpy", "pydantic"} & loaded_after(
        "from gadray.cli.main import main; main(['-h'], standalone_mode=False)"
    )
    assert not {"ray", "torch"} & loaded_after("import gadray; [getattr(gadray, name) for name in gadray.__all__]")


@pytest.mark.parametrize("command", main.list_commands(None))
def test_every_command_shows_an_example(command):
    assert f"gadray {command}" in gadray_command(command, "--help").stdout.partition("Example")[2]


def test_a_name_in_any_script_prints_in_any_locale(tmp_path):
    command = [sys.executable, "-m", "gadray", "submit", write_job(tmp_path, store="焦虑.zarr"), "--dry-run"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "latin-1"}, capture_output=True, check=True)
    assert "焦虑.zarr" in done.stdout.decode()


def test_version():
    assert gadray.__version__ in gadray_command("--version").stdout


def test_the_shell_completes_templates():
    variables = {"_GADRAY_COMPLETE": "bash_complete", "COMP_WORDS": "gadray init win", "COMP_CWORD": "2"}
    done = subprocess.run([Path(sys.executable).with_name("gadray")], env=os.environ | variables, capture_output=True)
    assert done.stdout.split() == [b"plain,window_sweep"]


def test_init_lists_writes_and_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {*JOBS, "slurm"} <= {line.split()[0] for line in gadray_command("init").stdout.splitlines()}
    assert gadray_command("init", "diagnosis").exit_code == 0
    assert Path("diagnosis.yaml").read_text() == (ROOT / "jobs/diagnosis.yaml").read_text()
    Path("diagnosis.yaml").write_text("mine")
    assert gadray_command("init", "diagnosis").exit_code == 2
    assert Path("diagnosis.yaml").read_text() == "mine"


@pytest.mark.parametrize("job", JOBS)
def test_every_shipped_job_has_a_plan_and_a_dry_run_writes_nothing(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = gadray_command("submit", ROOT / f"jobs/{job}.yaml", "--dry-run")
    assert outcome.exit_code == 0
    assert all(word in outcome.stdout for word in ("simulated recordings", "fits", "disk"))
    assert not files_in(tmp_path)


def test_the_plan_counts_the_fits_and_points_to_quick():
    plan = gadray_command("submit", ROOT / "jobs/severity_regression.yaml", "--dry-run").stdout
    tuned, baseline = (6 * 10 + 3) * 2 * 15, 10 * 2 * 15
    assert f"{tuned * (30 * 3 + 1) + baseline * 4:,} in {tuned + baseline:,} searches" in plan
    assert "--quick" in plan


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_every_shipped_job_runs_quick(job, tmp_path, ray_cluster):
    store = gadray.submit(ROOT / f"jobs/{job}.yaml", store=tmp_path / "store.zarr", quick=True)
    results = store.results()
    assert set(results["model"]) == {"auto", "baseline", *(entry.label for entry in store.info().job.models)}
    assert results["quick"].all()
