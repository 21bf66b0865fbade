"""The doctor on a cluster: it starts or joins Ray as a driver would, and sends its checks to every node and GPU."""

import platform
import sys
import time
from contextlib import ExitStack
from typing import Any

import ray
from ray.exceptions import RayError

from gadray.errors import GadrayError
from gadray.launch import ray_internals
from gadray.launch.doctor import gpu_fits, nodes
from gadray.launch.doctor.findings import Finding
from gadray.launch.driver import open_ray
from gadray.launch.slurm import commands as slurm
from gadray.pipeline import capacity
from gadray.store.files import Files
from gadray.version import __version__

_PATIENCE_S = 300
_SCALING_UP_S = 900
_CRASH_FIX = "Run `python -c 'import torch, lightgbm, xgboost, catboost'` there to see which library fails"


def examine_from_here(backend: str, address: str | None, folder: str) -> list[Finding]:
    """Return all findings. `folder` is a test folder at the store's place, in which the client has left a marker."""
    findings = [_ray_release(), *(_slurm_release() if backend in ("slurm", "allocation") else [])]
    with ExitStack() as undo:
        try:
            undo.enter_context(open_ray(backend, address, on_loss=lambda: None))
            cluster = capacity.find_cluster()
        except GadrayError as error:
            return [*findings, Finding("failed", "cluster", "Ray", str(error))]
        findings += _start_each_kind_of_node(cluster)
        up = capacity.nodes_up()
        cpus, gpus = sum(node.cpu for node in up.values()), sum(node.gpu for node in up.values())
        if cpus:
            findings.append(Finding("ok", "cluster", "nodes", f"{len(up)} up, with {cpus} CPUs and {gpus} GPUs"))
        elif not cluster.startable:
            findings.append(Finding("failed", "cluster", "nodes", capacity.NO_CPU))
        return findings + _examine_nodes(up, Files(folder), max(cpus, cluster.slots(capacity.Placement(1, 0.0))))


def _ray_release() -> Finding:
    text = f"gadray {__version__}, Ray {ray.__version__}, Python {platform.python_version()}"
    if ray_internals.release() in ray_internals.SUPPORTED_RELEASES:
        return Finding("ok", "cluster", "versions", text)
    fix = f"pip install 'ray=={ray_internals.SUPPORTED_RELEASES[-1]}.*'"
    text += f". gadray supports Ray {', '.join(ray_internals.SUPPORTED_RELEASES)} only. On every node: `{fix}`."
    return Finding("failed", "cluster", "versions", text)


def _slurm_release() -> list[Finding]:
    if (found := slurm.version()) is None:  # A container on one node needs no SLURM commands.
        return []
    text = "SLURM {}.{:02}".format(*found)
    if found >= slurm.OLDEST:
        return [Finding("ok", "cluster", "versions", text)]
    text += ". A job on several nodes needs {}.{:02} or later: set `nodes: 1`.".format(*slurm.OLDEST)
    return [Finding("warning", "cluster", "versions", text)]


def _start_each_kind_of_node(cluster: capacity.Cluster) -> list[Finding]:
    """Make an autoscaler start a CPU node and a GPU node, unless it has one up."""
    asked = {}
    for kind, needs in {"CPU": capacity.Placement(1, 0.0), "GPU": capacity.Placement(1, 1.0)}.items():
        if cluster.slots(needs) and not any(node.slots(needs) for node in cluster.up):
            print(f"Waiting for the cluster to start a {kind} node.", file=sys.stderr, flush=True)
            asked[kind] = ray.remote(num_cpus=needs.cpu, num_gpus=needs.gpu)(lambda: None).remote()
    deadline = time.monotonic() + _SCALING_UP_S
    fix = "See `ray status` on the head, and check the account's quota for that instance type."
    return [
        Finding("failed", "cluster", "autoscaling", f"No {kind} node started: {answer}. {fix}")
        for kind, task in asked.items()
        if isinstance(answer := _answer(task, deadline), str)
    ]


def _examine_nodes(up: dict[str, capacity.NodeType], files: Files, cluster_cpus: int) -> list[Finding]:
    described = {node["NodeID"]: node for node in ray.nodes() if node["NodeID"] in up}
    names = _distinct_names({node_id: node["NodeManagerHostname"] for node_id, node in described.items()})
    survey, deadline = capacity.make_survey(files.locate(nodes.MARKER), []), time.monotonic() + _PATIENCE_S
    surveys = {node_id: ray.remote(**capacity.on_node(node_id))(survey).remote() for node_id in up}
    here, findings, tasks = survey(), [], []
    for node_id in sorted(up, key=names.__getitem__):
        name, found = names[node_id], _answer(surveys[node_id], deadline)
        if isinstance(found, str):
            text = f"It ran no task: {found}. Check that its Python is the driver's, and that no firewall is between."
            findings.append(Finding("failed", name, "Ray", text))
        elif problem := capacity.version_problem(found, here):
            findings.append(Finding("failed", name, "versions", problem))  # The other checks need that gadray.
        else:
            findings.append(Finding("ok", name, "versions", "the same as the driver's"))
            offer, place = described[node_id]["Resources"], capacity.on_node(node_id)
            # The head keeps a connection to every worker of the cluster.
            workers = cluster_cpus if ray_internals.HEAD_RESOURCE in offer else up[node_id].cpu
            examine = ray.remote(max_calls=1, max_retries=0, **place)(nodes.examine_node)
            tasks.append((name, node_id, None, examine.remote(name, node_id, files.url, offer, workers, time.time())))
            for number in range(up[node_id].gpu):
                # Actors keep their GPUs, so that each of them gets another.
                actor: Any = ray.remote(num_gpus=1, **place)(gpu_fits.GpuTester).remote()
                tasks.append((f"{name} GPU {number}", node_id, actor, actor.examine.remote(name)))
    deadline = time.monotonic() + _PATIENCE_S
    for where, node_id, actor, task in tasks:
        if isinstance(answer := _answer(task, deadline), str):
            fix = "Check the card with nvidia-smi, and that no other job holds it" if actor else _CRASH_FIX
            findings.append(Finding("failed", where, "GPU" if actor else "libraries", f"{answer.capitalize()}. {fix}."))
        elif actor:
            findings += answer
        else:
            findings += nodes.confirm(where, answer[0], answer[1], node_id, files)
    for _, _, actor, _ in tasks:
        if actor:
            ray.kill(actor)
    return sorted(findings, key=lambda finding: finding.where)


def _distinct_names(hosts: dict[str, str]) -> dict[str, str]:
    listed = list(hosts.values())
    return {node_id: host if listed.count(host) == 1 else f"{host}/{node_id[-5:]}" for node_id, host in hosts.items()}


def _answer(task: Any, deadline: float) -> Any:
    """Return a task's result, or a text that says why there is none."""
    if not ray.wait([task], timeout=max(deadline - time.monotonic(), 0))[0]:
        ray.cancel(task)
        return "there was no answer in time"
    try:
        return ray.get(task)
    except RayError as error:
        return f"its worker ended with {type(getattr(error, 'cause', error)).__name__}"
