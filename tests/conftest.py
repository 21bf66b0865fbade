import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

pytest_plugins = ["tests.s3"]

ROOT = Path(__file__).parent.parent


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

    with local_ray(cpus=2):
        yield
