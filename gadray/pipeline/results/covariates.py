"""What the models show beyond the covariates: added value, the verdict under `adjust_for`, and what that left in."""

from typing import Any

import numpy as np
import pandas as pd

from gadray.job.schema import AUTO, BASELINE
from gadray.models.microstate_step import MicrostateMaps
from gadray.models.multiview.kernels import unit_views
from gadray.models.protocol import Context, fit_steps
from gadray.pipeline.results.scoring import Rows, ScoredRun
from gadray.stats.comparisons import holm
from gadray.stats.covariates.added_value import ConditionalTest, added_value, follows_covariate
from gadray.stats.covariates.confounds import families, unit_columns, unit_names
from gadray.stats.intervals import ALPHA
from gadray.stats.metrics import Floats, by_subject
from gadray.stats.predictions import predictions_name


def added_value_table(run: ScoredRun) -> Rows:
    """Return the rows for the covariates or, if the job lists none, for what it adjusts for."""
    covariates = run.facts["covariates"]
    return added_to(run, _adjusted(run) if covariates.empty else covariates)


def added_to(run: ScoredRun, covariates: pd.DataFrame, only_auto: bool = False) -> Rows:
    """Return what each model adds to these columns, which have a row for each unit. It needs the subject split."""
    if not run.inner or covariates.empty:
        return []
    models = {
        (each.model, each.window): (each.subjects, run.inner[predictions_name(each.model, each.window, "subject")])
        for each in run.main.model_results.get("subject", [])
        if (each.model == AUTO if only_auto else each.model != BASELINE)
        and np.array_equal(each.subjects.unit, run.design.unit)
    }
    by_site, features = run.job.evaluation.group_by is not None, _features(run, list(models))
    return added_value(covariates, run.design, models, run.main.metric, run.job.seed, by_site, features)


def beyond_adjusted(run: ScoredRun, comparisons: Rows) -> Rows:
    """Return the comparisons, in which a model that is adjusted beats the baseline only beyond those covariates.

    An adjustment is never perfect. The permutation test allows for that, and any other test is joined by a second
    one, so that p is the larger of the two.
    """
    tested = [row for row in comparisons if row["other"] == BASELINE and row["test"] != "permutation"]
    if not tested or (adjusted := _adjusted(run)).empty:
        return comparisons
    second = {("", row["model"], str(row["window"])): row for row in added_to(run, adjusted)}
    for cohort in run.cohorts[1:]:
        given = unit_columns(run.job, cohort.used, run.job.evaluation.adjust_for).reset_index(drop=True)
        family = families(cohort.job, cohort.used)[cohort.units["subject"]]
        test = ConditionalTest(cohort.units["label"].to_numpy(), len(cohort.classes), given, family, run.job.seed)
        for each in cohort.model_results["external"]:
            p = test.p(by_subject(each.subjects.unit, each.subjects.true, each.subjects.predicted)[2])
            second[cohort.name, each.model, str(each.window)] = {"p": p, "p_holm": p}
    for row in tested:
        if row["split"] != "segment" and (found := second.get((row["cohort"], row["model"], str(row["window"])))):
            row |= {name: np.maximum(row[name], found[name]) for name in ("p", "p_holm")}
            row["better"] = bool(row["better"] and row["p_holm"] < ALPHA)
    return comparisons


def adjustment_checks(run: ScoredRun) -> Rows:
    """Return, for each column that was adjusted for, whether the predictions of `auto` still follow it."""
    auto = next((each.subjects for each in run.main.model_results.get("subject", []) if each.model == AUTO), None)
    if auto is None or (adjusted := _adjusted(run)).empty:
        return []
    units, labels, predicted = by_subject(auto.unit, auto.true, auto.predicted)
    family = run.design.families[run.design.subjects[units]]
    p = [follows_covariate(predicted, labels, auto.classes, adjusted[name].iloc[units], family) for name in adjusted]
    return [
        {"model": AUTO, "covariate": name, "p": own, "p_holm": corrected, "carried": bool(corrected < ALPHA)}
        for name, own, corrected in zip(adjusted, p, holm(p), strict=True)
    ]


def _adjusted(run: ScoredRun) -> pd.DataFrame:
    table = unit_columns(run.job, run.main.used, run.job.evaluation.adjusted_columns)
    return table.loc[:, table.nunique(dropna=False) > 1]


def _features(run: ScoredRun, models: list[tuple[str, float]]) -> dict[Any, list[Floats]]:
    """Return each model's features (unit, feature), and for `auto` those of all. A net on the signal has none."""
    if (dataset := run.dataset) is None:
        return {}
    names = unit_names(run.job, dataset.recordings).to_numpy(str)
    unit, views, of_model = np.unique(names, return_inverse=True)[1], dict[str, list[Floats]](), {}
    for position, entry in enumerate(run.job.models):
        inputs = dataset.resolve(position).inputs
        for window in run.job.windows_of(entry) if inputs.kind not in ("signal", "none") else ():
            if (key := f"{inputs} {window}") not in views:
                samples = dataset.samples(inputs, window)
                if options := dataset.resolve(position).spec.microstates:  # The test holds nobody out.
                    samples = fit_steps([MicrostateMaps(options, Context())], samples)
                views[key] = unit_views(samples, unit[samples.recording])
            of_model[entry.label, window] = views[key]
    everything = [view for own in views.values() for view in own]
    return {key: everything if key[0] == AUTO else of_model.get(key, []) for key in models}
