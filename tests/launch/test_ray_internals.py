"""The fallbacks for a Ray whose private interface has changed, which is mocked by removing parts of it."""

import os
import sys

import pytest
from ray._private.parameter import RayParams
from ray.tune.execution import class_cache

from gadray.launch import ray_internals
from gadray.launch.node import __main__ as node

WORKER = ["default_worker.py", "--language=PYTHON", '--serialized-runtime-env-context={"env_vars": {}}']


def test_workers_are_plain_where_rays_way_of_starting_them_has_changed(monkeypatch):
    assert ray_internals.parse_worker_command(WORKER).can_fork
    assert ray_internals._accepts_a_worker_script(RayParams)
    assert not ray_internals._accepts_a_worker_script(type("Changed", (), {}))
    monkeypatch.setitem(sys.modules, ray_internals.WORKER_SETUP_MODULE, None)
    assert not ray_internals.parse_worker_command(WORKER).can_fork
    assert not ray_internals._accepts_a_worker_script(RayParams)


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
