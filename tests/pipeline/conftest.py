import shutil

import pytest


@pytest.fixture
def cohort(simulated_folder, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(simulated_folder, tmp_path / "cohort")
