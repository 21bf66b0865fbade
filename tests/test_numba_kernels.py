import importlib.util
import subprocess
import sys

import numba
import numpy as np
import pytest

from gadray.features.registry import FEATURES, warm_up
from gadray.job.schema import FeatureEntry

KERNEL = """
import numba
from gadray.numba_kernels import array, kernel

@kernel(array(numba.float64, 1, written=True))
def double(x):
    x[0] *= 2
"""

WORKER = """
import sys
from gadray.features.registry import FEATURES, make_feature
from gadray.job.schema import FeatureEntry

for name in FEATURES.built_in:
    make_feature(FeatureEntry(feature=name)).check([500], 125, {"beta": (13, 30)})
assert not {"numba", "scipy", "mne"} & set(sys.modules), "planning imports too much"

from gadray.features.kernels import connectivity, entropy, pli
from gadray.preprocess.filter_kernel import filter_doubles, filter_singles

for kernel in entropy.sum_similarities, filter_doubles, filter_singles, pli.add_signs, connectivity.coherency:
    assert kernel.stats.cache_hits and not kernel.stats.cache_misses, kernel
"""


@pytest.fixture
def from_cache(tmp_path, monkeypatch):
    """Imports and runs a kernel as a new worker would, and tells whether it was loaded from disk."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setenv("HOME", str(tmp_path / "user"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "doubling.py").write_text(KERNEL)

    def run():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        x = np.ones(1)
        module.double(x)
        assert x[0] == 2
        return bool(module.double.stats.cache_hits)

    return run


def test_after_warm_up_a_new_process_compiles_nothing():
    warm_up(FeatureEntry(feature=name) for name in FEATURES.built_in)
    subprocess.run([sys.executable, "-c", WORKER], check=True)


def test_an_unwritable_package_caches_in_the_users_folder(from_cache, tmp_path):
    # A file in the folder's place stops root too, which permissions would not.
    (tmp_path / "__pycache__").touch()
    assert [from_cache(), from_cache()] == [False, True]
    assert list((tmp_path / "user").rglob("*.nbi"))


def test_works_where_nothing_is_writable(from_cache, tmp_path):
    (tmp_path / "__pycache__").touch()
    (tmp_path / "user").touch()
    assert not from_cache()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_works_with_a_truncated_cache(from_cache, tmp_path, suffix):
    from_cache()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:100])
    assert not from_cache()
