"""The cluster's nodes: what they offer to each model's fits, and whether they are ready for the run."""

import json
import os
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import ray
import yaml
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gadray.errors import InputError
from gadray.job.locations import is_url
from gadray.job.schema import ModelEntry
from gadray.launch.ray_internals import HEAD_RESOURCE
from gadray.models.protocol import Model
from gadray.pipeline.plan.run_plan import Plan
from gadray.store.files import Files
from gadray.store.runs import PACKAGES

_NODE_TYPES = "GADRAY_NODE_TYPES"


@dataclass(frozen=True)
class Placement:
    """The CPUs and the share of a GPU that one fit is given."""

    cpu: int
    gpu: float


@dataclass(frozen=True)
class _NodeType:
    cpu: int
    gpu: int
    count: int = 1


def placement(entry: ModelEntry, estimator_class: type[Model]) -> Placement:
    """Return what each fit of a model gets. Raise InputError if no node has that, since Ray would wait for ever."""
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
    """Return the number of CPUs that the cluster has, or can scale to."""
    return max(sum(node.cpu * node.count for node in nodes) for nodes in (_nodes_up(), _nodes_to_start()))


def device(gpu: float) -> str:
    """Return "cuda" or "cpu" for a fit with this share of a GPU. Call it in the worker, which sees only its own GPU."""
    if not gpu or not ray.get_gpu_ids():
        return "cpu"
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def check_nodes(plan: Plan) -> None:
    """Raise InputError unless there are workers, with the driver's store, recordings and package versions."""
    if not most_workers():
        raise InputError(
            "No node of the Ray cluster offers a CPU. Start a worker; or, if the cluster starts its own, "
            f'list their types on its head, as in {_NODE_TYPES}=[{{"cpu": 16, "gpu": 0, "count": 10}}].'
        )
    _check_nodes_agree(plan)
    if plan.job.models and any(node.gpu for node in _nodes_up()) and metadata.version("torch").endswith("+cpu"):
        print("There are GPUs, but this PyTorch was built without CUDA: fits run on the CPU.", file=sys.stderr)


def _nodes_up() -> list[_NodeType]:
    offers = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return [_NodeType(int(offer.get("CPU", 0)), int(offer.get("GPU", 0))) for offer in offers]


def _nodes_to_start() -> list[_NodeType]:
    """Return the node types that an autoscaler can start. Ray does not publish them, so they are read on the head."""
    if _NODE_TYPES in os.environ:
        return _declared_types()
    on_head = ray.remote(num_cpus=0, resources={HEAD_RESOURCE: 0.001})(_types_on_head)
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


def _check_nodes_agree(plan: Plan) -> None:
    workers = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
    if workers == [ray.get_runtime_context().get_node_id()]:
        return
    if not workers:
        print("Waiting for the cluster to start a worker.", file=sys.stderr, flush=True)
    # On a cluster that has scaled to zero, asking for a CPU starts the first node.
    places: list[dict[str, Any]] = [
        {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=True)} for node in workers
    ] or [{"num_cpus": 1}]
    recordings = [entry.source.path for entry in plan.cohort.usable if entry.source and entry.source.path]
    files, marker = Files(plan.job.store), f"scratch/{plan.run_id}/{uuid.uuid4().hex}"
    survey = _make_survey(files.locate(marker), recordings[:1] + recordings[-1:])
    files.write(marker, b"")
    try:
        here = survey()
        for found in ray.get([ray.remote(**place)(survey).remote() for place in places]):
            _compare(found, here, files, marker)
    finally:
        files.remove(marker)


def _make_survey(marker: str, recordings: list[str]) -> Callable[[], dict[str, Any]]:
    """Return a function that reports a node's package versions, and which of these files it cannot see."""
    packages = PACKAGES
    locations = {location: is_url(location) for location in (marker, *recordings)}

    # Nested, and using nothing of gadray's, so that it is sent whole and runs where gadray is old or missing.
    def survey() -> dict[str, Any]:
        import socket
        from importlib import metadata
        from pathlib import Path

        versions, unseen = {}, {}
        for package in packages:
            try:
                # A CPU node's torch 2.13+cpu goes with a GPU node's 2.13+cu130.
                versions[package] = metadata.version(package).partition("+")[0]
            except metadata.PackageNotFoundError:
                versions[package] = "not installed"
        for location, remote in locations.items():
            try:
                if remote:
                    import s3fs

                    s3fs.S3FileSystem(use_listings_cache=False).info(location)
                else:
                    Path(location).stat()
            except Exception as error:  # Missing files, libraries and credentials each have their own class.
                unseen[location] = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        return {"host": socket.gethostname(), "versions": versions, "unseen": unseen}

    return survey


def _compare(found: dict[str, Any], here: dict[str, Any], files: Files, marker: str) -> None:
    node = f"the node {found['host']}"
    if differences := [
        f"{package} is {version} there and {here['versions'][package]} here"
        for package, version in found["versions"].items()
        if version != here["versions"][package]
    ]:
        raise InputError(
            f"The packages on {node} differ from the driver's: {'; '.join(differences)}. "
            "Use one environment, or one image, on every node."
        )
    if cause := found["unseen"].get(files.locate(marker)):
        raise InputError(
            f"{files.url}: {node} does not share this store ({cause}). "
            "Choose a --store on a file system that every node mounts, or on S3 with credentials on each."
        )
    for recording, cause in found["unseen"].items():
        if recording not in here["unseen"]:
            raise InputError(
                f"{recording}: {node} cannot read it ({cause}). "
                "Put the cohort on a file system that every node mounts, or on S3."
            )
