"""The table `controls`: whether what is not brain goes with the target, and whether the EEG model adds to it."""

import math

import pandas as pd

from gadray.pipeline.results.covariates import added_to
from gadray.pipeline.results.scoring import Rows, ScoredRun
from gadray.preprocess.controls import MEASURES
from gadray.printing import listed
from gadray.stats.baseline_test import ALPHA
from gadray.stats.covariates.confounds import permuted_targets, unit_names
from gadray.stats.covariates.controls import control_tests, unit_measures
from gadray.stats.covariates.model import cross_validate, kernel_features
from gadray.stats.intervals import estimate

_MOST_NAMED = 3


def controls(run: ScoredRun) -> Rows:
    """Return a row for each control that the recordings allow."""
    job, used, table = run.job, run.main.used, run.tables["control_measures"]
    if table.empty or not job.evaluation.controls:
        return []
    unit = unit_names(job, used).set_axis(used["recording"].astype(str))
    measures = unit_measures(table, unit)
    if job.within and job.uses("change"):  # The model sees a change, so it is their change that could mislead it.
        is_last = (used["level"] == job.within.levels[-1]).to_numpy()
        measures = unit_measures(table, unit[is_last]) - unit_measures(table, unit[~is_last])
    rows = []
    for control, test in control_tests(measures, permuted_targets(run.design, job.seed)).items():
        added = next(iter(added_to(run, measures[test.related], only_auto=True)), {})
        rows.append(
            {"control": control, "metric": run.main.metric, "p": test.p, "related": test.p < ALPHA}
            | _score(run, measures[test.measures])
            | {"measure": next(iter(test.measures), "")}
            | {"finding": listed(_finding(table, name) for name in _one_of_each_kind(test.related)[:_MOST_NAMED])}
            | {"added_p": added.get("p", math.nan), "adds": added.get("better", False)}
        )
    return rows


def _score(run: ScoredRun, measures: pd.DataFrame) -> dict[str, float]:
    """Return the headline metric of a model that sees these measures alone, in the run's folds."""
    design, metric = run.design, run.main.metric
    predictions = (
        design.baseline() if measures.empty else design.predictions(cross_validate(design, kernel_features(measures)))
    )
    result = estimate(predictions, [metric], design.sampling())[metric]
    return {"score": result.mean, "ci_low": result.interval[0], "ci_high": result.interval[1]}


def _one_of_each_kind(names: list[str]) -> list[str]:
    """Return the first of the measures that differ only in their frequencies, since one cause moves them all."""
    kinds = [name.rstrip("_0123456789") for name in names]
    return [name for place, name in enumerate(names) if kinds[place] not in kinds[:place]]


def _finding(table: pd.DataFrame, name: str) -> str:
    """Return a measure's description, and for a peak the frequency at which most recordings have it."""
    measure = MEASURES[name]
    found_hz = table.loc[table["measure"] == measure.frequency, "value"]
    if found_hz.empty:
        return measure.description
    usual = found_hz[found_hz.round() == found_hz.round().mode().iloc[0]]
    return f"{measure.description} (most often near {round(usual.median(), 1):g} Hz)"
