import json
import shutil

import pytest

from gadray.errors import InputError
from gadray.job.schema import ModelEntry
from gadray.models.registry import MODELS
from gadray.pipeline import capacity
from gadray.pipeline.capacity import Cluster, NodeType, Placement
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("ray_cluster")

SCALED_TO_ZERO = [
    {"cpu": 16, "count": 8},
    {"cpu": 4, "gpu": 1, "count": 2},
    {"cpu": 64, "gpu": 8, "count": 0},
]


def place(model, **resources):
    return capacity.placement(ModelEntry(model=model, resources=resources), MODELS.load(model))


def test_without_a_gpu_a_net_takes_a_core():
    assert place("mlp") == Placement(1, 0)
    assert capacity.most_workers() == 2


@pytest.mark.parametrize("resources", [{"cpu": 3}, {"gpu": 0.5}])
def test_more_than_any_node_has_fails_at_once(resources):
    with pytest.raises(InputError, match=r"each fit of mlp .* The nodes offer: 2 CPUs with 0 GPUs"):
        place("mlp", **resources)


def test_an_autoscaling_cluster_is_judged_by_the_nodes_that_it_can_start(monkeypatch):
    monkeypatch.setenv("GADRAY_NODE_TYPES", json.dumps(SCALED_TO_ZERO))
    assert place("mlp").gpu == MODELS.load("mlp").gpu_share > 0
    assert place("mlp", gpu=0) == Placement(1, 0)
    assert place("mlp", cpu=16) == Placement(16, 0)
    assert (place("xgboost"), place("xgboost", gpu=0.5)) == (Placement(1, 0), Placement(1, 0.5))
    assert capacity.most_workers() == 16 * 8  # GPU nodes are not started for their cores.
    for resources in ({"cpu": 16, "gpu": 1}, {"cpu": 64}):
        with pytest.raises(InputError, match="no node has that"):
            place("mlp", **resources)


def test_the_node_types_of_ray_up_are_read_from_its_file_on_the_head(monkeypatch, tmp_path):
    shutil.copy(ROOT / "cluster" / "aws.yaml", tmp_path / "ray_bootstrap_config.yaml")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("GADRAY_NODE_TYPES")
    found = [(node.cpu, node.gpu, node.count) for node in capacity._types_on_head() if node.cpu]
    assert found == [(16, 0, 8), (8, 1, 4)]


def test_unreadable_node_types_are_explained(monkeypatch):
    monkeypatch.setenv("GADRAY_NODE_TYPES", "16 cpus")
    with pytest.raises(InputError, match="Write it as JSON"):
        capacity.most_workers()


def test_apple_silicon_is_not_counted_as_a_gpu():
    assert capacity._node_type({"CPU": 8, "GPU": 1, "accelerator_type:M2-Pro": 1}) == NodeType(8, 0)
    assert capacity._node_type({"CPU": 8, "GPU": 1, "accelerator_type:M60": 1}) == NodeType(8, 1)  # An NVIDIA Tesla.


def test_fits_are_counted_node_by_node_and_gpu_by_gpu():
    cluster = Cluster((NodeType(16, 2, count=3),))
    assert [cluster.slots(Placement(*fit)) for fit in [(6, 0), (1, 0.4), (1, 0.1), (17, 0)]] == [6, 12, 48, 0]


def test_gpu_nodes_count_for_cpu_work_only_where_nothing_else_fits():
    cluster = Cluster((NodeType(0, 0),), (NodeType(4, 0, count=2), NodeType(8, 1, count=5)))
    assert [cluster.slots(Placement(*fit)) for fit in [(1, 0), (8, 0), (1, 0.5)]] == [8, 5, 10]
