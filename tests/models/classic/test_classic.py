from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skops.io
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from gadray.models.baseline import Baseline
from gadray.models.classic import perceptron
from gadray.models.classic.bp_bagging import BPBagging
from gadray.models.classic.knn import KNN
from gadray.models.classic.linear import Linear
from gadray.models.classic.perceptron import train_perceptron
from gadray.models.classic.random_forest import RandomForest
from gadray.models.classic.svm import SVM
from gadray.models.protocol import Context, Samples
from gadray.models.tabular import arrays_from_bytes, arrays_to_bytes
from tests.models.cohorts import fitted, table


def scaled(estimator, samples):
    return make_pipeline(StandardScaler(), estimator).fit(samples.x.astype(float), samples.y)


def watch_fits(monkeypatch, estimator):
    """Collects (the fitted estimator, x, keyword arguments) of every fit."""
    fits, fit = [], estimator.fit

    def watched(self, x, y, **keywords):
        fits.append((self, x, keywords))
        return fit(self, x, y, **keywords)

    monkeypatch.setattr(estimator, "fit", watched)
    return fits


@pytest.mark.parametrize(("by_subject", "median", "prior"), [(True, 1, [1 / 3, 2 / 3, 0]), (False, 0, [0.6, 0.4, 0])])
def test_the_baseline_counts_subjects_or_windows(by_subject, median, prior):
    subject = np.array([0, 0, 0, 1, 2])
    samples = Samples(np.empty((5, 0)), subject, subject, np.array([0, 0, 0, 1, 1]))
    assert fitted(Baseline, {}, Context(by_subject=by_subject), samples).predict(samples).tolist() == [median] * 5
    assert fitted(Baseline, {}, Context(3, by_subject), samples).predict(samples)[0] == pytest.approx(prior)


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_linear_is_scikit_learn_s_with_the_penalty_per_feature_and_subject(classes):
    samples, test = table(classes), table(classes, seed=1)
    penalty = 0.1 * 12 * 6
    predicted = fitted(Linear, {}, Context(classes), samples).predict(test)
    peer = scaled(LogisticRegression(alpha=penalty) if classes else Ridge(penalty), samples)
    np.testing.assert_allclose(predicted, (peer.predict_proba if classes else peer.predict)(test.x), atol=1e-3)


def test_linear_weighs_classes_equally_and_not_by_their_windows():
    samples = table(2, subjects=40, effect=0)
    samples = replace(samples, y=(samples.subject < 8).astype(int)).take(np.r_[0:48, 48:240:3])
    rare = [
        fitted(Linear, {"alpha": 1e6, "class_weight": weight}, Context(2), samples).predict(samples)[0, 1]
        for weight in ("none", "balanced")
    ]
    assert rare == pytest.approx([0.2, 0.5], abs=0.01)


def test_knn_is_scikit_learn_s_on_standardised_features():
    samples, test = table(3), table(3, seed=1)
    expected = scaled(KNeighborsClassifier(), samples).predict_proba(test.x)
    np.testing.assert_allclose(fitted(KNN, {}, Context(3), samples).predict(test), expected)


@pytest.mark.parametrize("classes", [2, 3])
def test_svm_probabilities_keep_the_machine_s_decisions(classes):
    samples, test = table(classes, effect=0.7), table(classes, effect=0.7, seed=1)
    predicted = fitted(SVM, {}, Context(classes), samples).predict(test)
    np.testing.assert_array_equal(predicted.argmax(axis=1), scaled(SVC(break_ties=True), samples).predict(test.x))


def test_svm_is_not_made_confident_by_recognising_subjects():
    samples = table(2, subjects=30, effect=0, fingerprint=3, features=30)
    by_subject, by_window = (
        fitted(SVM, {}, Context(2, by_subject), samples).predict(samples).max(axis=1).mean()
        for by_subject in (True, False)
    )
    assert by_subject < 0.8
    assert by_window > 0.95


@pytest.mark.parametrize("content", [Path("elsewhere"), Ridge(), SVC(kernel="linear")])
def test_svm_loads_nothing_but_its_machine(content):
    files = fitted(SVM, {}, Context(2), table(2)).save()
    with pytest.raises(ValueError, match="support vector machine"):
        SVM.load({}, Context(2), files | {"svm.skops": skops.io.dumps(content)})


@pytest.mark.parametrize("by_subject", [True, False])
def test_the_forest_is_the_mean_of_scikit_learn_s_trees_on_draws_of_units(by_subject, monkeypatch):
    trees = watch_fits(monkeypatch, DecisionTreeClassifier)
    samples, test = table(3, effect=0.5), table(3, seed=1)
    model = fitted(RandomForest, {"n_estimators": 8}, Context(3, by_subject, threads=2), samples)
    expected = np.mean([tree.predict_proba(test.x) for tree, _, _ in trees], axis=0)
    np.testing.assert_allclose(model.predict(test), expected)
    draws = np.stack([keywords["sample_weight"] for _, _, keywords in trees]).reshape(8, 18, 6)
    assert (draws == 0).any()
    assert (np.ptp(draws, axis=2) == 0).all() == by_subject


