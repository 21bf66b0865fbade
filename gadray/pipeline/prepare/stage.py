"""The prepare stage: Ray Data has each recording read and cleaned, and its feature arrays stored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, takewhile

from gadray.errors import InputError, RecordingError, RunError, StoreError
from gadray.features.registry import warm_up
from gadray.io.sources import Source
from gadray.job.schema import Job
from gadray.pipeline.plan.feature_arrays import RequiredArrays, missing_arrays
from gadray.pipeline.plan.memory import describe_memory, largest_first
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.progress import Progress
from gadray.printing import disk_size
from gadray.store.files import Files
from gadray.store.recordings import EPOCHS, StoredRecording

_UNUSABLE, _TRANSIENT = "unusable:", "transient:"
_REPORT = ("gadray.report.page",)
_MORE_MEMORY = "Free or ask for more memory (`memory` in a cluster file), or use less signal with data.max_seconds."


@dataclass(frozen=True)
class Failure:
    reason: str
    transient: bool
    """The recording itself may be fine, so the next submission tries it again."""


@dataclass(frozen=True)
class _Task:
    source: Source
    input_hash: str
    key: str


def prepare(plan: Plan, required: RequiredArrays, progress: Progress) -> dict[str, Failure]:
    """Compute what the store lacks, and return the failures by signal key."""
    files = Files(plan.job.store)
    tasks = {
        key: _Task(entry.source, plan.input_hashes[entry.recording], key)
        for entry in plan.cohort.usable
        if entry.source and (key := plan.signal_key(entry))
    }
    lacking = files.map(lambda key: missing_arrays(StoredRecording(files, key), required), tasks)
    todo = list(compress(tasks.values(), lacking))
    stage = progress.stage("prepare", "recordings", total=len(tasks), done=len(tasks) - len(todo))
    if not todo:
        return {}
    from gadray.pipeline import capacity
    from gadray.pipeline.ray_data import ATTEMPTS, MemoryWatch, WorkersDieError, run_tasks  # Loads Ray Data.

    def on_deaths(workers: int) -> None:
        progress.say(f"Workers died, most likely for lack of memory. Trying again with {workers} at a time.")

    compile_kernels = partial(warm_up, [spec.feature for spec in required if spec.name != EPOCHS])
    work = partial(_prepare_one, plan.job, required)
    offers, any_prepared, failures = capacity.memory_offers(), len(todo) < len(tasks), {}
    for group, needed_bytes in _by_memory(plan.job, todo, offers):
        if needed_bytes:
            progress.say(
                _short_of_memory(len(group), needed_bytes, offers, capacity.workers_within(offers, needed_bytes))
            )
        watch = MemoryWatch(needed_bytes, on_deaths, may_give_up=not any_prepared)
        try:
            statuses = run_tasks(
                work,
                group,
                stage.advance,
                warm_up=compile_kernels,
                most_per_batch=8,
                needed_later=_REPORT,
                memory=watch,
            )
        except WorkersDieError:
            raise RunError(
                "Every worker died before it finished a recording, even alone on its node: most likely for lack of "
                f"memory. The run needs {describe_memory(plan)}. {_MORE_MEMORY} Then submit it again."
            ) from None
        any_prepared |= bool(statuses)
        for index, task in enumerate(group):
            status = statuses.get(index, f"{_TRANSIENT}crashed its worker {ATTEMPTS} times; it may need more memory")
            if status:
                failures[task.key] = Failure(status.partition(":")[2], status.startswith(_TRANSIENT))
        stage.advance(len(group) - len(statuses))
    return failures


def _by_memory(job: Job, todo: list[_Task], offers: Sequence[tuple[int, float]]) -> list[tuple[list[_Task], int]]:
    """Return the tasks that every CPU can take at once, with 0, and then the others with the memory that they need."""
    each_cpu = min((memory / cpus for cpus, memory in offers), default=math.inf)
    needs = largest_first(job, [task.source for task in todo])
    large = {id(source): need for source, need in takewhile(lambda found: found[1] > each_cpu, needs)}
    groups = [
        ([task for task in todo if id(task.source) not in large], 0),
        ([task for task in todo if id(task.source) in large], max(large.values(), default=0)),
    ]
    return [group for group in groups if group[0]]


def _short_of_memory(recordings: int, needed_bytes: int, offers: Sequence[tuple[int, float]], workers: int) -> str:
    need = f"A worker needs up to {disk_size(round(needed_bytes, -7))} for {recordings:,} of the recordings"
    if workers:
        return f"{need}, so those run {workers} at a time, and not {sum(cpus for cpus, _ in offers)}."
    most = disk_size(max(memory for _, memory in offers))
    return f"{need}, and no node offers more than {most}. They run one at a time, and may fail. {_MORE_MEMORY}"


def _prepare_one(job: Job, required: RequiredArrays, task: _Task) -> str:
    """Prepare one recording. Return an empty string on success, and otherwise the prefixed reason."""
    from gadray.pipeline.prepare.worker import prepare_recording  # Loads SciPy, which only the workers need.

    try:
        prepare_recording(job, required, task.source, task.input_hash, task.key)
    except RecordingError as error:
        return f"{_UNUSABLE}{error}"
    except StoreError, RunError, InputError:
        raise
    except MemoryError:
        return f"{_TRANSIENT}its worker ran out of memory. {_MORE_MEMORY}"
    except Exception as error:
        return f"{_TRANSIENT}failed with {type(error).__name__}: {error}"
    return ""
