"""The tables of metrics, tests and checks, computed from a run's out-of-fold predictions."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gadray.job.schema import AUTO, BASELINE, Job
from gadray.pipeline.results.clinical import Rows, auto_tables, learning_curve, participants
from gadray.pipeline.results.scoring import ScoredCohort
from gadray.report.sentences import RunFacts, checks
from gadray.stats import confounds
from gadray.stats.added_value import added_value
from gadray.stats.covariate_model import Design
from gadray.stats.metrics import predicted_class
from gadray.stats.permutation_test import permutation_tests, predictions_name
from gadray.stats.predictions import Predictions
from gadray.stratification import subject_strata
from gadray.validation.splits import subject_folds

_COLUMNS = {
    "results": "model window split level metric mean std ci_low ci_high fold_std cohort",
    "scores": "model window split level repeat fold metric value cohort",
    "comparisons": "split level metric model window other other_window difference ci_low ci_high p p_holm better "
    "test cohort",
    "permutations": "model window split metric observed null_mean permutations p",
    "confounds": "source predictors metric mean ci_low ci_high p better alone",
    "confound_tests": "source predictor metric mean ci_low ci_high p p_holm associated",
    "added_value": "model window covariates metric covariates_alone combined difference ci_low ci_high p p_holm better",
    "class_metrics": "model split cohort class metric mean ci_low ci_high",
    "calibration": "model split cohort class metric mean ci_low ci_high",
    "calibration_curve": "model split cohort class predicted observed n ci_low ci_high",
    "decision_curve": "model split cohort class threshold net_benefit treat_all",
    "subgroups": "model split cohort covariate level n metric mean ci_low ci_high baseline",
    "characteristics": "cohort variable level group n missing mean sd median q1 q3 count p",
    "learning_curve": "model window share n_train metric mean ci_low ci_high gain gain_low gain_high",
}


def aggregate(
    job: Job,
    classes: Sequence[str],
    recordings: pd.DataFrame,
    fits: pd.DataFrame,
    predictions: pd.DataFrame,
    permuted: pd.DataFrame,
    overlaps: pd.DataFrame,
    *,
    simulated: bool = False,
    optional: Mapping[str, pd.DataFrame] | None = None,
) -> dict[str, pd.DataFrame]:
    """Return the run's tables of statistics by name, and its checks.

    A run without models has no predictions, and gets only the checks on its recordings. `simulated` is
    for files that the simulator wrote, which the job does not show. `optional` may hold the tables inner_predictions,
    learning_curve_predictions, external_recordings, and permutations if that test was computed elsewhere.
    """
    given: dict[str, pd.DataFrame] = defaultdict(pd.DataFrame, optional or {})
    external = given["external_recordings"]
    rare: list[tuple[str, str, float, float]] = []
    inseparable: list[tuple[str, str]] = []
    if len(predictions):
        main = ScoredCohort(job, classes, "", recordings, fits)
        cohorts = [main]
        if len(external):
            cohorts += [
                ScoredCohort(job, classes, str(name), table, fits)
                for name, table in external.groupby("cohort", sort=False)
            ]
        for cohort in cohorts:
            cohort.score(predictions[predictions["cohort"] == cohort.name] if len(external) else predictions)
        permutations = given["permutations"]
        if permutations.empty:
            tests = permutation_tests(main.metric, main.by_fold, permuted, classes, main.subjects, main.recordings)
            permutations = _table("permutations", tests)
        design = _design(main)
        rows = _rows(cohorts, design, permutations, given["inner_predictions"])
        rows["learning_curve"] = learning_curve(main, given["learning_curve_predictions"], fits)
        tables = {name: _table(name, rows[name]) for name in _COLUMNS} | {"permutations": permutations}
        scores = pd.concat([table for cohort in cohorts for table in cohort.scores], ignore_index=True)
        tables["scores"] = scores[_COLUMNS["scores"].split()]
        if "out_of_distribution" in external:
            shares = {cohort.name: cohort.used["out_of_distribution"].astype(float).mean() for cohort in cohorts[1:]}
            tables["results"]["out_of_distribution"] = tables["results"]["cohort"].map(shares).astype(float)
        rare, inseparable = _rarely_predicted(main), _inseparable(main, design)
    else:
        tables = {name: _table(name, []) for name in _COLUMNS}
    simulated = simulated or bool(job.data.simulate)
    facts = RunFacts(job, classes, simulated, recordings, fits, overlaps, external, rare, inseparable)
    return tables | {"checks": checks(facts, tables)}


def _rows(
    cohorts: list[ScoredCohort], design: Design, permutations: pd.DataFrame, inner_table: pd.DataFrame
) -> dict[str, Rows]:
    """Return the rows of most tables, by table. The main cohort comes first."""
    main, job = cohorts[0], cohorts[0].job
    inner = {predictions_name(*key): each for key, each in main.read(inner_table)} if len(inner_table) else {}
    rows: dict[str, Rows] = defaultdict(list)
    for cohort in cohorts:
        rows["results"] += cohort.results
        rows["comparisons"] += cohort.comparisons(permutations)
        rows["characteristics"] += participants(cohort)
        split = "external" if cohort.name else job.evaluation.headline_split
        if split in cohort.auto:
            for name, table in auto_tables(cohort, split, inner.get(predictions_name(AUTO, np.nan, split))).items():
                rows[name] += table
    facts = confounds.subject_facts(job, main.used)
    for source, table in facts.items():
        if not table.empty:
            tests = confounds.confound_tests(table, design, main.metric, job.seed)
            rows["confound_tests"] += [{"source": source} | test for test in tests]
            rows["confounds"].append({"source": source} | confounds.confound_summary(tests))
    if inner and not facts["covariates"].empty:
        rows["added_value"] = _added_value(main, facts["covariates"], design, inner)
    return rows


def _design(main: ScoredCohort) -> Design:
    """Return the folds of the subject split or, if the job has none, those that it would have."""
    job, labels, subject = main.job, main.units["label"].to_numpy(), main.units["subject"].to_numpy()
    if results := main.model_results.get("subject"):
        tested = max((result.subjects for result in results), key=lambda predictions: len(predictions.unit))
        repeat, fold, unit = tested.repeat, tested.fold, tested.unit
    else:
        folds = subject_folds(subject_strata(labels, subject, job.classifies), job.evaluation, job.classifies, job.seed)
        number, unit = np.nonzero([fold.test[subject] for fold in folds])
        repeat, fold = np.array([(fold.repeat, fold.fold) for fold in folds])[number].T
    return Design(labels, len(main.classes), repeat, fold, unit, subject if job.per_recording else None)


def _added_value(main: ScoredCohort, covariates: pd.DataFrame, design: Design, inner: dict[str, Predictions]) -> Rows:
    models = {
        (result.model, result.window): (
            result.subjects,
            inner[predictions_name(result.model, result.window, "subject")],
        )
        for result in main.model_results.get("subject", [])
        if result.model != BASELINE and np.array_equal(result.subjects.unit, design.unit)
    }
    by_site = main.job.evaluation.group_by is not None
    return added_value(covariates, design, models, main.metric, main.job.seed, by_site) if models else []


def _rarely_predicted(main: ScoredCohort) -> list[tuple[str, str, float, float]]:
    """Return (model, class, predicted share, true share) where the first share is under a fifth of the second."""
    found = []
    for result in main.model_results[main.job.evaluation.headline_split] if main.classes else []:
        rows = result.subjects
        predicted, true = (
            np.bincount(labels, minlength=rows.classes) / len(labels)
            for labels in (predicted_class(rows.predicted), rows.true)
        )
        rare: list[int] = np.flatnonzero(predicted < true / 5).tolist() if result.model != BASELINE else []
        found += [(result.model, main.classes[label], predicted[label], true[label]) for label in rare]
    return found


def _inseparable(main: ScoredCohort, design: Design) -> list[tuple[str, str]]:
    """Return each column or acquisition fact that all but determines the target, with the class that it singles out."""
    job = main.job
    columns = confounds.unit_columns(job, main.used, confounds.without_target(job, job.evaluation.columns))
    return [
        (name, "" if label is None else main.classes[label])
        for facts in (columns, confounds.subject_facts(job, main.used)["acquisition"])
        for name, label in confounds.inseparable(facts, design, job.seed)
    ]


def _table(name: str, rows: Rows) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=_COLUMNS[name].split())
