"""The run's tables of fits, predictions, trials and importance, joined from the outer folds' results."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.job.schema import AUTO, BASELINE
from gadray.pipeline.search.tasks import OuterFold, ResolvedEntry, SearchTask, resolve_entry, subject_labels
from gadray.stats.metrics import predicted_class
from gadray.store.study import Study
from gadray.validation.joint_selection import best_size
from gadray.validation.model_spec import model_entries
from gadray.validation.objective import as_loss


@dataclass(frozen=True)
class _Fit:
    """One model at one window length in one outer fold. For `auto`, `chosen` is the fit that it stands for."""

    model: str
    window: float
    outer: OuterFold
    result: dict[str, Any]
    resolved: ResolvedEntry
    chosen: "_Fit | None" = None


def collect(study: Study, searches: list[SearchTask], results: Mapping[str, dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """Return the tables by name, with rows for `auto` added. `results` holds each search's result by its key."""
    entries = [resolve_entry(study.job, entry) for entry in model_entries(study.job)]
    fits = [_Fit(entries[s.entry].entry.label, s.window, s.outer, results[s.key], entries[s.entry]) for s in searches]
    fits = [*_auto(study.job.objective, fits), *fits]
    real = [fit for fit in fits if not fit.outer.permutation]
    searched = [fit for fit in real if fit.chosen is None]
    return {
        "fits": _fits(real),
        "predictions": _predictions(study, real),
        "inner_predictions": _per_subject(study, real, "inner_subjects", "inner_predicted"),
        "permuted_predictions": _per_subject(study, [f for f in fits if f.outer.permutation], "subjects", "predicted"),
        "trials": _trials(searched),
        "selection_curve": _curves(study.job.objective, searched),
        "importance": _importance(study, searched),
    }


def _auto(objective: str, fits: list[_Fit]) -> list[_Fit]:
    """Return the fit of `auto` in each outer fold: that with the best inner score. No test score is looked at."""
    candidates = defaultdict(list)
    for fit in fits:
        if fit.resolved.entry.model != BASELINE:
            candidates[fit.outer].append(fit)
    best = [
        min(in_fold, key=lambda fit: (as_loss(objective, fit.result["score"]), fit.result["tiebreak"]))
        for in_fold in candidates.values()
    ]
    return [_Fit(AUTO, math.nan, fit.outer, fit.result, fit.resolved, chosen=fit) for fit in best]


def _fit_columns(fits: Sequence[_Fit], counts: Any = 1) -> dict[str, Any]:
    """Return the columns that identify each fit, with its row repeated `counts` times."""
    rows = np.repeat(np.arange(len(fits)), np.asarray(counts, dtype=np.intp))
    return {
        "model": _categories([fit.model for fit in fits])[rows],
        "window": np.array([fit.window for fit in fits], dtype=np.float64)[rows],
        "split": _categories([fit.outer.split for fit in fits])[rows],
        "repeat": np.array([fit.outer.repeat for fit in fits], dtype=np.int32)[rows],
        "fold": np.array([fit.outer.fold for fit in fits], dtype=np.int32)[rows],
    }


def _categories(names: list[str]) -> pd.Categorical:
    return pd.Categorical(names, categories=list(dict.fromkeys(names)))


def _fits(fits: list[_Fit]) -> pd.DataFrame:
    rows = [
        {
            "inner_score": fit.result["score"],
            "params": json.dumps(fit.result["params"]),
            "rounds": math.nan if fit.result["rounds"] is None else float(fit.result["rounds"]),
            **{name: fit.result[name] for name in ("n_train", "n_test", "node")},
            "seconds": 0.0 if fit.chosen else fit.result["seconds"],
            "chosen_model": fit.chosen.model if fit.chosen else "",
            "chosen_window": fit.chosen.window if fit.chosen else math.nan,
        }
        for fit in fits
    ]
    return _joined(_fit_columns(fits), rows)


def _joined(fit_columns: dict[str, Any], rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(fit_columns), pd.DataFrame(rows)], axis=1)


def _predictions(study: Study, fits: list[_Fit]) -> pd.DataFrame:
    recording, start, predicted = (_stacked(fits, name) for name in ("recording", "start", "predicted"))
    subject = study.subject_of[recording]
    columns = _fit_columns(fits, [len(fit.result["recording"]) for fit in fits]) | {
        "subject": pd.Categorical.from_codes(subject, study.subjects),
        "recording": pd.Categorical.from_codes(recording, study.recordings["recording"].tolist()),
        "start": start,
    }
    return pd.DataFrame(columns | _prediction_columns(study, study.labels[subject], predicted), copy=False)


def _per_subject(study: Study, fits: list[_Fit], subjects: str, predicted: str) -> pd.DataFrame:
    if not fits:
        return pd.DataFrame()
    counts = [len(fit.result[subjects]) for fit in fits]
    labels = {number: subject_labels(study, number) for number in {fit.outer.permutation for fit in fits}}
    true = np.concatenate([labels[fit.outer.permutation][fit.result[subjects]] for fit in fits])
    columns = _fit_columns(fits, counts)
    if any(labels):
        columns["permutation"] = np.repeat([fit.outer.permutation for fit in fits], counts)
    columns["subject"] = pd.Categorical.from_codes(_stacked(fits, subjects), study.subjects)
    return pd.DataFrame(columns | _prediction_columns(study, true, _stacked(fits, predicted)), copy=False)


def _stacked(fits: list[_Fit], name: str) -> NDArray[Any]:
    return np.concatenate([fit.result[name] for fit in fits])


def _prediction_columns(study: Study, true: NDArray[Any], predicted: NDArray[np.float64]) -> dict[str, Any]:
    classes = list(study.info.classes)
    if not classes:
        return {"true": true, "predicted": predicted}
    return {
        "true": pd.Categorical.from_codes(true, classes),
        "predicted": pd.Categorical.from_codes(predicted_class(predicted), classes),
        **{f"proba_{name}": predicted[:, number] for number, name in enumerate(classes)},
    }


def _trials(fits: list[_Fit]) -> pd.DataFrame:
    rows = [
        {
            "trial": number,
            "params": json.dumps(trial["params"]),
            "score": trial["score"],
            "status": "failed" if trial["error"] else "ok",
            **{name: trial[name] for name in ("error", "seconds", "node")},
        }
        for fit in fits
        for number, trial in enumerate(fit.result["trials"])
    ]
    return _joined(_fit_columns(fits, [len(fit.result["trials"]) for fit in fits]), rows)


def _curves(objective: str, fits: list[_Fit]) -> pd.DataFrame:
    curves = [dict(fit.result["curve"]) for fit in fits]
    rows = [
        {"size": size, "score": score, "chosen": size == best_size(objective, curve)}
        for curve in curves
        for size, score in curve.items()
    ]
    return _joined(_fit_columns(fits, [len(curve) for curve in curves]), rows)


def _importance(study: Study, fits: list[_Fit]) -> pd.DataFrame:
    explained = defaultdict(list)
    for fit in fits:
        if fit.result["importance"] is not None:
            explained[fit.model, fit.window, fit.outer.split].append(fit)
    tables = []
    for (model, window, split), folds in explained.items():
        resolved = folds[0].resolved
        table = pd.DataFrame(resolved.inputs.columns(study.info.channels), columns=["feature", "band", "item"])
        method = resolved.spec.estimator_class.explanation(study.job.classifies)
        table = table.assign(model=model, window=window, split=split, method=method)
        table["weight"] = np.mean([fit.result["importance"] for fit in folds], axis=0)
        tables.append(table[["model", "window", "split", "method", "feature", "band", "item", "weight"]])
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
