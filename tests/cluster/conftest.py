import fcntl
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.cluster.sandbox import finish, kill, open_sandbox, wait_until
from tests.cluster.study import Study
from tests.conftest import FULL_PRIORITY, MODULE_PATH

ENTRY_POINTS = """
[gadray.features]
gated_power = gated:GatedPower
[gadray.models]
gated_ridge = gated:GatedRidge
"""
HOLD_RAY = """
import os, sys, ray
from gadray.launch.local import local_ray

with local_ray(cpus=2):
    print(ray.get_runtime_context().gcs_address, os.environ["RAY_AUTH_TOKEN_PATH"], flush=True)
    sys.stdin.read()
"""


@pytest.fixture(scope="session")
def sandbox(tmp_path_factory):
    plug_ins = tmp_path_factory.mktemp("plug_ins")
    shutil.copy(Path(__file__).with_name("gated.py"), plug_ins)
    (record := plug_ins / "gated-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: gated\nVersion: 1\n")
    (record / "entry_points.txt").write_text(ENTRY_POINTS)
    with open_sandbox({"PYTHONPATH": f"{plug_ins}:{MODULE_PATH}", **FULL_PRIORITY}) as opened:
        yield opened


@pytest.fixture(scope="session")
def reference(sandbox, tmp_path_factory, worker_id):
    """The job, run undisturbed on one machine with one worker. The test processes share one such run."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "reference"
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        study = Study(sandbox, folder)
        if not study.store.exists():
            study.submit(GADRAY_CPUS="1")
    study.assert_no_finished_unit_was_repeated()
    study.results = study.tables()
    return study


@pytest.fixture(scope="session")
def shared_ray(sandbox, tmp_path_factory):
    """A local Ray that outlives its runs. Its workers' GATE is a link, which each test points at its own gate."""
    gate = tmp_path_factory.mktemp("shared_ray") / "gate"
    options = {"variables": {"GATE": str(gate)}, "stdin": subprocess.PIPE}
    holder = sandbox.start(sys.executable, "-c", HOLD_RAY, **options)
    sandbox.shared.append(psutil.Process(holder.pid))
    try:
        started = holder.stdout.readline()
        assert started, holder.stderr.read()
        yield gate, *started.split()
    finally:
        finish(holder)


@pytest.fixture
def on_shared_ray(shared_ray, study):
    """Starts a submission on the shared Ray, for steps that are not about how Ray starts or ends."""
    gate, address, token_file = shared_ray
    gate.unlink(missing_ok=True)
    gate.symlink_to(study.gate)
    return lambda: study.start_submit("--cluster", address, RAY_AUTH_TOKEN_PATH=token_file)


@pytest.fixture
def study(sandbox, tmp_path):
    """Afterwards, nothing of its runs may be left."""
    yield Study(sandbox, tmp_path)
    try:
        wait_until(sandbox.is_quiet, "the run's processes to end", limit_s=30)
    finally:
        sandbox.run("scancel", "--me")
        kill(*sandbox.of_runs())
