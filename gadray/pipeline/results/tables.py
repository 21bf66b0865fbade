"""The run's tables of fits, predictions, trials and features, joined from the outer folds' results."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.pipeline.results.auto import Fit, auto_fits
from gadray.pipeline.search.tasks import SearchTask, resolve_entry, subject_labels
from gadray.stats.importance import count_selected
from gadray.stats.metrics import predicted_class
from gadray.store.study import Study
from gadray.validation.joint_selection import best_size
from gadray.validation.model_spec import model_entries

_FEATURE = ["feature", "band", "item"]


def collect(study: Study, searches: list[SearchTask], results: Mapping[str, dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """Return the tables by name, with rows for `auto` added. `results` holds each search's result by its key."""
    entries = [resolve_entry(study.job, entry) for entry in model_entries(study.job)]
    fits = [Fit(entries[s.entry].entry.label, s.window, s.outer, results[s.key], entries[s.entry]) for s in searches]
    fits = [*auto_fits(study, fits), *fits]
    permuted = [fit for fit in fits if fit.outer.permutation]
    partial = [fit for fit in fits if fit.outer.share < 1]
    real = [fit for fit in fits if not fit.outer.permutation and fit.outer.share == 1]
    searched = [fit for fit in real if not fit.members]
    return {
        "fits": _fits(real),
        "predictions": _predictions(study, real),
        "inner_predictions": _per_unit(study, real, "inner_subjects", "inner_predicted"),
        "permuted_predictions": _per_unit(
            study, permuted, "subjects", "predicted", permutation=[fit.outer.permutation for fit in permuted]
        ),
        "learning_curve_predictions": _per_unit(
            study,
            partial,
            "subjects",
            "predicted",
            share=[fit.outer.share for fit in partial],
            n_train=[fit.result["n_train"] for fit in partial],
        ),
        "trials": _trials(searched),
        "selection_curve": _curves(study.job.objective, searched),
        "importance": _importance(study, searched),
        **_selected(study, searched),
    }


def _fit_columns(fits: Sequence[Fit], counts: Any = 1) -> dict[str, Any]:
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


def _fits(fits: list[Fit]) -> pd.DataFrame:
    rows = [
        {
            "inner_score": fit.result["score"],
            "params": json.dumps(fit.result["params"]),
            "rounds": math.nan if fit.result["rounds"] is None else float(fit.result["rounds"]),
            **{name: fit.result[name] for name in ("n_train", "n_test", "node")},
            "seconds": 0.0 if fit.members else fit.result["seconds"],
            "chosen_model": fit.members[0].model if fit.members else "",
            "chosen_window": fit.members[0].window if fit.members else math.nan,
            "averaged": json.dumps([[member.model, member.window] for member in fit.members]) if fit.members else "",
            "device": fit.result.get("device", ""),
        }
        for fit in fits
    ]
    return _joined(_fit_columns(fits), rows)


def _joined(fit_columns: dict[str, Any], rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(fit_columns), pd.DataFrame(rows)], axis=1)


def _predictions(study: Study, fits: list[Fit]) -> pd.DataFrame:
    cohorts = [study, *study.external.values()]
    counts = [len(fit.result["recording"]) for fit in fits]
    cohort = np.concatenate(
        [np.broadcast_to(fit.result.get("cohort", -1) + 1, count) for fit, count in zip(fits, counts, strict=True)]
    )
    # A number for each recording of all cohorts together.
    recording = _stacked(fits, "recording") + np.cumsum([0, *(len(each.recordings) for each in cohorts)])[cohort]
    names = {
        column: _categories([name for each in cohorts for name in each.recordings[column]])[recording]
        for column in ("subject", "recording")
    }
    true = np.concatenate([each.labels[each.unit_of] for each in cohorts])[recording]
    columns = _fit_columns(fits, counts) | names | {"start": _stacked(fits, "start")}
    columns |= _prediction_columns(study, true, _stacked(fits, "predicted"))
    return pd.DataFrame(columns | {"cohort": pd.Categorical.from_codes(cohort, ["", *study.external])}, copy=False)


