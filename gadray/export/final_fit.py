"""Fit one of a run's models on all its subjects, and save it."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gadray.errors import InputError
from gadray.export.choice import Choice
from gadray.export.cohort_summary import summarise_cohort
from gadray.export.model_file import (
    Manifest,
    Member,
    ModelFile,
    check_destination,
    export_seed,
    used_features,
    write_model_file,
)
from gadray.export.personal_data import describe_personal_data
from gadray.features.registry import current_algorithms
from gadray.job.schema import AUTO, BASELINE, READING_KEYS, Job
from gadray.models.inputs import model_input
from gadray.models.protocol import transformed
from gadray.models.weights import subject_weights
from gadray.process_settings import limited_threads
from gadray.stats.calibration import learn_calibration
from gadray.store.reader import Store, open_study
from gadray.store.runs import RunInfo, package_versions
from gadray.store.study import Study
from gadray.validation.fitted import Fitted
from gadray.validation.model_spec import make_context, make_model_spec, model_entries, resolve_entry
from gadray.validation.nested_search import fit_final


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
        A model's name in the results, or "auto" for the model with the best inner score. Under
        ``search.combine: average`` that is the mean of the better models.
    path : path
        The model file to write. An earlier model file is replaced, and any other file is refused.
    window : float, optional
        The window length in seconds. Default: the length with the best inner score.
    run : str, optional
        The run's id. Default: the latest run.

    Returns
    -------
    str
        A line that says which model and window length were saved, and one on the personal data that the file holds.

    Raises
    ------
    InputError
        If the run lacks the model, the window length or the subject split, or the file cannot be written.

    Examples
    --------
    >>> print(gadray.export_model("gadray.zarr", "lightgbm", "severity.gadray", window=10))
    """
    store = store if isinstance(store, Store) else Store(store)
    check_destination(Path(path))
    fits, manifest = fit_on_everyone(store, model, window, run)
    files = []
    for fitted, member in zip(fits, manifest.members, strict=True):
        try:
            files.append(fitted.save())
        except ValueError as error:
            raise InputError(f"{store.path}: the model {member.model} cannot be exported: {error}.") from error
    write_model_file(Path(path), ModelFile(manifest, files))
    best, *others = manifest.members
    saved = f"{best.model}, fitted on everyone's windows of {best.window:g} s"
    if others:
        names = ", ".join(f"{member.model} ({member.window:g} s)" for member in manifest.members)
        saved = f"the mean of {names}, each fitted on everyone"
    return f"Saved {saved}, to {path}\n{describe_personal_data(manifest)}"


def fit_on_everyone(store: Store, model: str, window: float | None, run: str | None) -> tuple[list[Fitted], Manifest]:
    """Return the chosen models fitted on all subjects, and the manifest that describes them."""
    study = open_study(store, run)
    info, job = study.info, study.job
    choice = Choice(store, study, model, window)
    fits, members = zip(*(_fit(study, fold) for fold in choice.members()), strict=True)
    settings = _settings(job, members)
    held_out = choice.out_of_fold()
    steps = current_algorithms(used_features(settings))
    references = study.recordings.get("reference", pd.Series(dtype=str))
    calibration = learn_calibration(held_out, info.classes)
    inputs = [resolve_entry(settings, entry).inputs for entry in settings.models]
    ignores_gain = not any(each.depends_on_gain for each in inputs)
    return list(fits), Manifest(
        job=settings,
        members=list(members),
        classes=list(info.classes),
        calibration=calibration,
        cohort=summarise_cohort(study, held_out, calibration, store.deviations(info.id), ignores_gain),
        subjects=held_out["subject"].nunique(),
        detector=study.detector(inputs),
        references=sorted(set(references) - {""}),
        covariate_ranges={
            name: (np.nanmin(values), np.nanmax(values))
            for name, values in study.covariates.items()
            if name in job.evaluation.adjust_for and values.dtype.kind == "f" and np.isfinite(values).any()
        },
        cautions=_cautions(store, info, None if choice.is_auto else members[0]),
        run=info.id,
        algorithms={step: info.algorithms.get(step, version) for step, version in steps.items()},
        packages=package_versions(),
    )


def _fit(study: Study, fold: pd.Series) -> tuple[Fitted, Member]:
    """Fit one model on all subjects, with the parameters of one outer fold: a row of the table `fits`."""
    job, window = study.job, float(fold["window"])
    entry = next(entry for entry in model_entries(job) if entry.label == fold["model"])
    spec, params = make_model_spec(job, entry), json.loads(fold["params"])
    samples = study.samples(model_input(job, entry, spec.estimator_class), window)
    samples = samples.take(np.flatnonzero(study.trains_on[samples.recording]))
    context = make_context(job, entry, len(study.info.classes), export_seed(job))
    rounds = int(fold["rounds"]) if spec.trials and pd.notna(fold["rounds"]) else None
    with limited_threads(context.threads):
        fitted = fit_final(spec, params, samples, context, rounds=rounds, groups=study.groups)
    is_table = spec.estimator_class.input == "features" and entry.model != BASELINE
    x = transformed(fitted.steps, samples).x if is_table else None
    return fitted, Member(
        average=None if x is None else np.average(x, axis=0, weights=subject_weights(samples, context)).tolist(),
        model=entry.label,
        window=window,
        params=params,
        columns=None if fitted.columns is None else fitted.columns.tolist(),
        typical_windows=float(np.median([len(span) for span in study.arrays.at_length(window)[0].spans])),
    )


def _settings(job: Job, members: Sequence[Member]) -> Job:
    """Return the job with only these models and window lengths, and without anything that names a path or subject."""
    content: dict[str, Any] = job.model_dump(include={"name", "seed", "preprocess", "bands", "features", "target"})
    content |= {"within": job.within.model_dump()} if job.within and job.within.combines else {}
    entries = {entry.label: entry.model_dump(exclude={"windows", "space", "params"}) for entry in model_entries(job)}
    lengths = sorted({member.window for member in members})
    return Job.model_validate(
        content
        | {
            "data": {"path": ".", **job.data.model_dump(include=READING_KEYS)},
            "windows": job.windows.model_dump() | {"seconds": lengths, "store_epochs": False},
            "models": [entries[label] for label in dict.fromkeys(member.model for member in members)],
            "evaluation": job.evaluation.model_dump(include={"adjust_for", "harmonize"}),
        }
    )


def _cautions(store: Store, info: RunInfo, member: Member | None) -> list[str]:
    """Return the warnings about the run that every prediction should carry. Without a member, those of `auto`."""
    tests, confounds = store.comparisons(info.id), store.confounds(info.id)
    if not tests.empty:
        own = tests["model"] == AUTO
        if member is not None:
            own = (tests["model"] == member.model) & (tests["window"] == member.window)
        tests = tests[own & (tests["other"] == BASELINE) & (tests.get("cohort", "") == "")]
    confounded = [row.get("alone") or row["predictors"] for row in confounds.to_dict("records") if row["better"]]
    cautions = {
        "trained on simulated data": info.simulated,
        "from a quick run": info.quick,
        "trained on shuffled labels": info.job.evaluation.shuffle_labels,
        "not shown to beat the baseline": tests.empty or not tests["better"].any(),
        f"its cohort had a confound ({', '.join(confounded)})": bool(confounded),
    }
    for row in store.controls(info.id).to_dict("records"):
        text = f"it may have learnt the negative control {row['control']}, which went with the target"
        cautions[text] = row["related"]
    return [text for text, holds in cautions.items() if holds]
