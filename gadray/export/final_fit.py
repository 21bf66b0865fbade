"""Fit one of a run's models on all its subjects, and save it."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gadray.errors import InputError, suggest
from gadray.export.calibration import learn_calibration
from gadray.export.model_file import Manifest, ModelFile, check_destination, write_model_file
from gadray.export.predictor import model_context
from gadray.features.stage_versions import current_algorithms
from gadray.job.schema import AUTO, BASELINE, Job, ModelEntry
from gadray.models.inputs import model_input
from gadray.store.reader import Store, open_study
from gadray.store.runs import RunInfo, package_versions
from gadray.validation.model_spec import make_model_spec, model_entries
from gadray.validation.nested_search import Fitted, narrow, select_columns
from gadray.validation.objective import as_loss


def export_model(
    store: Store | str | os.PathLike[str],
    model: str,
    path: str | os.PathLike[str],
    *,
    window: float | None = None,
    run: str | None = None,
) -> str:
    """Fit one of a run's models on all its subjects and save it, as `gadray export` does.

    Parameters
    ----------
    store : Store or path
        The store of a finished run with the subject split.
    model : str
        A model's name in the results, or "auto" for the model with the best inner score.
    path : path
        The model file to write. An earlier model file is replaced, and any other file is refused.
    window : float, optional
        The window length in seconds. Default: the length with the best inner score.
    run : str, optional
        The run's id. Default: the latest run.

    Returns
    -------
    str
        A sentence that says which model and window length were saved.

    Raises
    ------
    InputError
        If the run lacks the model, the window length or the subject split, or the file cannot be written.

    Examples
    --------
    >>> gadray.export_model("gadray.zarr", "lightgbm", "severity.gadray", window=10)
    "Saved lightgbm, fitted on everyone's windows of 10 s, to severity.gadray"
    """
    store = store if isinstance(store, Store) else Store(store)
    check_destination(Path(path))
    fitted, manifest = fit_on_everyone(store, model, window, run)
    (entry,), (seconds,) = manifest.job.models, manifest.job.windows.seconds
    try:
        files = fitted.model.save()
    except ValueError as error:
        raise InputError(f"{store.path}: the model {entry.label} cannot be exported: {error}.") from error
    write_model_file(Path(path), ModelFile(manifest, files))
    return f"Saved {entry.label}, fitted on everyone's windows of {seconds:g} s, to {path}"


def fit_on_everyone(store: Store, model: str, window: float | None, run: str | None) -> tuple[Fitted, Manifest]:
    """Return the model fitted on all subjects, with the parameters of the outer fold with the best inner score."""
    info = store.info(run)
    folds = _chosen_folds(store, info, model, window)
    best = folds.loc[folds["loss"].idxmin()]
    entry = next(entry for entry in model_entries(info.job) if entry.label == best["model"])
    spec, params = make_model_spec(info.job, entry), json.loads(best["params"])
    samples = open_study(store, info.id).samples(model_input(info.job, entry, spec.estimator_class), best["window"])

    context = model_context(info.job, entry, len(info.classes))
    rounds = int(best["rounds"]) if spec.trials and pd.notna(best["rounds"]) else None
    with threadpool_limits(context.threads):
        fitted = Fitted(
            spec.estimator_class(params, replace(context, rounds=rounds)), select_columns(spec, samples, context)
        )
        fitted.model.fit(narrow(samples, fitted.columns))

    held_out = _out_of_fold(store, info, best["model"], best["window"])
    steps = current_algorithms(entry.features or info.job.features)
    return fitted, Manifest(
        job=_settings(info.job, entry, best["window"]),
        params=params,
        columns=None if fitted.columns is None else fitted.columns.tolist(),
        classes=list(info.classes),
        calibration=learn_calibration(held_out, info.classes),
        subjects=held_out["subject"].nunique(),
        typical_windows=float(np.median(np.unique(samples.recording, return_counts=True)[1])),
        cautions=_cautions(store, info, best["model"], best["window"]),
        run=info.id,
        algorithms={step: info.algorithms.get(step, version) for step, version in steps.items()},
        packages=package_versions(),
    )


def _chosen_folds(store: Store, info: RunInfo, model: str, window: float | None) -> pd.DataFrame:
    """Return the outer folds of the model and window with the best mean inner score, among those asked for."""
    where = f"{store.path}: the run {info.id}"
    if info.job.target is None:
        raise InputError(f"{where} has no models. Add a target and models to its job.")
    if "subject" not in info.job.evaluation.splits:
        raise InputError(
            f"{where} has no subject split, and only held-out subjects can calibrate a model for new people. "
            "Add subject to evaluation.splits and submit again."
        )
    fits = store.fits(info.id)
    if model not in set(fits["model"]):
        raise InputError(f"{where} has no model '{model}'. {suggest(model, fits['model'].unique())}")
    fits = fits[fits["split"] == "subject"]
    fits = fits[~fits["model"].isin([AUTO, BASELINE]) if model == AUTO else fits["model"] == model]
    if window is not None and window not in set(fits["window"]):
        lengths = ", ".join(f"{length:g}" for length in fits["window"].unique())
        raise InputError(f"{where} has {model} for windows of {lengths} s, not {window:g} s. Choose one of those.")
    fits = fits if window is None else fits[fits["window"] == window]
    fits = fits.assign(loss=[as_loss(info.job.objective, score) for score in fits["inner_score"]])
    return min((folds for _, folds in fits.groupby(["model", "window"], sort=False)), key=lambda f: f["loss"].mean())


def _out_of_fold(store: Store, info: RunInfo, model: str, window: float) -> pd.DataFrame:
    rows = store.predictions(info.id)
    return rows[(rows["model"] == model) & (rows["window"] == window) & (rows["split"] == "subject")]


def _settings(job: Job, entry: ModelEntry, window: float) -> Job:
    """Return the job with only this model and window length, and without anything that names a path or subject."""
    content: dict[str, Any] = job.model_dump(include={"name", "seed", "preprocess", "bands", "features", "target"})
    reading = job.data.model_dump(include={"channels", "rename", "scale", "matrix", "max_seconds"})
    return Job.model_validate(
        content
        | {
            "data": {"path": ".", **reading},
            "windows": job.windows.model_dump() | {"seconds": [window], "store_epochs": False},
            "models": [entry.model_dump(exclude={"windows", "space", "params"})],
        }
    )


def _cautions(store: Store, info: RunInfo, model: str, window: float) -> list[str]:
    """Return the warnings about the run that every prediction of this model should carry."""
    tests, confounds = store.comparisons(info.id), store.confounds(info.id)
    beats = (
        not tests.empty
        and (
            tests["better"] & (tests["model"] == model) & (tests["window"] == window) & (tests["other"] == BASELINE)
        ).any()
    )
    cautions = {
        "trained on simulated data": info.simulated,
        "from a quick run": info.quick,
        "trained on shuffled labels": info.job.evaluation.shuffle_labels,
        "not shown to beat the baseline": not beats,
        "its cohort had a confound": not confounds.empty and confounds["better"].any(),
    }
    return [text for text, holds in cautions.items() if holds]
