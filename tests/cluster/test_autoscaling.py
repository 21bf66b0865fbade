"""Ray's real autoscaler with its fake multi-node provider, whose nodes are processes on the sandbox's login host."""

import json
import time
from contextlib import suppress

import psutil
import pytest

from tests.cluster.sandbox import finish, kill, wait_until
from tests.cluster.study import Study

pytestmark = pytest.mark.cluster

HEAD = "10.77.0.10:6380"
COMMON = {"TPU": 0, "object_store_memory": 100_000_000}
CLUSTER = {
    "cluster_name": "fake",
    "max_workers": 4,
    "idle_timeout_minutes": 0.2,
    "provider": {
        "type": "fake_multinode",
        "gcs_address": HEAD,
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "cpu": {"resources": {"CPU": 1, **COMMON}, "node_config": {}, "min_workers": 0, "max_workers": 2},
        "gpu": {"resources": {"CPU": 1, "GPU": 1, **COMMON}, "node_config": {}, "min_workers": 0, "max_workers": 1},
    },
    "auth": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    **{
        f"{step}_commands": []
        for step in ("initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray")
    },
}
A_FEW_AUTOSCALER_ROUNDS_S = 6


@pytest.fixture
def study(sandbox, tmp_path):
    study, before = Study(sandbox, tmp_path), set(sandbox.processes())
    study.variables["RAY_AUTH_TOKEN"] = "the-token-of-this-test"
    (config := tmp_path / "ray_bootstrap_config.yaml").write_text(json.dumps(CLUSTER))  # Where `ray up` puts it.
    variables = {
        **study.variables,
        "HOME": str(tmp_path),
        "RAY_AUTH_MODE": "token",
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "0",
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
        "PYTHONUNBUFFERED": "1",
    }
    command = (
        "ray", "start", "--head", "--block", "--node-ip-address=10.77.0.10", "--port=6380", "--num-cpus=0",
        '--resources={"TPU": 0}', "--object-store-memory=100000000", "--include-dashboard=false",
        "--disable-usage-stats", f"--autoscaling-config={config}",
    )  # fmt: skip
    with (log := tmp_path / "head.log").open("w") as output:
        head = sandbox.start(*command, cwd=tmp_path, variables=variables, stdout=output, stderr=output)
    try:
        wait_until(lambda: head.poll() is not None or "Ray runtime started" in log.read_text(), "the head")
        assert head.poll() is None, log.read_text()
        yield study
    finally:
        kill(*(process for pid, process in sandbox.processes().items() if pid not in before))
        finish(head, status=None)


def worker_nodes(study):
    """Returns the type of each node that the autoscaler is running."""
    types = []
    for process in study.sandbox.matching("raylet/raylet"):
        with suppress(psutil.Error):
            types.append(process.environ().get("RAY_NODE_TYPE_NAME"))
    return sorted(filter(None, types))


def test_a_cluster_scales_up_without_gpu_nodes_for_cpu_work_down_to_zero_and_up_again_for_a_gpu(study, reference):
    study.hold("prepare", after=0)
    study.hold("search", after=0)
    submission = study.start_submit("--cluster", HEAD)
    for stage in ("prepare", "search"):
        study.held(stage, 2, submission)
        time.sleep(A_FEW_AUTOSCALER_ROUNDS_S)
        assert worker_nodes(study) == ["cpu", "cpu"]
        study.release(stage)
    finish(submission)
    study.assert_same_as(reference)
    wait_until(lambda: worker_nodes(study) == [], "the cluster to scale down")

    study.write_job(
        models=[{"model": "gated_ridge", "resources": {"gpu": 1}}], evaluation={"scheme": "holdout", "repeats": 1}
    )
    assert "Waiting for the cluster to start a GPU node" in study.submit("--cluster", HEAD).stderr
    assert study.ledger("search")[-1]["gpus"] == ["0"]
