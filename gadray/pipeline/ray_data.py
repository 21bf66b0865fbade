"""Runs independent tasks on Ray Data, one row each, with bounded retries."""

import logging
import pickle
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError

from gadray.errors import GadrayError, RunError
from gadray.pipeline import capacity
from gadray.process_settings import changed

Task = TypeVar("Task")
ATTEMPTS = 3


def run_tasks(
    function: Callable[[Task], str],
    tasks: Sequence[Task],
    on_done: Callable[[], None],
    cpu: int = 1,
    warm_up: Callable[[], None] | None = None,
) -> dict[int, str]:
    """Call `function` on each task, and return its status texts by the task's position.

    A task that killed its worker in every attempt is left out. Tasks write their results to the store themselves.
    An exception in one ends the stage. `warm_up` runs once, on a worker, before the first task.
    """
    statuses: dict[int, str] = {}
    limits = _limits(capacity.find_cluster(), cpu)
    warming = ray.remote(max_retries=0)(lambda: warm_up()).remote() if warm_up and tasks else None
    import_module("ray.data")  # It takes a moment, in which the worker warms up.
    if warming:
        ray.wait([warming])  # If it failed, the tasks fail in the same way and say why.
    for _ in range(ATTEMPTS):
        rows = [{"index": i, "task": pickle.dumps(task)} for i, task in enumerate(tasks) if i not in statuses]
        if not rows:
            break
        _configure(limits)
        dataset: Any = ray.data.from_items(rows, override_num_blocks=len(rows))
        # The retries are ours: Ray's own never end for a task that always crashes or runs out of memory.
        with warnings.catch_warnings(action="ignore"):  # Ray deprecates the argument, and offers no other.
            dataset = dataset.map(partial(_run, function), num_cpus=cpu, max_retries=0)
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


def _run(function: Callable[[Any], str], row: dict[str, Any]) -> dict[str, Any]:
    status, error = "", b""
    try:
        status = function(pickle.loads(row["task"]))
    except GadrayError as failure:
        error = pickle.dumps(failure)
    except Exception as failure:
        error = pickle.dumps(RunError(f"A worker failed with {type(failure).__name__}: {failure}"))
    return {"index": row["index"], "status": status, "error": error}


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
