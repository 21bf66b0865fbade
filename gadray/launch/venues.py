"""The size of the place where a job would run, for `gadray estimate`. Nothing is started or contacted."""

from pathlib import Path

from gadray.errors import InputError
from gadray.job.text import read_yaml
from gadray.launch.local import asked_gpus, usable_cpus
from gadray.launch.slurm.batch_script import warning_s
from gadray.launch.slurm.cluster_file import load_cluster
from gadray.launch.submit import choose_backend
from gadray.pipeline import capacity, gpus
from gadray.pipeline.capacity import Cluster, NodeType
from gadray.pipeline.estimate.forecast import Venue


def find_venue(cluster: str | None) -> Venue:
    """Describe a SLURM cluster file, a file for `ray up`, or this machine."""
    backend, path = choose_backend(cluster)
    if not path:
        asked = asked_gpus()
        node = NodeType(usable_cpus(), gpus.count_cards() if asked is None else asked)
        return Venue(f"this machine ({_size([node])})", Cluster((node,)))
    content = read_yaml(path) if backend == "slurm" and Path(path).exists() else {}
    if backend != "slurm" or "apiVersion" in content:
        raise InputError(
            f"{path}: does not say how large the cluster is. For an estimate, describe its nodes in a SLURM cluster "
            "file: see `gadray init slurm`."
        )
    if "available_node_types" in content:
        types = capacity.autoscaler_types(content)
        if not any(node.cpu for node in types):
            raise InputError(f"{path}: no node type lists its CPUs. Add them, as in resources: {{CPU: 16}}.")
        return Venue(f"{path} (up to {_size(types)})", Cluster((), tuple(types)))
    settings = load_cluster(path)
    node = NodeType(settings.cpus_per_node, settings.gpus_per_node, settings.nodes)
    limit_s = settings.time_s - warning_s(settings)
    return Venue(f"{path} ({_size([node])})", Cluster((node,)), max(limit_s, 1), settings.requeues)


def _size(nodes: list[NodeType]) -> str:
    cores, cards = sum(node.cpu * node.count for node in nodes), sum(node.gpu * node.count for node in nodes)
    return f"{cores:,} core{'s' * (cores != 1)}" + f" and {cards:,} GPU{'s' * (cards != 1)}" * bool(cards)
