import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

from gadray.process_settings import changed, tune_garbage_collector

tune_garbage_collector()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

pytest_plugins = ["tests.s3"]

ROOT = Path(__file__).parent.parent
MODULE_PATH = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
"""For new processes. It keeps any other release of Ray that tests/tools/try-ray-releases has put first."""
FULL_PRIORITY = {"RAY_worker_niceness": "0"}
"""Ray lowers its workers' priority, and the other test process would starve them."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist one process runs all that share Ray, and each other file stays with what it has set up."""
    for item in items:
        if "sandbox" in item.fixturenames and "cloud" not in item.fixturenames:
            continue  # Each process has a sandbox of its own.
        item.add_marker(pytest.mark.xdist_group("ray" if "ray_cluster" in item.fixturenames else item.path.stem))


@pytest.fixture(scope="session", autouse=True)
def workers_keep_their_priority():
    with changed(FULL_PRIORITY):
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real cohorts, for tests marked realdata."""
    folder = Path(os.environ.get("GADRAY_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.fail(f"{folder} is missing: set GADRAY_TEST_DATA to the folder of real cohorts")
    return folder


@pytest.fixture(scope="session")
def ray_cluster():
    """One local Ray for all tests, since starting it takes seconds."""
    from gadray.launch.local import local_ray

    with local_ray(cpus=2, gpus=0, preload=["torch._dynamo", "lightgbm", "xgboost", "catboost"]):
        yield


@pytest.fixture(scope="session")
def simulated_folder(tmp_path_factory):
    """Twelve simulated subjects as EDF files, 20 s each."""
    from tests.jobs import gadray_command

    folder = tmp_path_factory.mktemp("simulated") / "cohort"
    assert gadray_command("simulate", folder, "--groups", "HC=6,GAD=6", "--seconds", 20).exit_code == 0
    return folder


@pytest.fixture(scope="session")
def sweep(ray_cluster, simulated_folder, tmp_path_factory):
    """The main job, run quickly: a regression with searches and both splits."""
    import gadray

    store = tmp_path_factory.mktemp("sweep") / "gadray.zarr"
    return gadray.submit(ROOT / "jobs/window_sweep.yaml", data=simulated_folder, store=store, quick=True)


@pytest.fixture(scope="session")
def every_family(ray_cluster, tmp_path_factory):
    """A quick run of every model on three classes, whose names a spreadsheet, a browser or a plot would act on."""
    import gadray
    from gadray.models.registry import MODELS
    from tests.jobs import gadray_command, write_job

    folder = tmp_path_factory.mktemp("every_family")
    gadray_command("simulate", folder / "cohort", "--groups", "HC=4,GAD=4,DD=4", "--seconds", 20)
    table = pd.read_csv(folder / "cohort/participants.tsv", sep="\t")
    table["group"] = table["group"].map({"HC": "<script>alert(1)</script>", "GAD": "=1+1", "DD": "$x^$ [red]"})
    table["file"] = table["participant_id"] + ".edf"
    table.loc[0, "participant_id"] = "../<script>"
    table.to_csv(folder / "cohort/participants.tsv", sep="\t", index=False)
    selected = {"model": "linear", "name": "=SUM(1)", "select": {"method": "joint", "sizes": [4, 8]}}
    job = write_job(
        folder,
        data={"simulate": None, "path": "cohort", "channels": ["F7", "F8", "T7", "T8", "O1", "O2"]},
        preprocess={"artifacts": "ica"},
        features=["pli", "absolute_power"],
        models=[*MODELS.built_in, selected],
        search={"trials": 0},
    )
    return gadray.submit(job, quick=True)
