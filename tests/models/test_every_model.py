"""One suite over every built-in model. A new family is tested here as soon as it is in the registry."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gadray.models.protocol import Context
from gadray.models.registry import MODELS
from gadray.stats.metrics import by_subject, score
from gadray.validation.model_spec import ModelSpec
from gadray.validation.nested_search import fit_final
from tests.models.cohorts import fitted, two_groups
from tests.models.net_sizes import SIZES
from tests.simulated import simulated

_BRIEF = {"learning_rate": 0.3, "max_rounds": 20, "patience": 5, "max_bin": 15}
LEARNING_SIZES = {
    **SIZES,
    "lightgbm": _BRIEF,
    "xgboost": _BRIEF | {"max_depth": 3},
    "catboost": _BRIEF | {"depth": 3},
    "ensemble": MODELS.load("ensemble").smallest | {"learning_rate": 0.3},
    "random_forest": {"n_estimators": 30},
    "sklearn": {"n_estimators": 30},
    "bp_bagging": {"n_estimators": 5, "num_layers": 2, "width": 32, "max_epochs": 40},
}
KINDS = {"features": "pli", "covariance": "matrices", "signal": "signal", "recording": "recording"}
TASKS = {"continuous": 0, "two_classes": 2, "three_classes": 3}

every_model = pytest.mark.parametrize("name", MODELS.built_in)
every_learner = pytest.mark.parametrize("name", [name for name in MODELS.built_in if name != "baseline"])
every_learner_cheaply = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if MODELS.load(name).input == "signal" else [])
        for name in MODELS.built_in
        if name != "baseline"
    ],
)
every_task = pytest.mark.parametrize("task", TASKS)
both_tasks = pytest.mark.parametrize("task", ["continuous", "two_classes"])


def cohort(name, task, bands=("beta",), **settings):
    groups = ("HC", "GAD", "DD") if task == "three_classes" else ("HC", "GAD")
    target = "hama" if task == "continuous" else "group"
    kind = KINDS[MODELS.load(name).input]
    return simulated(kind, target=target, groups=groups, bands=bands, **settings).samples


def few(name, task, seed=0):
    """Twelve subjects with four windows each, for what does not depend on learning."""
    return cohort(name, task, per_group=4 if task == "three_classes" else 6, seconds=8, window=2, seed=seed)


def smallest(name, task, samples=None, **context):
    family = MODELS.load(name)
    context = Context(**{"classes": TASKS[task], **context})
    return fitted(family, family.smallest, context, few(name, task) if samples is None else samples)


shared_fit = cache(smallest)


def predict(model, samples):
    return model.predict(samples.unlabelled())


def feature_count(x):
    if x.dtype.names:
        return sum(x[name][0].size for name in x.dtype.names)
    if x.ndim == 4:  # Each band's upper triangle.
        return x.shape[1] * x.shape[2] * (x.shape[2] + 1) // 2
    return x.shape[1]


def assert_valid(predicted, windows, classes):
    assert predicted.dtype == np.float64
    assert predicted.shape == ((windows, classes) if classes else (windows,))
    assert np.isfinite(predicted).all()
    if classes:
        assert predicted.min() >= 0
        np.testing.assert_allclose(predicted.sum(axis=1), 1, atol=1e-6)


@every_model
def test_defaults_smallest_and_the_ends_of_the_space_pass_the_check(name):
    family = MODELS.load(name)
    shape = {"features": (480,), "covariance": (4, 16, 16), "signal": (16, 500), "recording": (2000,)}[family.input]
    ends = [{key: value} for key, dimension in family.space.items() for value in dimension.extremes]
    for params in [{}, family.smallest, LEARNING_SIZES.get(name, {}), *ends]:
        assert set(params) <= set(family.parameter_names({}))
        family.check({**family.defaults, **params}, shape, 125)


@every_learner
def test_every_parameter_is_checked(name):
    family = MODELS.load(name)
    shape = few(name, "continuous").x.shape[1:]
    for key in family.defaults:
        for wrong in ("nonsense", -2, float("nan"), [1]):
            with pytest.raises(ValueError, match=key):
                family.check({**family.defaults, key: wrong}, shape, 125)


@every_model
@every_task
def test_predicts_a_row_for_each_window(name, task):
    test = few(name, task, seed=1)
    for windows in (1, len(test)):
        assert_valid(predict(shared_fit(name, task), test.take(np.arange(windows))), windows, TASKS[task])


@every_model
@every_task
def test_a_saved_model_predicts_the_same(name, task):
    model, test = shared_fit(name, task), few(name, task, seed=1)
    files = model.save()
    assert all(type(content) is bytes for content in files.values())
    loaded = type(model).load(model.params, Context(classes=TASKS[task]), files)
    np.testing.assert_array_equal(predict(loaded, test), predict(model, test))


@every_model
@both_tasks
def test_a_subject_s_predictions_do_not_depend_on_the_other_test_subjects(name, task):
    model, test = shared_fit(name, task), few(name, task, seed=1)
    rows = np.flatnonzero(test.subject == 7)
    np.testing.assert_allclose(predict(model, test.take(rows)), predict(model, test)[rows], rtol=1e-4, atol=1e-5)


@every_model
@both_tasks
def test_the_same_seed_gives_the_same_fit_with_no_output_and_no_files(name, task, capfd, tmp_path, monkeypatch):
    test = few(name, task, seed=1)
    expected = predict(shared_fit(name, task), test)
    monkeypatch.chdir(tmp_path)
    capfd.readouterr()
    with warnings.catch_warnings(action="error"):
        model = smallest(name, task)
        np.testing.assert_array_equal(predict(model, test), expected)
        weights = model.explain(test)
        model.save()
    assert weights is None or (weights.shape == (feature_count(test.x),) and (weights >= 0).all())
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


@every_model
def test_a_class_missing_from_training_keeps_its_column(name):
    samples = few(name, "three_classes")
    model = smallest(name, "three_classes", samples.take(np.flatnonzero(samples.y != 1)))
    predicted = predict(model, samples)
    assert_valid(predicted, len(samples), 3)
    if name not in SIZES:  # At its smallest, a net has hardly left its random start.
        assert not predicted[:, 1].any()
    loaded = type(model).load(model.params, model.context, model.save())
    np.testing.assert_array_equal(predict(loaded, samples), predicted)


@every_model
@both_tasks
@pytest.mark.parametrize("hardship", ["two_subjects", "one_label", "constant_input"])
def test_fits_degenerate_training_data(name, task, hardship):
    samples = few(name, task)
    if hardship == "two_subjects":
        samples = samples.take(np.flatnonzero(np.isin(samples.subject, samples.subject[[0, samples.y.argmax()]])))
        assert np.ptp(samples.y) > 0
    elif hardship == "one_label":
        samples = replace(samples, y=np.ones_like(samples.y))
    else:
        samples = replace(samples, x=samples.x[np.zeros(len(samples), int)])
    model = smallest(name, task, samples)
    predicted = predict(model, samples)
    assert_valid(predicted, len(samples), TASKS[task])
    loaded = type(model).load(model.params, model.context, model.save())
    np.testing.assert_array_equal(predict(loaded, samples), predicted)


@every_model
def test_fits_under_the_segment_split(name):
    test = few(name, "two_classes")
    assert_valid(predict(smallest(name, "two_classes", by_subject=False), test), len(test), 2)


@every_model
def test_a_refit_runs_the_given_rounds_on_all_the_data(name):
    samples = few(name, "continuous")
    if shared_fit(name, "continuous").rounds is None:
        np.testing.assert_array_equal(
            predict(smallest(name, "continuous", rounds=2), samples), predict(shared_fit(name, "continuous"), samples)
        )
        return
    short, long = (smallest(name, "continuous", rounds=rounds) for rounds in (1, 2))
    assert (short.rounds, long.rounds) == (1, 2)
    assert not np.array_equal(predict(short, samples), predict(long, samples))
    # One subject cannot be split, so this fit would fail if it held anyone out.
    alone = replace(samples, subject=np.zeros_like(samples.subject))
    assert smallest(name, "continuous", alone, rounds=1).rounds == 1


def on_new_subjects(name, task, metric, **settings):
    """The model's score on 30 other subjects of each group, and the baseline's."""
    train = cohort(name, task, window=2, seconds=30, **settings)
    test = cohort(name, task, window=2, seconds=12, per_group=30, seed=1, **settings)
    scores = []
    for model in (name, "baseline"):
        fit = fitted(MODELS.load(model), LEARNING_SIZES.get(model, {}), Context(classes=TASKS[task]), train)
        scores.append(score(metric, *by_subject(test.subject, test.y, predict(fit, test))[1:]))
    return scores


@every_learner
def test_learns_a_planted_diagnosis(name):
    assert on_new_subjects(name, "two_classes", "balanced_accuracy")[0] >= 0.75


@every_learner
def test_learns_a_planted_continuous_target(name):
    error, baseline = on_new_subjects(name, "continuous", "mae")
    assert error < 0.8 * baseline


@every_learner_cheaply
def test_learns_three_classes(name):
    # DD has its pattern outside beta, and the nets on the signal take one band.
    bands = None if MODELS.load(name).input == "signal" else ("theta", "beta")
    assert on_new_subjects(name, "three_classes", "balanced_accuracy", bands=bands)[0] >= 0.55


@every_learner_cheaply
def test_stays_at_chance_without_an_effect(name):
    """Guessing gets 42 of 60 subjects right once in 700 cohorts."""
    assert on_new_subjects(name, "two_classes", "balanced_accuracy", effect=0)[0] < 0.7


@cache
def balanced_accuracy_after(name, sizes, windows=(5, 5), balanced=True):
    """The mean over two training cohorts of the balanced accuracy on 400 other subjects, by the steps of a run."""
    family, params, scores = MODELS.load(name), dict(LEARNING_SIZES.get(name, {})), []
    test = two_groups(family.input, (200, 200), seed=99)
    for seed in (0, 1):
        train = two_groups(family.input, sizes, windows, seed=seed)
        spec, context = ModelSpec(family, params, {}, 0, 3, "f1_macro"), Context(2, seed=seed, balanced=balanced)
        predicted = fit_final(spec, params, train, context).predict(test)
        scores.append(score("balanced_accuracy", *by_subject(test.subject, test.y, predicted)[1:]))
    return np.mean(scores)


@every_learner_cheaply
@pytest.mark.parametrize(
    ("sizes", "windows", "balanced"),
    [((85, 15), (5, 5), True), ((30, 30), (5, 25), True), ((30, 30), (5, 25), False)],
    ids=["85_to_15", "fivefold_lengths", "fivefold_lengths_most_probable"],
)
def test_an_unbalanced_cohort_costs_under_a_tenth_of_balanced_accuracy(name, sizes, windows, balanced):
    # Equal classes need no correction, so the reference spares the inner fits.
    reference = balanced_accuracy_after(name, (50, 50), balanced=False)
    assert reference > 0.7
    assert balanced_accuracy_after(name, sizes, windows, balanced) > reference - 0.1


@every_learner_cheaply
def test_learns_a_change_between_the_visits_of_each_subject(name):
    """Every subject has one recording of each class, and the second is twice as long."""
    family = MODELS.load(name)
    train, test = (two_groups(family.input, (30, 30), (3, 6), effect=2, seed=seed) for seed in (0, 1))
    context = Context(2, per_recording=True)
    model = fitted(family, LEARNING_SIZES.get(name, {}), context, replace(train, subject=train.subject % 30))
    assert score("auc", *by_subject(test.recording, test.y, predict(model, test))[1:]) > 0.85


@every_model
def test_screening_parameters_pass_the_check(name):
    family = MODELS.load(name)
    shape = few(name, "continuous").x.shape[1:]
    ends = [{key: value} for key, dimension in family.space.items() for value in dimension.extremes]
    for params in [{}, family.smallest, *ends]:
        family.check(family.screening_params({**family.defaults, **params}, family.screening_share), shape, 125)
