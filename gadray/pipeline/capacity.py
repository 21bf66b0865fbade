"""What the cluster can offer, and so where each model's fits go."""

import json
import os
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import ray
import yaml

from gadray.errors import InputError
from gadray.job.schema import ModelEntry
from gadray.models.protocol import Model
from gadray.pipeline.node_checks import check_nodes_agree
from gadray.pipeline.plan.run_plan import Plan

_NODE_TYPES = "GADRAY_NODE_TYPES"


@dataclass(frozen=True)
class Placement:
    """What one fit is given."""

    cpu: int
    gpu: float


@dataclass(frozen=True)
class _NodeType:
    cpu: int
    gpu: int
    count: int = 1


def placement(entry: ModelEntry, estimator_class: type[Model]) -> Placement:
    """Ray would wait for ever for a node that cannot exist, so that is an error here."""
    cpu, gpu = entry.resources.cpu, entry.resources.gpu
    nodes = [*_nodes_up(), *_nodes_to_start()]
    large_enough = [node for node in nodes if node.cpu >= cpu]
    has_gpu = any(node.gpu for node in large_enough)
    if gpu is None:
        gpu = estimator_class.gpu_share if estimator_class.gpu == "by_default" and has_gpu else 0.0
    if not large_enough or (gpu and not has_gpu):
        offers = ", ".join(sorted({f"{node.cpu} CPUs with {node.gpu} GPUs" for node in nodes}))
        raise InputError(
            f"models: each fit of {entry.label} asks for {cpu} CPUs and {gpu:g} GPUs, and no node has that. "
            f"The nodes offer: {offers}. Lower its resources, or run it on larger nodes."
        )
    return Placement(cpu, gpu)


def most_workers() -> int:
    """The CPUs that the cluster has, or can scale to."""
    return max(sum(node.cpu * node.count for node in nodes) for nodes in (_nodes_up(), _nodes_to_start()))


def device(gpu: float) -> str:
    """In a worker, which sees only the GPU that Ray gave it: where a fit with this share of one runs."""
    if not gpu or not ray.get_gpu_ids():
        return "cpu"
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def check_nodes(plan: Plan) -> None:
    """Raises InputError unless there are workers, with the driver's store, recordings and versions."""
    if not most_workers():
        raise InputError(
            "No node of the Ray cluster offers a CPU. Start a worker; or, if the cluster starts its own, "
            f'list their types on its head, as in {_NODE_TYPES}=[{{"cpu": 16, "gpu": 0, "count": 10}}].'
        )
    check_nodes_agree(plan)
    if plan.job.models and any(node.gpu for node in _nodes_up()) and metadata.version("torch").endswith("+cpu"):
        print("There are GPUs, but this PyTorch was built without CUDA: fits run on the CPU.", file=sys.stderr)


def _nodes_up() -> list[_NodeType]:
    offers = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return [_NodeType(int(offer.get("CPU", 0)), int(offer.get("GPU", 0))) for offer in offers]


def _nodes_to_start() -> list[_NodeType]:
    """Ray's autoscalers do not publish their node types, so they are read where the head keeps them."""
    if _NODE_TYPES in os.environ:
        return _declared_types()
    on_head = ray.remote(num_cpus=0, resources={"node:__internal_head__": 0.001})(_types_on_head)
    return ray.get(on_head.remote())


def _types_on_head() -> list[_NodeType]:
    if _NODE_TYPES in os.environ:
        return _declared_types()
    file = Path.home() / "ray_bootstrap_config.yaml"  # `ray up` puts the cluster's file there, resources filled in.
    cluster = (yaml.safe_load(file.read_text()) if file.is_file() else None) or {}
    types = []
    for name, node in cluster.get("available_node_types", {}).items():
        workers = node.get("max_workers", cluster.get("max_workers", 0))
        count = min(workers, cluster.get("max_workers", workers)) + (name == cluster.get("head_node_type"))
        offer = node.get("resources", {})
        types.append(_NodeType(int(offer.get("CPU", 0)), int(offer.get("GPU", 0)), count))
    return [node for node in types if node.count]


def _declared_types() -> list[_NodeType]:
    try:
        declared = json.loads(os.environ[_NODE_TYPES])
        types = [_NodeType(int(node["cpu"]), int(node.get("gpu", 0)), int(node["count"])) for node in declared]
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f'{_NODE_TYPES} cannot be read. Write it as JSON, such as [{{"cpu": 16, "gpu": 0, "count": 10}}].'
        ) from error
    return [node for node in types if node.count]
