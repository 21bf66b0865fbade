"""The fallbacks for a Ray whose private interface has changed, which is mocked by removing parts of it."""

import os
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from ray._private.parameter import RayParams
from ray.tune.execution import class_cache

from gadray.launch import ray_internals
from gadray.launch.node import __main__ as node
from tests.conftest import ROOT

WORKER = ["default_worker.py", "--language=PYTHON", '--serialized-runtime-env-context={"env_vars": {}}']


def test_workers_are_plain_where_rays_way_of_starting_them_has_changed(monkeypatch):
    assert ray_internals.parse_worker_command(WORKER).can_fork
    assert ray_internals._accepts_a_worker_script(RayParams)
    assert not ray_internals._accepts_a_worker_script(type("Changed", (), {}))
    monkeypatch.setitem(sys.modules, ray_internals.WORKER_SETUP_MODULE, None)
    assert not ray_internals.parse_worker_command(WORKER).can_fork
    assert not ray_internals._accepts_a_worker_script(RayParams)


@pytest.mark.parametrize(
    ("version", "forks"), [("2.59.0", False), ("2.60.1", False), ("2.61.0", True), ("3.0.0", False)]
)
def test_workers_are_forked_only_on_a_release_where_that_is_known_to_work(monkeypatch, version, forks):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(ray_internals.metadata, "version", lambda name: version)
    assert ray_internals.can_fork_workers() == forks


def test_the_package_allows_just_the_supported_releases():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = next(Requirement(line) for line in dependencies if line.startswith("ray[")).specifier
    assert tuple(allowed.filter(f"2.{minor}" for minor in range(200))) == ray_internals.SUPPORTED_RELEASES


@pytest.mark.parametrize("changed", [False, True])
def test_tune_copies_no_credentials_however_it_lists_them(monkeypatch, changed):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "planted")
    if changed:
        monkeypatch.delattr(class_cache, "ENV_VARS_TO_PROPAGATE")
    with ray_internals.credentials_kept_from_tune():
        if changed:
            assert "planted" not in os.environ.values()
        else:
            assert "planted" not in str(class_cache._ActorClassCache().get(type("Actor", (), {}))._default_options)
    assert os.environ["AWS_SESSION_TOKEN"] == "planted"


@pytest.mark.parametrize(("platform", "count"), [("darwin", 0), ("linux", None)])
def test_ray_is_not_left_to_count_the_gpus_of_a_mac(monkeypatch, platform, count):
    monkeypatch.setattr(sys, "platform", platform)
    assert node._gpu_count(None) == count
