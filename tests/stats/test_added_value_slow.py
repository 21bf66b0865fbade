"""Added value on simulated EEG whose patients are older. `pytest -m slow -s` prints the rates of docs/confounds.md."""

import numpy as np
import pandas as pd
import pytest

from gadray.cohort.simulator.subjects import simulate_recording, simulated_source, simulated_table
from gadray.job.schema import DEFAULT_CHANNELS, FeatureEntry, Job, Simulate
from gadray.models.inputs import feature_table
from gadray.models.protocol import Samples
from gadray.preprocess.clean import clean
from gadray.preprocess.windows import cut
from tests.stats.calibration import within_nominal
from tests.stats.toy_runs import evaluated, make_job

pytestmark = pytest.mark.slow
FEATURES = ["pli", "relative_power"]


def simulated_pool(effect, per_group):
    """The participants table, and PLI and relative power of one window of 16 s for each subject."""
    spec = Simulate(groups={"HC": per_group, "GAD": per_group}, seconds=16, effect=effect, age_effect=2, age_gap=20)
    job = Job(data={"path": "."}, preprocess={"artifacts": "none"})
    inputs = feature_table(job, [FeatureEntry(feature=name) for name in FEATURES])
    table, rows = simulated_table(spec, 0), []
    for row in table.index:
        recording = simulate_recording(simulated_source(spec, 0, row).simulated, DEFAULT_CHANNELS)
        signal = clean(recording, job.preprocess, 0)
        rows.append(inputs.compute(job, signal, cut(signal, 16, 0.0, None)))
    return table, np.concatenate(rows)


def run(table, x, seed):
    """The row of added_value for `linear`, with the balanced accuracy of the EEG alone."""
    keys = {"features": FEATURES, "models": ["linear"], "search": {"trials": 0}, "seed": seed}
    job = make_job(2, keys, repeats=1, covariates=["age", "sex"])
    subject, covariates = np.arange(len(table)), {name: table[name].to_numpy() for name in ("age", "sex")}
    tables = evaluated(job, lambda _: Samples(x, subject, subject, (table["group"] == "GAD").to_numpy(int), covariates))
    alone = tables["results"].query("model == 'linear' and level == 'subject' and metric == 'balanced_accuracy'")
    return tables["added_value"].query("model == 'linear'").iloc[0].to_dict() | {"eeg": alone["mean"].item()}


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
