"""Added value on simulated EEG whose patients are older. `pytest -m slow -s` prints the rates of docs/confounds.md."""

import numpy as np
import pandas as pd
import pytest

from gadray.cohort.simulator.subjects import simulate_recording, simulated_source, simulated_table
from gadray.job.schema import DEFAULT_CHANNELS, FeatureEntry, Job, Simulate
from gadray.models.inputs import feature_table
from gadray.models.protocol import Context, Samples
from gadray.preprocess.clean import clean
from gadray.preprocess.windows import cut
from gadray.stats.added_value import added_value
from gadray.stats.covariate_model import Design
from gadray.stats.metrics import score
from gadray.stats.predictions import Predictions
from gadray.validation.model_spec import make_model_spec
from gadray.validation.nested_search import NestedSearch
from gadray.validation.splits import subject_folds
from tests.stats.calibration import within_nominal
from tests.stats.toy_runs import make_job

pytestmark = pytest.mark.slow


def simulated_pool(effect, per_group):
    """The participants table, and PLI and relative power of one window of 16 s for each subject."""
    spec = Simulate(groups={"HC": per_group, "GAD": per_group}, seconds=16, effect=effect, age_effect=2, age_gap=20)
    job = Job(data={"path": "."}, preprocess={"artifacts": "none"})
    inputs = feature_table(job, [FeatureEntry(feature=name) for name in ("pli", "relative_power")])
    table, rows = simulated_table(spec, 0), []
    for row in table.index:
        recording = simulate_recording(simulated_source(spec, 0, row).simulated, DEFAULT_CHANNELS)
        signal = clean(recording, job.preprocess, 0)
        rows.append(inputs.compute(job, signal, cut(signal, 16, 0.0, None)))
    return table, np.concatenate(rows)


def run(table, x, seed):
    """The row of added_value for `linear`, with the balanced accuracy of the EEG alone."""
    job = make_job(2, {"models": ["linear"], "search": {"trials": 0}}, repeats=1)
    labels, subject = (table["group"] == "GAD").to_numpy(int), np.arange(len(table))
    samples, outer, inner = Samples(x, subject, subject, labels), [], []
    for fold in subject_folds(labels, job.evaluation, True, seed):
        train, test = (samples.take(np.flatnonzero(fold.test == side)) for side in (False, True))
        search = NestedSearch(make_model_spec(job, job.models[0]), train, Context(2, seed=seed))
        list(search.run())
        for rows, people, predicted in (
            (outer, test.subject, search.refit().predict(test)),
            (inner, search.winner.subjects, search.winner.predicted),
        ):
            rows.append((0 * people, 0 * people + fold.fold, people, labels[people], predicted))
    outer, inner = (Predictions(*map(np.concatenate, zip(*rows, strict=True))) for rows in (outer, inner))
    design = Design(labels, 2, outer.repeat, outer.fold, outer.subject)
    models = {("linear", 16.0): (outer, inner)}
    (row,) = added_value(table[["age", "sex"]].reset_index(drop=True), design, models, "balanced_accuracy", seed)
    return row | {"eeg": score("balanced_accuracy", outer.true, outer.predicted)}


@pytest.mark.parametrize(("effect", "pool", "cohorts"), [(0, 300, 150), (1, 75, 20)])
def test_the_eeg_adds_to_age_only_when_it_carries_the_diagnosis_itself(effect, pool, cohorts):
    table, x = simulated_pool(effect, pool)
    rng, groups = np.random.default_rng(0), table.groupby("group").indices.values()
    drawn = [np.concatenate([rng.choice(rows, 30, replace=False) for rows in groups]) for _ in range(cohorts)]
    runs = pd.DataFrame(run(table.iloc[people], x[people], seed) for seed, people in enumerate(drawn))
    means = runs[["eeg", "covariates_alone", "combined"]].mean().round(2).to_dict()
    print(f"\neffect {effect}: added value in {runs['better'].sum()} of {cohorts} cohorts, {means}")
    assert runs["eeg"].mean() > 0.6
    assert runs["better"].mean() >= 0.8 if effect else within_nominal(runs["better"])
