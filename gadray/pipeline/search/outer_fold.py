"""One outer fold on a worker: search, refit, predict the test set, explain, and publish the result."""

import socket
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.models.protocol import Samples
from gadray.pipeline.search.journal import StoredJournal
from gadray.pipeline.search.tasks import ResolvedEntry, SearchTask, fold_data
from gadray.pipeline.select import selected_columns
from gadray.stats import metrics
from gadray.store.scratch import Scratch
from gadray.store.study import Study
from gadray.validation.nested_search import Fitted, NestedSearch, Trial, narrow


def run_fold(
    study: Study, resolved: ResolvedEntry, search: SearchTask, device: str, after_crash: bool
) -> Iterator[None]:
    """Run one search, yielding after each trial. Trials that an earlier attempt finished are read from the store."""
    scratch = Scratch(study.files, study.info.id)
    if scratch.read(f"folds/{search.key}"):
        return
    data = fold_data(study, resolved, search)
    train, test = data.samples.take(data.train), data.samples.take(data.test)
    selected, curve = selected_columns(study, resolved, search)
    nested = NestedSearch(
        resolved.spec,
        train,
        replace(data.context, device=device),
        groups=data.groups,
        journal=StoredJournal(scratch, search.key, after_crash),
        selected=selected,
    )
    for _ in nested.run():
        yield
    started = time.perf_counter()
    fitted = nested.refit()
    predicted = fitted.predict(test)
    winner = nested.winner
    result: dict[str, Any] = {"score": winner.score, "tiebreak": winner.tiebreak}
    if search.outer.permutation:
        result["subjects"], _, result["predicted"] = metrics.by_subject(test.subject, test.labels, predicted)
    else:
        result |= {
            "params": {**resolved.spec.estimator_class.defaults, **winner.params},
            "rounds": fitted.model.rounds,
            "n_train": _count(train, data.context.by_subject),
            "n_test": _count(test, data.context.by_subject),
            "node": socket.gethostname(),
            "recording": test.recording.astype(np.int32),
            "start": study.arrays.start_s(search.window)[data.test],
            "predicted": predicted,
            "inner_subjects": winner.subjects,
            "inner_predicted": winner.predicted,
            "trials": [_summary(trial) for trial in nested.trials] if resolved.spec.trials else [],
            "curve": list(curve.items()),
            "importance": _importance(fitted, test),
        }
    result["seconds"] = sum(trial.seconds for trial in nested.trials) + time.perf_counter() - started
    if any(trial.transient for trial in nested.trials):
        scratch.replace(f"provisional/{search.key}", result)
    else:
        scratch.publish(f"folds/{search.key}", result)
        scratch.remove(f"trials/{search.key}")


def _count(samples: Samples, by_subject: bool) -> int:
    return len(np.unique(samples.subject)) if by_subject else len(samples)


def _summary(trial: Trial) -> dict[str, Any]:
    return {name: getattr(trial, name) for name in ("params", "score", "error", "seconds", "node")}


def _importance(fitted: Fitted, test: Samples) -> NDArray[np.float64] | None:
    """Return weights that sum to 1 over all the features, with 0 for those that selection dropped."""
    weights = fitted.model.explain(narrow(test, fitted.columns)) if fitted.model.input == "features" else None
    if weights is None or not weights.sum() > 0:
        return None
    importance = np.zeros(test.x.shape[1])
    importance[slice(None) if fitted.columns is None else fitted.columns] = weights / weights.sum()
    return importance
