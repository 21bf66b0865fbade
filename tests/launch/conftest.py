import pytest

from gadray.store import runs
from gadray.store.control import Control


@pytest.fixture
def control(tmp_path):
    return Control(runs.register(str(tmp_path / "gadray.zarr"), "sweep-1", {"name": "sweep"}), "sweep-1")
