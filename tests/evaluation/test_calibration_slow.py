"""How often the verdicts fire, over many cohorts. `pytest -m slow -s` prints the rates of docs/results.md."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gadray.evaluation.headline import headline_metric
from gadray.evaluation.metrics import by_subject
from gadray.evaluation.outcomes import Outcome
from gadray.evaluation.permutations import outcome_name, permutation_tests
from gadray.evaluation.recipe import make_recipe, model_entries
from gadray.evaluation.scoring import as_loss
from gadray.evaluation.search import NestedSearch
from gadray.evaluation.splits import permuted, subject_folds
from gadray.evaluation.verdict import ALPHA
from gadray.models.protocol import Context
from tests.evaluation.calibration import null_confounds, verdicts, within_nominal
from tests.evaluation.toy_runs import (
    SCHEMES,
    Run,
    as_table,
    cross_validate,
    make_features,
    make_job,
    make_labels,
    make_recordings,
)
from tests.simulated import simulated

pytestmark = pytest.mark.slow

FEATURES = ("pli", "relative_power")
PERMUTATIONS = 19


@pytest.mark.parametrize("classes", [2, 3, 0])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_verdicts_on_random_features(scheme, classes):
    each, family, bootstrap_alone = verdicts(scheme, classes, cohorts=500)
    planted, _, _ = verdicts(scheme, classes, cohorts=50, subjects=54, effect=2, feature_counts=(3,))
    confounds = null_confounds(scheme, classes, cohorts=150)
    print(
        f"\n{scheme}, {classes} classes: bootstrap alone {bootstrap_alone.mean():.1%}, "
        f"one model {each.mean():.1%} (by size {each.mean(axis=0).round(3)}), any model {family.mean():.1%}, "
        f"confound {confounds.mean():.1%}, planted {planted.mean():.0%}"
    )
    assert all(map(within_nominal, [*each.T, family, confounds]))
    assert planted.mean() >= 0.8


@pytest.mark.parametrize("classes", [("HC", "GAD"), ()])
def test_permutations_on_random_features(classes):
    rng, job = np.random.default_rng(0), make_job(classes, folds=3, repeats=1)
    subjects, fired = [f"s{number:03}" for number in range(24)], []
    for seed in range(400):
        labels = make_labels(len(classes), 24, rng)
        x = make_features(labels, 5, 0, rng)
        dealings = [labels, *(permuted(labels, seed * 1000 + n) for n in range(PERMUTATIONS))]
        real, *null = (
            cross_validate(x, y, len(classes), subject_folds(y, job.evaluation, bool(classes), seed)) for y in dealings
        )
        joined = Outcome(*map(np.concatenate, zip(*(vars(outcome).values() for outcome in null), strict=True)))
        table = as_table(joined, classes, "ridge", 4.0)
        table["permutation"] = np.arange(len(table)) // 24 + 1
        observed = {outcome_name("ridge", 4.0, "subject"): real}
        (row,) = permutation_tests(headline_metric(job), observed, table, classes, subjects)
        fired.append(row["p"] <= ALPHA)
    print(f"\npermutation test, {len(classes)} classes: {np.mean(fired):.1%}")
    assert within_nominal(fired)


def nested_predictions(job, cohorts, labels, seed):
    """Each model's search and refit in every outer fold, and auto's choice on their inner scores."""
    classes, tables = cohorts[FEATURES[0]].classes, []
    context = Context(classes=len(classes), seed=seed)
    for fold in subject_folds(labels, job.evaluation, bool(classes), seed):
        losses, outcomes = {}, {}
        for entry in model_entries(job):
            samples = cohorts.get(entry.label, cohorts[FEATURES[0]]).samples
            samples = replace(samples, y=labels[samples.subject])
            train, test = (samples.take(np.flatnonzero(fold.test[samples.subject] == side)) for side in (0, 1))
            search = NestedSearch(make_recipe(job, entry), train, context)
            list(search.run())
            losses[entry.label] = as_loss(job.objective, search.winner.score), search.winner.tiebreak
            subjects, true, predicted = by_subject(test.subject, test.labels, search.refit().predict(test))
            place = np.full(len(true), fold.repeat), np.full(len(true), fold.fold)
            outcomes[entry.label] = Outcome(*place, subjects, true, predicted)
        tables.append(as_table(outcomes[min(FEATURES, key=losses.get)], classes, "auto", np.nan))
        tables += [as_table(outcome, classes, name, 4.0) for name, outcome in outcomes.items()]
    return pd.concat(tables, ignore_index=True)


def simulated_run(target, effect, seed):
    """Whether auto beats the baseline, whether any model does, and whether the permutation test fires."""
    cohorts = {name: simulated(name, effect=effect, seed=seed, target=target, seconds=16) for name in FEATURES}
    classes, samples = cohorts[FEATURES[0]].classes, cohorts[FEATURES[0]].samples
    labels = by_subject(samples.subject, samples.labels, samples.labels)[1]
    top = {
        "models": [{"model": "linear", "name": name} for name in FEATURES],
        "search": {"trials": 0, "inner_folds": 1},
    }
    job = make_job(classes, top, folds=3, repeats=1, permutations=PERMUTATIONS)
    dealt = [
        nested_predictions(job, cohorts, permuted(labels, seed * 1000 + n), seed).assign(permutation=n)
        for n in range(1, PERMUTATIONS + 1)
    ]
    run = Run(job, classes, make_recordings(labels, classes), nested_predictions(job, cohorts, labels, seed))
    tables = run.aggregate(pd.concat(dealt))
    better = tables["comparisons"].query("other == 'baseline'").set_index("model")["better"]
    p = tables["permutations"].query("model == 'auto'")["p"].item()
    return {"auto": better["auto"], "any model": better.drop("auto").any(), "permutation": p <= ALPHA}


def test_verdicts_on_simulated_eeg():
    null, planted = (
        pd.DataFrame(simulated_run(target, effect, seed) for seed in seeds for target in ("group", "hama"))
        for effect, seeds in ((0.0, range(30)), (1.0, range(30, 35)))
    )
    for name, runs in (("null", null), ("planted", planted)):
        print(f"\n{name}, of {len(runs)} runs: {runs.sum().to_dict()}")
    assert null.apply(within_nominal).all()
    assert (planted.mean() >= 0.8).all()