def _per_unit(study: Study, fits: list[Fit], units: str, predicted: str, **of_fit: list[Any]) -> pd.DataFrame:
    """Return a row per fit and unit, from the results' entries of these names. `of_fit` has further columns."""
    if not fits:
        return pd.DataFrame()
    counts, unit = [len(fit.result[units]) for fit in fits], _stacked(fits, units)
    labels = {number: subject_labels(study, number) for number in {fit.outer.permutation for fit in fits}}
    true = np.concatenate([labels[fit.outer.permutation][fit.result[units]] for fit in fits])
    columns = _fit_columns(fits, counts) | {name: np.repeat(values, counts) for name, values in of_fit.items()}
    columns["subject"] = pd.Categorical.from_codes(study.subject_of_unit[unit], study.subjects)
    if study.job.per_recording:
        columns["recording"] = pd.Categorical.from_codes(unit, study.recordings["recording"].tolist())
    return pd.DataFrame(columns | _prediction_columns(study, true, _stacked(fits, predicted)), copy=False)


def _stacked(fits: list[Fit], name: str) -> NDArray[Any]:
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


def _trials(fits: list[Fit]) -> pd.DataFrame:
    rows = [
        {
            "trial": number,
            "params": json.dumps(trial["params"]),
            "score": trial["score"],
            "status": trial.get("status", "failed" if trial["error"] else "ok"),
            **{name: trial[name] for name in ("error", "seconds", "node")},
            "note": trial.get("note", ""),
        }
        for fit in fits
        for number, trial in enumerate(fit.result["trials"])
    ]
    return _joined(_fit_columns(fits, [len(fit.result["trials"]) for fit in fits]), rows)


def _curves(objective: str, fits: list[Fit]) -> pd.DataFrame:
    curves = [dict(fit.result["curve"]) for fit in fits]
    rows = [
        {"size": size, "score": score, "chosen": size == best_size(objective, curve)}
        for curve in curves
        for size, score in curve.items()
    ]
    return _joined(_fit_columns(fits, [len(curve) for curve in curves]), rows)


def _by_model(fits: list[Fit], entry: str) -> dict[tuple[str, float, str], list[Fit]]:
    """Return the fits whose result has this entry, by model, window and split."""
    grouped = defaultdict(list)
    for fit in fits:
        if fit.result.get(entry) is not None:
            grouped[fit.model, fit.window, fit.outer.split].append(fit)
    return grouped


def _importance(study: Study, fits: list[Fit]) -> pd.DataFrame:
    tables = []
    for (model, window, split), folds in _by_model(fits, "importance").items():
        resolved = folds[0].resolved
        weights = np.mean([fit.result["importance"] for fit in folds], axis=0)
        table = resolved.inputs.importance_table(study.info.channels, weights)
        method = resolved.spec.estimator_class.explanation(study.job.classifies)
        names = {"model": model, "window": window, "split": split, "method": method}
        tables.append(table.assign(**names)[[*names, *table]])
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _selected(study: Study, fits: list[Fit]) -> dict[str, pd.DataFrame]:
    """Return the tables selected, with a row per fold and selected feature, and selected_counts."""
    selected, counts = [], []
    for (model, window, split), folds in _by_model(fits, "selected").items():
        inputs = folds[0].resolved.inputs
        features = pd.DataFrame(inputs.columns(study.info.channels), columns=_FEATURE)
        band_of = {label: band for n in range(len(inputs.features)) for label, band in inputs.labels(n).items()}
        columns = _stacked(folds, "selected")
        table = pd.DataFrame(_fit_columns(folds, [len(fit.result["selected"]) for fit in folds]))
        selected.append(pd.concat([table, features.iloc[columns].reset_index(drop=True)], axis=1))
        frequency = np.bincount(columns, minlength=len(features)) / len(folds)
        table = count_selected(features.assign(band=features["band"].map(band_of)), frequency)
        counts.append(table.assign(model=model, window=window, split=split)[["model", "window", "split", *table]])
    if not selected:
        return {}
    return {
        "selected": pd.concat(selected, ignore_index=True).astype(
            dict.fromkeys(["model", "split", *_FEATURE], "category")
        ),
        "selected_counts": pd.concat(counts, ignore_index=True),
    }
