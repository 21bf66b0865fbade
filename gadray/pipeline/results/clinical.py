"""The tables that a clinical paper needs beside the metrics: calibration, subgroups, participants, learning curve."""

from collections.abc import Callable, Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from gadray.cohort.tables.targets import is_control
from gadray.job.schema import AUTO, Job
from gadray.pipeline.results.scoring import Rows, ScoredCohort, ScoredRun
from gadray.stats import clinical
from gadray.stats.baseline_test import gain
from gadray.stats.covariates.confounds import checked_covariates, unit_columns, unit_names, without_target
from gadray.stats.intervals import Sampling, estimate
from gadray.stats.predictions import Predictions, predictions_name

_OfAuto = Callable[[ScoredCohort, str, Predictions | None], Rows]


def _of_auto(compute: _OfAuto) -> Callable[[ScoredRun], Rows]:
    """Return a table's function from one that takes a cohort, its headline split and `auto`'s inner predictions."""

    def rows(run: ScoredRun) -> Rows:
        return [
            {"model": AUTO, "split": split, "cohort": cohort.name} | row
            for cohort in run.cohorts
            if (split := "external" if cohort.name else run.job.evaluation.headline_split) in cohort.auto
            for row in compute(cohort, split, run.inner.get(predictions_name(AUTO, np.nan, split)))
        ]

    return rows


def _class_metrics(cohort: ScoredCohort, split: str, inner: Predictions | None) -> Rows:
    scored = cohort.auto[split], cohort.classes, cohort.sampling[split]
    return clinical.class_metrics(*scored, cohort.job.evaluation.prevalence) if cohort.classes else []


def _class_pairs(cohort: ScoredCohort, split: str, inner: Predictions | None) -> Rows:
    scored = cohort.auto[split], cohort.classes, cohort.sampling[split]
    return clinical.class_pairs(*scored, within_folds=split == "subject") if len(cohort.classes) > 2 else []


def _subgroups(cohort: ScoredCohort, split: str, inner: Predictions | None) -> Rows:
    if split == "segment":  # There a model can recognise people, and nothing would hold for a new patient.
        return []
    covariates = unit_columns(cohort.job, cohort.used, checked_covariates(cohort.job))
    varying = covariates.loc[:, covariates.nunique(dropna=False) > 1]
    return clinical.subgroup_results(varying, cohort.auto[split], cohort.sampling[split], pooled=split == "external")


def _sites(cohort: ScoredCohort, split: str, inner: Predictions | None) -> Rows:
    settings, used = cohort.job.evaluation, cohort.used
    column = f"column_{settings.group_by or settings.harmonize}"
    if split == "segment" or not (settings.group_by or settings.harmonize) or column not in used:
        return []
    site = used[column].astype(object).groupby(unit_names(cohort.job, used).to_numpy()).first()
    names = site.map(lambda value: f"{value:.15g}" if isinstance(value, float) else str(value), na_action="ignore")
    if names.nunique() < 2:
        return []
    names = names.fillna("missing").replace("", "missing")
    return clinical.site_results(names, cohort.auto[split], cohort.sampling[split], pooled=split == "external")


def _of_calibrated(compute: Callable[[Predictions, Sequence[str], Sampling], Rows]) -> Callable[[ScoredRun], Rows]:
    """Return a table's function from one that takes `auto`'s calibrated predictions, the classes and the sampling."""

    def rows(cohort: ScoredCohort, split: str, inner: Predictions | None) -> Rows:
        if split == "segment" or inner is None:
            return []
        predictions = clinical.recalibrated(cohort.auto[split], inner) if cohort.classes else cohort.auto[split]
        return compute(predictions, cohort.classes, cohort.sampling[split])

    return _of_auto(rows)


