from pathlib import Path

import numpy as np
import pytest
import skops.io
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import PoissonRegressor

from gadray.errors import InputError
from gadray.job.schema import Job
from gadray.models.classic.sklearn_estimator import SklearnEstimator, _new_estimator
from gadray.models.protocol import Context
from gadray.pipeline.plan.checks import check_job
from tests.models.classic.test_classic import scaled
from tests.models.cohorts import fitted, table, two_groups


@pytest.mark.parametrize(
    ("classes", "peer", "params"),
    [(3, ExtraTreesClassifier, {"n_estimators": 5, "max_depth": 3}), (0, PoissonRegressor, {"alpha": 0.3})],
)
def test_it_is_the_named_estimator_on_standardised_features(classes, peer, params):
    samples, test = table(classes), table(classes, seed=1)
    model = fitted(SklearnEstimator, {"estimator": peer.__name__, **params}, Context(classes, seed=4), samples)
    expected = scaled(peer(**params, **({"random_state": 4} if classes else {})), samples)
    np.testing.assert_allclose(
        model.predict(test), (expected.predict_proba if classes else expected.predict)(test.x), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("classes", "name", "params"),
    [
        (2, "HistGradientBoostingClassifier", {"max_iter": 5, "min_samples_leaf": 5}),
        (3, "RidgeClassifier", {}),
        (2, "LinearDiscriminantAnalysis", {"solver": "lsqr", "shrinkage": "auto"}),
        (2, "KNeighborsClassifier", {}),
        (2, "CalibratedClassifierCV", {"cv": 2}),
        (0, "PLSRegression", {}),
        (0, "GradientBoostingRegressor", {"n_estimators": 10}),
    ],
)
def test_estimators_of_every_kind_learn_from_unequal_lengths_and_can_be_saved(classes, name, params):
    samples, test = table(classes, effect=3).take(np.r_[0:48, 48:108:3]), table(classes, effect=3, seed=1)
    model = fitted(SklearnEstimator, {"estimator": name, **params}, Context(classes), samples)
    predicted = model.predict(test)
    assert np.corrcoef(predicted @ np.arange(classes) if classes else predicted, test.y)[0, 1] > 0.7
    loaded = SklearnEstimator.load(model.params, model.context, model.save())
    np.testing.assert_allclose(loaded.predict(test), predicted)


def test_an_estimator_s_own_folds_keep_subjects_whole():
    samples = table(0)
    folds = fitted(SklearnEstimator, {"estimator": "LassoCV", "cv": 3}, Context(), samples)._estimator.cv
    assert len(folds) == 3
    assert not any(set(samples.subject[train]) & set(samples.subject[held]) for train, held in folds)


def test_an_estimator_without_sample_weights_is_given_as_many_windows_of_each_subject():
    samples = two_groups("features", (40, 40), (5, 25))
    model = fitted(SklearnEstimator, {"estimator": "LinearDiscriminantAnalysis"}, Context(2), samples)
    assert model._estimator.priors_ == pytest.approx([0.5, 0.5], abs=0.05)


def check(**entry):
    job = {"data": {"path": "."}, "target": {"column": "group", "task": "classification"}}
    check_job(Job.model_validate(job | {"models": [{"model": "sklearn", **entry}]}))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"estimator": "os.system"}, "must name a classifier or regressor of scikit-learn"),
        ({"estimator": "StandardScaler"}, "must name a classifier or regressor of scikit-learn"),
        ({"estimator": "ExtraTreeClasifier"}, "Did you mean 'ExtraTreeClassifier'"),
        ({"estimator": "Ridge"}, "Ridge is no classifier"),
        ({"estimator": "VotingClassifier"}, "wraps other estimators"),
        ({"estimator": "SVC", "gama": 1}, "no parameter 'gama'. Did you mean 'gamma'"),
        ({"estimator": "SVC", "C": -1}, "'C' parameter of SVC must be"),
        ({"estimator": "SVC", "probability": True}, "would split each subject's windows"),
        ({"estimator": "MLPClassifier", "early_stopping": True}, "would split each subject's windows"),
        ({"estimator": "GradientBoostingClassifier", "n_iter_no_change": 3}, "would split each subject's windows"),
        ({"random_state": 1}, "follows the job's seed"),
    ],
)
def test_mistakes_are_refused_before_the_run(params, message):
    with pytest.raises(InputError, match=message):
        check(params=params)


def test_both_ends_of_a_space_are_checked():
    check(params={"estimator": "SVC"}, space={"C": {"loguniform": [0.1, 10]}})
    with pytest.raises(InputError, match="'nu' parameter"):
        check(params={"estimator": "NuSVC"}, space={"nu": {"uniform": [0.1, 2]}})


def test_a_file_with_other_objects_or_a_damaged_tree_is_refused():
    model = fitted(SklearnEstimator, {"n_estimators": 2}, Context(2), table(2))
    files = model.save()
    model._estimator.estimators_[1].tree_.children_left[0] = 10**6
    for content, message in [
        (Path("x"), "cannot be loaded safely"),
        (PoissonRegressor(), "another estimator"),
        (model._estimator, "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            SklearnEstimator.load(model.params, Context(2), files | {"estimator.skops": skops.io.dumps(content)})


@pytest.mark.parametrize(("loss", "rule"), [("hinge", "pa1"), ("squared_hinge", "pa2")])
def test_a_job_may_still_name_the_passive_aggressive_classifier(loss, rule):
    params = {"estimator": "PassiveAggressiveClassifier", "C": 0.5, "loss": loss}
    made = _new_estimator(params, classifies=True).get_params()
    assert (made["learning_rate"], made["eta0"], made["loss"], made["penalty"]) == (rule, 0.5, "hinge", None)
    assert "C" in SklearnEstimator.parameter_names(params)
