import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import gadray
from gadray.job.schema import Job
from gadray.report.run_tables import RunTables
from tests.jobs import write_job


@pytest.fixture(scope="session")
def released_store(tmp_path_factory):
    """A store of the first release: two classes, four channels and every model. It needs no Ray."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).parent.parent / "compatibility/format1-model1.zip", folder)
    return gadray.open_store(folder / "store.zarr")


@pytest.fixture(scope="session")
def run_with(released_store):
    """Makes a run from the released one's tables, with another job, other channels or some tables replaced."""
    info, shared = released_store.info(), {}

    class Shared(RunTables):
        def table(self, name):
            if name not in shared:
                shared[name] = RunTables(released_store, info).table(name)
            return self._read.get(name, shared[name])

    def make(job=None, channels=info.channels, **tables):
        job = Job.model_validate(job) if job else info.job
        return Shared(released_store, replace(info, job=job, channels=tuple(channels)), tables)

    return make


@pytest.fixture(scope="session")
def clinical(ray_cluster, tmp_path_factory):
    """Two unequal classes, with covariates, feature selection, a learning curve and an external cohort."""
    simulated = {"groups": {"HC": 10, "GAD": 6}, "seconds": 16, "effect": 2}
    job = write_job(
        tmp_path_factory.mktemp("clinical"),
        data={"simulate": simulated, "channels": ["F7", "F8", "F3", "F4", "T7", "T8", "O1", "O2"]},
        bands={"alpha": [8, 13], "beta": [13, 30]},
        features=["pli", "relative_power"],
        models=[{"model": "linear", "select": "anova"}],
        evaluation={
            "covariates": ["age", "sex"],
            "learning_curve": [0.75],
            "external": {
                "clinic": {"simulate": simulated | {"groups": {"HC": 3, "GAD": 3}, "seed": 7}, "other_people": True}
            },
        },
    )
    return gadray.submit(job)