def _decision_curve(run: ScoredRun) -> Rows:
    prevalence, classes = run.job.evaluation.prevalence, run.main.classes
    if not classes:
        return []
    # The probabilities are calibrated to the main cohort's shares, on an external cohort too.
    shares = np.bincount(run.main.units["label"], minlength=len(classes)) / len(run.main.units)

    def curve(predictions: Predictions, classes: Sequence[str], sampling: Sampling) -> Rows:
        shifted = clinical.at_prevalence(predictions, shares, prevalence) if prevalence else predictions
        return clinical.decision_curve(shifted, classes, sampling, prevalence)

    return _of_calibrated(curve)(run)


def _participants(cohort: ScoredCohort) -> Rows:
    """Return a cohort's rows of the characteristics table."""
    job, used = cohort.job, cohort.used
    group, names = groups_of_units(job, cohort.classes, used)
    listed = dict.fromkeys([*job.evaluation.columns, *job.evaluation.describe])
    variables = unit_columns(job, used, [name for name in without_target(job, list(listed)) if name != group.name])
    continuous = {}
    if job.target and not cohort.classes:
        continuous[job.outcome] = cohort.units["label"].to_numpy()
    if "minutes_kept" in used:
        continuous["minutes of EEG used"] = used["minutes_kept"].groupby(unit_names(job, used)).sum().to_numpy()
    independent = len(variables) == len(np.unique(cohort.families))
    rows = clinical.characteristics(
        variables.assign(**continuous), group.to_numpy(), names, list(continuous), independent
    )
    return [{"cohort": cohort.name} | row for row in rows]


def groups_of_units(job: Job, classes: Sequence[str], used: pd.DataFrame) -> tuple[pd.Series, list[str]]:
    """Return each unit's group by the unit's name, and the groups in order, which may be none.

    They are the classes or, for a continuous target, the levels of a covariate named `group`. Controls come first.
    """
    if classes:
        return used["target"].groupby(unit_names(job, used)).first().rename(None), sorted(
            classes, key=lambda name: not is_control(name)
        )
    columns = unit_columns(job, used, [name for name in checked_covariates(job) if name.casefold() == "group"])
    if columns.empty or not clinical.is_categorical(columns.iloc[:, 0]):
        return pd.Series("", columns.index), []
    group = clinical.as_levels(columns.iloc[:, 0])
    return group, sorted(group.dropna().unique(), key=lambda name: (not is_control(name), name))


def _learning_curve(run: ScoredRun) -> Rows:
    """Return each model's headline metric at each share of the training subjects, and its gain from there to all."""
    cohort, partial, fits = run.main, run.tables["learning_curve_predictions"], run.fits
    if partial.empty:
        return []
    metric, rows = cohort.metric, []
    for result in cohort.model_results["subject"]:
        name = predictions_name(result.model, result.window, "subject")
        names = {"model": result.model, "window": result.window, "metric": metric}
        for share, table in partial[partial["model"] == result.model].groupby("share"):
            n_train = table.drop_duplicates(["repeat", "fold"])["n_train"].mean()
            for key, predictions in cohort.read(table):
                if predictions_name(*key) == name:
                    value = estimate(predictions, [metric], cohort.sampling["subject"])[metric]
                    rest = asdict(gain(predictions, result.estimate, value))
                    to_all = {"gain": rest["difference"], "gain_low": rest["ci_low"], "gain_high": rest["ci_high"]}
                    rows.append(names | {"share": share, "n_train": n_train} | value.columns() | to_all)
        n_train = fits.loc[fits["split"] == "subject", "n_train"].mean()
        rows.append(names | {"share": 1.0, "n_train": n_train} | result.estimate.columns())
    return rows


COMPUTED: dict[str, Callable[[ScoredRun], Rows]] = {
    "class_metrics": _of_auto(_class_metrics),
    "class_pairs": _of_auto(_class_pairs),
    "calibration": _of_calibrated(clinical.calibration),
    "calibration_curve": _of_calibrated(clinical.calibration_curve),
    "decision_curve": _decision_curve,
    "subgroups": _of_auto(_subgroups),
    "sites": _of_auto(_sites),
    "characteristics": lambda run: [row for cohort in run.cohorts for row in _participants(cohort)],
    "learning_curve": _learning_curve,
}
