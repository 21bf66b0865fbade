import shutil
from pathlib import Path

import pytest

from tests.cluster.sandbox import kill, open_sandbox, wait_until
from tests.cluster.study import Study
from tests.conftest import FULL_PRIORITY, ROOT

ENTRY_POINTS = """
[gadray.features]
gated_power = gated:GatedPower
[gadray.models]
gated_ridge = gated:GatedRidge
"""


@pytest.fixture(scope="session")
def sandbox(tmp_path_factory):
    plug_ins = tmp_path_factory.mktemp("plug_ins")
    shutil.copy(Path(__file__).with_name("gated.py"), plug_ins)
    (record := plug_ins / "gated-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: gated\nVersion: 1\n")
    (record / "entry_points.txt").write_text(ENTRY_POINTS)
    with open_sandbox({"PYTHONPATH": f"{plug_ins}:{ROOT}", **FULL_PRIORITY}) as opened:
        yield opened


@pytest.fixture(scope="session")
def reference(sandbox, tmp_path_factory):
    """The job, run undisturbed on one machine with one worker."""
    study = Study(sandbox, tmp_path_factory.mktemp("reference"))
    study.submit(GADRAY_CPUS="1")
    study.assert_no_finished_unit_was_repeated()
    study.results = study.tables()
    return study


@pytest.fixture
def study(sandbox, tmp_path):
    """Afterwards, nothing of its runs may be left."""
    yield Study(sandbox, tmp_path)
    try:
        wait_until(sandbox.is_quiet, "the run's processes to end", limit_s=30)
    finally:
        sandbox.run("scancel", "--me")
        kill(*sandbox.of_runs())
