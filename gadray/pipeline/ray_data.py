"""Runs independent tasks on Ray Data, with bounded retries."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError

from gadray.errors import GadrayError, RunError
from gadray.launch import ray_internals
from gadray.pipeline import capacity
from gadray.process_settings import changed

Task = TypeVar("Task")
ATTEMPTS = 3
_BATCHES_PER_WORKER = 4


def run_tasks(
    function: Callable[[Task], str],
    tasks: Sequence[Task],
    on_done: Callable[[], None],
    cpu: int = 1,
    warm_up: Callable[[], None] | None = None,
    most_per_batch: int = 1,
    needed_later: Sequence[str] = (),
) -> dict[int, str]:
    """Call `function` on each task, and return its status texts by the task's position.

    A task that killed its worker in every attempt is left out. Tasks write their results to the store themselves.
    An exception in one ends the stage. `warm_up` runs once, on a worker, before the first task. Short tasks
    should go in batches, since each trip through Ray costs the driver and the node some time. The modules that
    are `needed_later` are imported here while the first worker starts.
    """
    statuses: dict[int, str] = {}
    cluster = capacity.find_cluster()
    limits, workers = _limits(cluster, cpu), cluster.slots(capacity.Placement(cpu, 0.0))
    warming = ray.remote(max_retries=0)(lambda: warm_up()).remote() if warm_up and tasks else None
    for module in ("ray.data", *needed_later):
        import_module(module)
    for attempt in range(ATTEMPTS):
        left = [(index, task) for index, task in enumerate(tasks) if index not in statuses]
        # A crash loses a whole batch, so what is tried again goes singly.
        rows = [{"tasks": pickle.dumps(batch)} for batch in _batches(left, workers, 1 if attempt else most_per_batch)]
        if not rows:
            break
        _configure(limits)
        dataset: Any = ray.data.from_items(rows, override_num_blocks=len(rows))
        if not limits:
            # Ray Data looks for a free core ten times a second, which idles workers for a quarter of short tasks.
            # Rows are tiny, so they can all wait in Ray's own queue, unless that would make an autoscaler add nodes.
            ray_internals.submit_all_at_once(dataset)
        # The retries are ours: Ray's own never end for a task that always crashes or runs out of memory.
        with warnings.catch_warnings(action="ignore"):  # Ray deprecates the argument, and offers no other.
            dataset = dataset.flat_map(partial(_run, function), num_cpus=cpu, max_retries=0)
        if warming:
            ray.wait([warming])  # If it failed, the tasks fail in the same way and say why.
        try:
            # Ray Data's newer autoscaler asks for one task more than its limits allow.
            with changed({"RAY_DATA_CLUSTER_AUTOSCALER": "V2"} if limits else {}):
                for batch in dataset.iter_batches(batch_size=None, batch_format="pyarrow", prefetch_batches=0):
                    for row in batch.to_pylist():
                        if row["error"]:
                            raise pickle.loads(row["error"])
                        statuses[row["index"]] = row["status"]
                        on_done()
        except RayError:
            continue  # A node was lost with rows on it.
    return statuses


def _batches(tasks: Sequence[Task], workers: int, most: int) -> Iterator[Sequence[Task]]:
    """Yield batches that shrink to single tasks towards the end, so that the workers finish together."""
    first = 0
    while first < len(tasks):
        size = min(max((len(tasks) - first) // (_BATCHES_PER_WORKER * max(workers, 1)), 1), most)
        yield tasks[first : first + size]
        first += size


def _run(function: Callable[[Any], str], row: dict[str, Any]) -> list[dict[str, Any]]:
    results = []
    for index, task in pickle.loads(row["tasks"]):
        status, error = "", b""
        try:
            status = function(task)
        except GadrayError as failure:
            error = pickle.dumps(failure)
        except Exception as failure:
            error = pickle.dumps(RunError(f"A worker failed with {type(failure).__name__}: {failure}"))
        results.append({"index": index, "status": status, "error": error})
        if error:
            break
    return results


def _limits(cluster: capacity.Cluster, cpu: int) -> dict[str, Any]:
    """Return the most that Ray Data may ask of an autoscaler. Unlimited, it would start the GPU nodes too."""
    if not cluster.startable:
        return {}
    task = capacity.Placement(cpu, 0.0)
    has_cpu_nodes = any(node.slots(task) and not node.gpu for node in cluster.startable)
    return {"cpu": cpu * cluster.slots(task), "gpu": 0 if has_cpu_nodes else None}


def _configure(limits: dict[str, Any]) -> None:
    context = ray.data.DataContext.get_current()
    context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(**limits)
    context.max_errored_blocks = -1
    context.execution_no_progress_timeout_s = -1  # One selection step can take hours.
    context.enable_progress_bars = False
    context.enable_operator_progress_bars = False
    context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.CRITICAL)
