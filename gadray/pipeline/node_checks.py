"""Before any work: every node sees the driver's store and recordings, and has its package versions."""

import sys
import uuid
from collections.abc import Callable
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gadray.errors import InputError
from gadray.job.locations import is_url
from gadray.pipeline.plan.run_plan import Plan
from gadray.store.files import Files
from gadray.store.runs import PACKAGES


def check_nodes_agree(plan: Plan) -> None:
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