def test_a_damaged_forest_is_an_error_and_no_endless_loop():
    files = fitted(RandomForest, {"n_estimators": 2}, Context(2), table(2)).save()
    nodes = arrays_from_bytes(files["forest.safetensors"])
    files["forest.safetensors"] = arrays_to_bytes(nodes | {"children": np.zeros_like(nodes["children"])})
    with pytest.raises(ValueError, match="damaged"):
        RandomForest.load({}, Context(2), files).predict(table(2))


def watch_perceptrons(monkeypatch):
    """Collects the arguments and the keyword arguments of every perceptron's training."""
    calls = []
    monkeypatch.setattr(
        perceptron, "train_perceptron", lambda *a, **k: calls.append((a, k)) or train_perceptron(*a, **k)
    )
    return calls


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("classes", [0, 2, 3])
@pytest.mark.parametrize("params", [{}, {"max_epochs": 200, "learning_rate": 3e-7, "alpha": 1.0}], ids=["all", "stops"])
def test_bp_bagging_is_the_mean_of_scikit_learn_s_perceptrons(classes, params, monkeypatch):
    calls, samples = watch_perceptrons(monkeypatch), table(classes, subjects=48)
    params = BPBagging.smallest | {"num_layers": 2, "max_features": 1} | params
    predicted = fitted(BPBagging, params, Context(classes), samples).predict(samples)
    x, expected = StandardScaler().fit_transform(samples.x), []
    for (rows, targets, weights, hidden), given in calls:
        assert len(rows) > 200  # More than one batch.
        settings = {"learning_rate_init": given["learning_rate"], "max_iter": given["max_epochs"]}
        peer = (MLPClassifier if classes else MLPRegressor)(
            hidden_layer_sizes=hidden, alpha=given["alpha"], random_state=given["seed"], **settings
        )
        peer.fit(rows, targets.argmax(axis=1) if classes > 2 else targets[:, 0], sample_weight=weights)
        assert peer.n_iter_ <= 20
        expected.append(peer.predict_proba(x) if classes else peer.predict(x) * samples.y.std() + samples.y.mean())
    np.testing.assert_allclose(predicted, np.mean(expected, axis=0), atol=1e-5 if classes else 2e-5 * samples.y.std())


def test_a_perceptron_stops_in_the_epoch_in_which_its_loss_is_under_stop_loss():
    samples = table(2)
    x, settings = samples.x.astype(np.float32), {"alpha": 0, "learning_rate": 0.01, "seed": 0, "classifies": True}
    peer = MLPClassifier((8,), alpha=0, learning_rate_init=0.01, random_state=0, max_iter=2000).fit(x, samples.y)
    epochs = 1 + np.argmax(np.array(peer.loss_curve_) < 0.05)
    assert 1 < epochs < peer.n_iter_ - 10
    data = x, samples.y[:, None].astype(np.float32), np.ones(len(x), np.float32), (8,)
    stopped = train_perceptron(*data, max_epochs=2000, stop_loss=0.05, **settings)
    np.testing.assert_array_equal(
        stopped[0][0], train_perceptron(*data, max_epochs=epochs, stop_loss=0, **settings)[0][0]
    )


def test_bp_bagging_draws_four_fifths_of_the_features_and_of_the_subjects(monkeypatch):
    calls = watch_perceptrons(monkeypatch)
    samples = table(2, subjects=20, features=10)
    samples = replace(samples, x=samples.x[::6][samples.subject])
    fitted(BPBagging, BPBagging.smallest, Context(2), samples)
    assert len(calls) == 3
    for (x, *_), _ in calls:
        assert x.shape == (96, 8)
        assert np.unique(x, axis=0, return_counts=True)[1].tolist() == [6] * 16


def test_ctrl_c_leaves_no_half_trained_perceptron(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("gadray.models.classic.perceptron._adam", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fitted(BPBagging, BPBagging.smallest, Context(2), table(2))


@pytest.mark.parametrize("classes", [0, 2])
def test_the_activation_pattern_ignores_a_feature_that_only_cancels_noise(classes):
    """Haufe's example: the first feature is signal plus noise, and the second that noise alone."""
    rng, rows = np.random.default_rng(0), np.arange(2000)
    signal, noise = rows % 2 if classes else rng.normal(size=2000), rng.normal(size=2000)
    samples = Samples(
        np.column_stack([signal + noise, 100 * noise]) + rng.normal(size=(2000, 2)) / 2, rows, rows, signal
    )
    model = fitted(Linear, {"alpha": 1e-3}, Context(classes), samples)
    coefficients = model._linear.coefficients[0]
    pattern = np.abs(np.corrcoef(samples.x.T, samples.x @ coefficients)[2, :2])
    weights = model.explain(samples)
    np.testing.assert_allclose(weights / weights.sum(), pattern / pattern.sum())
    assert weights[1] < 0.1 * weights[0]
    assert abs(coefficients[1]) * samples.x[:, 1].std() > 0.5 * coefficients[0] * samples.x[:, 0].std()


@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_knn_regression_is_scikit_learn_s_also_on_its_training_windows(weights):
    samples = table(0)
    test = replace(samples, x=np.concatenate([samples.x[:54], table(0, seed=1).x[54:]]))
    expected = scaled(KNeighborsRegressor(weights=weights), samples).predict(test.x.astype(float))
    np.testing.assert_allclose(fitted(KNN, {"weights": weights}, Context(), samples).predict(test), expected, atol=1e-4)
