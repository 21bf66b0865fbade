"""Runs independent tasks on Ray Data, with bounded retries."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import ray
from ray.exceptions import RayError

from gadray.errors import GadrayError, RunError
from gadray.launch import ray_internals
from gadray.pipeline import capacity
from gadray.process_settings import changed

ATTEMPTS = 3
_BATCHES_PER_WORKER = 4
_FEW_DEATHS = 2


class WorkersDieError(RunError):
    """Task after task killed its worker, even with a node to itself, and none succeeded."""


@dataclass(frozen=True)
class MemoryWatch:
    """Makes `run_tasks` take the death of workers for a lack of memory."""

    needed_bytes: float
    """Reserved for each task at first. With 0, only the CPUs limit how many run."""
    on_deaths: Callable[[int], None]
    """Called with the number of workers that go on."""
    may_give_up: bool
    """Whether to raise WorkersDieError, since nothing shows that any task can succeed."""


def run_tasks[Task](
    function: Callable[[Task], str],
    tasks: Sequence[Task],
    on_done: Callable[[], None],
    cpu: int = 1,
    warm_up: Callable[[], None] | None = None,
    most_per_batch: int = 1,
    needed_later: Sequence[str] = (),
    memory: MemoryWatch | None = None,
) -> dict[int, str]:
    """Call `function` on each task, and return its status texts by the task's position.

    A task that killed its worker in every attempt is left out. Tasks write their results to the store themselves.
    An exception in one ends the stage. `warm_up` runs once, on a worker, before the first task. Short tasks
    should go in batches, since each trip through Ray costs the driver and the node some time. The modules that
    are `needed_later` are imported here while the first worker starts. With `memory`, an attempt ends as soon as
    more workers have died than run at once; the second has half as many, and the last one for each node.
    """
    statuses: dict[int, str] = {}
    cluster = capacity.find_cluster()
    limits, workers = _limits(cluster, cpu), cluster.slots(capacity.Placement(cpu, 0.0))
    warming = ray.remote(max_retries=0)(lambda: warm_up()).remote() if warm_up and tasks else None
    for module in ("ray.data", *needed_later):
        import_module(module)

    def run_attempt(batch_size: int, reserved_bytes: float, most_deaths: int | None) -> bool:
        """Run the tasks without a status, and return whether all were tried."""
        left = [(index, task) for index, task in enumerate(tasks) if index not in statuses]
        rows = [{"tasks": pickle.dumps(batch)} for batch in _batches(left, workers, batch_size)]
        _configure(limits, most_deaths)
        dataset: Any = ray.data.from_items(rows, override_num_blocks=len(rows))
        if not limits:
            # Ray Data looks for a free core ten times a second, which idles workers for a quarter of short tasks.
            # Rows are tiny, so they can all wait in Ray's own queue, unless that would make an autoscaler add nodes.
            ray_internals.submit_all_at_once(dataset)
        reserved = {"memory": int(reserved_bytes)} if reserved_bytes else {}
        # The retries are ours: Ray's own never end for a task that always crashes or runs out of memory.
        with warnings.catch_warnings(action="ignore"):  # Ray deprecates the argument, and offers no other.
            dataset = dataset.flat_map(partial(_run, function), num_cpus=cpu, max_retries=0, **reserved)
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
            return False  # Too many workers died, or a node was lost with rows on it.
        return True

    for attempt in range(ATTEMPTS):
        if len(statuses) == len(tasks):
            break
        # A crash loses a whole batch, so what is tried again goes singly.
        batch_size = 1 if attempt else most_per_batch
        if memory is None:
            run_attempt(batch_size, 0, None)
            continue
        offers = capacity.memory_offers()
        reserved_bytes = _memory_to_reserve(offers, memory.needed_bytes, attempt)
        running = capacity.workers_within(offers, reserved_bytes) or workers
        if attempt:
            memory.on_deaths(running)
        if attempt < ATTEMPTS - 1:
            run_attempt(batch_size, reserved_bytes, max(running, _FEW_DEATHS))
        elif statuses or not memory.may_give_up:
            run_attempt(batch_size, reserved_bytes, None)
        elif not run_attempt(batch_size, reserved_bytes, max(running, _FEW_DEATHS)):
            if not statuses:
                raise WorkersDieError("Workers keep dying.")
            if len(statuses) < len(tasks):
                run_attempt(batch_size, reserved_bytes, None)
    return statuses


def _memory_to_reserve(offers: Sequence[tuple[int, float]], needed_bytes: float, attempt: int) -> float:
    """Return what each task reserves in this attempt: never more than a node has, since Ray would wait for ever."""
    if not offers:
        return 0
    cpus, largest = max(offers, key=lambda offer: offer[1])
    if attempt == 0:
        return min(needed_bytes, largest)
    halved = capacity.workers_within([(cpus, largest)], needed_bytes) // 2 if attempt < ATTEMPTS - 1 else 1
    # Over its share of the node, so that no further task fits, yet not so much that a similar node takes none.
    return min(max(needed_bytes, largest / (max(halved, 1) + 0.9)), largest)


def _batches[Task](tasks: Sequence[Task], workers: int, most: int) -> Iterator[Sequence[Task]]:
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


def _configure(limits: dict[str, Any], most_deaths: int | None) -> None:
    context = ray.data.DataContext.get_current()
    context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(**limits)
    context.max_errored_blocks = -1 if most_deaths is None else most_deaths
    context.execution_no_progress_timeout_s = -1  # One selection step can take hours.
    context.enable_progress_bars = False
    context.enable_operator_progress_bars = False
    context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.CRITICAL)
