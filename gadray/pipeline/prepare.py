"""The prepare stage: one Ray Data task per recording reads, cleans, and writes its packs to the store."""

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gadray.cohort.entries import Source
from gadray.cohort.reading.reader import read_recording
from gadray.cohort.sources import content_hash
from gadray.errors import InputError, RecordingError, RunError, StoreError
from gadray.evaluation.inputs import band_signals
from gadray.features.bands import BandSignals
from gadray.features.protocol import axis_labels
from gadray.features.registry import make_feature, warm_up
from gadray.job.schema import Job
from gadray.pipeline.packs import PackKind
from gadray.pipeline.plan import Plan
from gadray.pipeline.progress import Progress
from gadray.preprocess.clean import clean
from gadray.preprocess.fingerprint import fingerprint, signal_hash
from gadray.preprocess.signal import CleanSignal, WindowSet
from gadray.preprocess.windows import cut
from gadray.store.files import Files
from gadray.store.recordings import EPOCHS, StoredRecording

Needed = dict[PackKind, list[float]]
_UNUSABLE, _UNLUCKY = "unusable:", "unlucky:"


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


def prepare(plan: Plan, needed: Needed, progress: Progress) -> dict[str, Failure]:
    """Computes what the store lacks. Returns the signals that could not be made, by key."""
    files = Files(plan.job.store)
    tasks = {
        key: _Task(entry.source, plan.input_hashes[entry.recording], key)
        for entry in plan.cohort.usable
        if entry.source and (key := plan.signal_key(entry))
    }
    lacking = files.map(lambda key: _missing(StoredRecording(files, key), needed), tasks)
    todo = list(compress(tasks.values(), lacking))
    stage = progress.stage("prepare", "recordings", total=len(tasks), done=len(tasks) - len(todo))
    if not todo:
        return {}
    from gadray.pipeline.tasks import ATTEMPTS, run_tasks  # Loads Ray Data, which takes a second.

    warm_up(kind.feature for kind in needed if kind.name != EPOCHS)
    statuses = run_tasks(partial(_prepare_one, plan.job, needed), todo, stage.advance)
    failures = {}
    for index, task in enumerate(todo):
        status = statuses.get(index, f"{_UNLUCKY}crashed its worker {ATTEMPTS} times; it may need more memory")
        if status:
            failures[task.key] = Failure(status.partition(":")[2], status.startswith(_UNLUCKY))
    stage.advance(len(todo) - len(statuses))
    return failures


def _missing(stored: StoredRecording, needed: Needed) -> Needed:
    spans = stored.spans([kind.key for kind in needed]) if stored.record() else {}
    missing = {kind: [s for s in lengths if (kind.key, s) not in spans] for kind, lengths in needed.items()}
    return {kind: lengths for kind, lengths in missing.items() if lengths}


def _prepare_one(job: Job, needed: Needed, task: _Task) -> str:
    """Empty when the recording is in the store, and otherwise why it is not."""
    stored = StoredRecording(Files(job.store), task.key)
    try:
        with threadpool_limits(1):  # Sums depend on the thread count, and every node must give the same signal.
            _write_packs(job, stored, _signal(job, stored, task), _missing(stored, needed))
    except RecordingError as error:
        return f"{_UNUSABLE}{error}"
    except (StoreError, RunError, InputError):
        raise
    except Exception as error:
        return f"{_UNLUCKY}failed with {type(error).__name__}: {error}"
    return ""


def _signal(job: Job, stored: StoredRecording, task: _Task) -> CleanSignal:
    if stored.record() is None:
        recording = read_recording(task.source, job.data)
        if content_hash(task.source) != task.input_hash:
            raise RunError(f"{task.source.path}: changed while the job was running. Submit the job again.")
        signal = clean(recording, job.preprocess, job.seed)
        if stored.write_signal(signal, recording.acquisition, signal_hash(recording), fingerprint(recording)):
            return signal
    return stored.read_signal()


def _write_packs(job: Job, stored: StoredRecording, signal: CleanSignal, missing: Needed) -> None:
    lengths = {seconds for wanted in missing.values() for seconds in wanted}
    windows = {seconds: cut(signal, seconds, job.windows.overlap, job.preprocess.reject_uv) for seconds in lengths}
    filtered: dict[tuple[str, ...], BandSignals] = {}
    for kind, wanted in missing.items():
        # Epochs take their bands one by one, so they share the filtering of the features.
        bands = tuple(job.bands) if kind.name == EPOCHS else kind.bands
        if bands not in filtered:
            filtered[bands] = band_signals(job, signal, bands)
        labels = {"band": list(kind.bands)}
        if kind.name == EPOCHS:
            labels["channel"] = list(signal.channels)
            for seconds in wanted:
                compute = partial(_epochs, filtered[bands], kind.bands)
                stored.write_pack(kind.key, EPOCHS, labels, {seconds: windows[seconds]}, compute)
        else:
            labels |= {axis: axis_labels(axis, signal.channels) for axis in make_feature(kind.feature).axes}
            compute = partial(_features, filtered[bands], kind, tuple(map(len, labels.values())))
            stored.write_pack(kind.key, kind.name, labels, {s: windows[s] for s in wanted}, compute)


def _epochs(signals: BandSignals, bands: tuple[str, ...], windows: WindowSet) -> NDArray[np.float32]:
    return np.stack([signals.epochs(windows, band) for band in bands], axis=1)


def _features(signals: BandSignals, kind: PackKind, shape: tuple[int, ...], windows: WindowSet) -> NDArray[np.float32]:
    values = np.asarray(make_feature(kind.feature).compute(signals, windows), dtype=np.float32)
    if values.shape != (len(windows.first), *shape):
        raise RunError(
            f"The feature {kind.name} returned the shape {values.shape}, not {(len(windows.first), *shape)}."
        )
    if not np.isfinite(values).all():
        raise RecordingError(f"the feature {kind.name} is not finite in some of its windows")
    return values
