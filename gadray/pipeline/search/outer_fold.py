"""One outer fold on a worker: search, refit, predict the test set, explain, and publish the result."""

import socket
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gadray.job.schema import EXTERNAL
from gadray.models.protocol import Rows, Samples
from gadray.pipeline.search.journal import StoredJournal
from gadray.pipeline.search.tasks import FoldData, ResolvedEntry, SearchTask, fold_data
from gadray.pipeline.select import selected_columns
from gadray.stats import metrics
from gadray.store.scratch import Scratch
from gadray.store.study import Study
from gadray.validation.fitted import Fitted
from gadray.validation.inner_folds import FitPool
from gadray.validation.nested_search import NestedSearch
from gadray.validation.race import explained_windows
from gadray.validation.trials import Trial


def make_search(
    study: Study,
    resolved: ResolvedEntry,
    search: SearchTask,
    device: str,
    gpu_share: float = 1.0,
    after_crash: bool = False,
    pool: FitPool | None = None,
) -> NestedSearch:
    """Return the nested search on this outer fold's training data. Every process gets the same one."""
    data = fold_data(study, resolved, search)
    return NestedSearch(
        resolved.spec,
        data.samples.take(data.train),
        replace(data.context, device=device, gpu_share=gpu_share),
        groups=data.groups,
        journal=StoredJournal(Scratch(study.files, study.info.id), search.key, after_crash),
        selected=selected_columns(study, resolved, search)[0],
        pool=pool,
    )


def run_fold(
    study: Study,
    resolved: ResolvedEntry,
    search: SearchTask,
    device: str,
    after_crash: bool,
    pool: FitPool | None = None,
    gpu_share: float = 1.0,
) -> Iterator[None]:
    """Run one search, yielding after each trial. Trials that an earlier attempt finished are read from the store."""
    scratch, outer = Scratch(study.files, study.info.id), search.outer
    if scratch.read(f"folds/{search.key}"):
        return
    nested = make_search(study, resolved, search, device, gpu_share, after_crash, pool)
    for _ in nested.run():
        yield
    started = time.perf_counter()
    fitted, winner, data = nested.refit(), nested.winner, fold_data(study, resolved, search)
    result: dict[str, Any] = {"score": winner.score, "tiebreak": winner.tiebreak, "n_train": _count(data, data.train)}
    if outer.permutation or outer.share < 1:
        test = data.samples.take(data.test)
        unit = study.unit_of[test.recording]
        result["subjects"], _, result["predicted"] = metrics.by_subject(unit, test.labels, fitted.predict(test))
    else:
        result |= {
            "params": {**resolved.spec.estimator_class.defaults, **winner.params},
            "rounds": fitted.model.rounds,
            "node": socket.gethostname(),
            "device": device,
            "inner_subjects": winner.subjects,
            "inner_predicted": winner.predicted,
            "trials": [_summary(trial) for trial in nested.trials] if resolved.spec.trials else [],
            "curve": list(selected_columns(study, resolved, search)[1].items()),
            "selected": fitted.columns,
        }
        if outer.split == EXTERNAL:
            result |= _test_on_external(study, resolved, search.window, fitted)
        else:
            test = data.samples.take(data.test)
            result |= _window_predictions(study, search.window, fitted, test, data.test)
            importance = fitted.explain(explained_windows(resolved.spec, test, study.job.classifies))
            result |= {"n_test": _count(data, data.test), "importance": importance}
    result["seconds"] = sum(trial.seconds for trial in nested.trials) + time.perf_counter() - started
    if any(trial.transient for trial in nested.trials):
        scratch.replace(f"provisional/{search.key}", result)
    else:
        scratch.publish(f"folds/{search.key}", result)
        scratch.remove(f"trials/{search.key}")


def _window_predictions(study: Study, window: float, fitted: Fitted, test: Samples, rows: Rows) -> dict[str, Any]:
    """Return the recording, start and prediction of each window in `test`, which holds these `rows` of the study."""
    predicted, recording = fitted.predict(test), test.recording
    if fitted.model.input == "recording":  # Each window gets its recording's prediction.
        recording = study.arrays.windows_of_recordings(window)
        rows = np.flatnonzero(np.isin(recording, test.recording))
        recording = recording[rows]
        predicted = predicted[np.searchsorted(test.recording, recording)]
    return {
        "recording": recording.astype(np.int32),
        "start": study.arrays.start_s(window)[rows],
        "predicted": predicted,
    }


def _test_on_external(study: Study, resolved: ResolvedEntry, window: float, fitted: Fitted) -> dict[str, Any]:
    parts = []
    for number, cohort in enumerate(study.external.values()):
        test = cohort.samples(resolved.inputs, window)
        part = _window_predictions(cohort, window, fitted, test, np.arange(len(test)))
        parts.append(part | {"cohort": np.full(len(part["recording"]), number, dtype=np.int32)})
    subjects = sum(len(cohort.subjects) for cohort in study.external.values())
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return joined | {"n_test": subjects, "importance": None}


def _count(data: FoldData, rows: Rows) -> int:
    """Return how many subjects these rows hold or, under the segment split, how many windows."""
    return len(np.unique(data.samples.subject[rows])) if data.context.by_subject else len(rows)


def _summary(trial: Trial) -> dict[str, Any]:
    return {name: getattr(trial, name) for name in ("params", "score", "status", "note", "error", "seconds", "node")}
