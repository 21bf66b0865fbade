import json
import shutil

import pytest

from gadray.errors import InputError
from gadray.job.schema import ModelEntry
from gadray.models.registry import MODELS
from gadray.pipeline import capacity
from gadray.pipeline.capacity import Placement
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
    assert capacity.most_workers() == 16 * 8 + 4 * 2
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


@pytest.mark.parametrize(
    ("share", "gpus", "cuda", "expected"),
    [(0.5, [0], True, "cuda"), (0.5, [0], False, "cpu"), (0, [], True, "cpu")],
)
def test_a_fit_uses_cuda_only_with_a_gpu_that_it_was_given(monkeypatch, share, gpus, cuda, expected):
    monkeypatch.setattr("ray.get_gpu_ids", lambda: gpus)
    monkeypatch.setattr("torch.cuda.is_available", lambda: cuda)
    assert capacity.device(share) == expected
