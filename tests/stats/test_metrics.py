import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics as sk

from gadray.job.schema import CLASSIFICATION_METRICS, REGRESSION_METRICS
from gadray.stats.metrics import WeightedMetrics, by_subject, higher_is_better, score


def reference(true, predicted):
    """Every metric by scikit-learn and SciPy."""
    if predicted.ndim == 1:
        return {
            "mae": sk.mean_absolute_error(true, predicted),
            "rmse": sk.root_mean_squared_error(true, predicted),
            "r2": sk.r2_score(true, predicted),
            "pearson": stats.pearsonr(true, predicted).statistic,
        }
    called, two = predicted.argmax(axis=1), predicted.shape[1] == 2
    precision, recall, f1, _ = sk.precision_recall_fscore_support(true, called, zero_division=0)
    matrices = sk.multilabel_confusion_matrix(true, called)
    specificity = matrices[:, 0, 0] / matrices[:, 0].sum(axis=1)
    pick = (lambda values: values[1]) if two else np.mean
    return {
        "accuracy": sk.accuracy_score(true, called),
        "balanced_accuracy": sk.balanced_accuracy_score(true, called),
        "precision": pick(precision),
        "recall": pick(recall),
        "specificity": pick(specificity),
        "f1": pick(f1),
        "f1_macro": f1.mean(),
        "gmean_macro": np.sqrt(precision * recall).mean(),
        "kappa": sk.cohen_kappa_score(true, called),
        "auc": sk.roc_auc_score(true, predicted[:, 1] if two else predicted, multi_class="ovr"),
        "log_loss": sk.log_loss(true, predicted),
    }


def sample(classes, seed, size=60):
    rng = np.random.default_rng(seed)
    if not classes:
        true = rng.normal(1e6, 8, size)
        return true, true + rng.normal(1, 6, size)
    true = np.r_[np.arange(classes), rng.choice(classes, size - classes, p=rng.dirichlet([5] * classes))]
    votes = rng.integers(1, 4, (size, classes)) + np.eye(classes)[true]  # Few values, so many ties.
    return true, votes / votes.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("classes", [0, 2, 3, 5])
def test_every_metric_agrees_with_scikit_learn(classes, seed):
    true, predicted = sample(classes, seed)
    expected = reference(true, predicted)
    assert set(expected) >= set(CLASSIFICATION_METRICS if classes else REGRESSION_METRICS)
    assert {metric: score(metric, true, predicted) for metric in expected} == pytest.approx(expected)


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_a_weight_counts_as_that_many_copies_of_the_unit(classes):
    true, predicted = sample(classes, 7, size=200)
    rng = np.random.default_rng(0)
    unit, weights = rng.integers(0, 11, 200), rng.integers(0, 4, (3, 12))
    scores = WeightedMetrics(unit, 12, true, predicted).scores(list(reference(true, predicted)), weights.astype(float))
    for draw, counts in enumerate(weights):
        rows = np.repeat(np.arange(200), counts[unit])
        expected = reference(true[rows], predicted[rows])
        assert {metric: values[draw] for metric, values in scores.items()} == pytest.approx(expected)


@pytest.mark.parametrize("called", [[0, 0, 1, 1], [0, 2, 1, 1], [0, 0, 0, 0]])
def test_macro_averages_treat_an_absent_class_as_scikit_learn_does(called):
    true, predicted = np.array([0, 0, 0, 1]), np.eye(3)[called]
    macro = {"average": "macro", "zero_division": 0}
    assert score("f1_macro", true, predicted) == pytest.approx(sk.f1_score(true, called, **macro))
    assert score("recall", true, predicted) == pytest.approx(sk.recall_score(true, called, **macro))
    assert score("precision", true, predicted) == pytest.approx(sk.precision_score(true, called, **macro))
    with warnings.catch_warnings(action="ignore"):
        expected = sk.balanced_accuracy_score(true, called)
    assert score("balanced_accuracy", true, predicted) == pytest.approx(expected)


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    ("metric", "true", "predicted"),
    [
        ("pearson", [1.0, 2.0, 4.0], [0.1, 0.1, 0.1]),
        ("r2", [0.1, 0.1, 0.1], [1.0, 2.0, 4.0]),
        ("auc", [1, 1], [[0.2, 0.8], [0.6, 0.4]]),
        ("recall", [0, 0], [[0.2, 0.8], [0.6, 0.4]]),
        ("specificity", [1, 1], [[0.2, 0.8], [0.6, 0.4]]),
        ("kappa", [1, 1], [[0.2, 0.8], [0.2, 0.8]]),
        ("mae", [], []),
    ],
)
def test_an_undefined_metric_is_nan_without_a_warning(metric, true, predicted):
    assert math.isnan(score(metric, np.array(true), np.array(predicted)))


def test_a_tie_goes_to_the_first_class_and_a_class_never_predicted_has_precision_zero():
    true, tied = np.array([0, 1]), np.full((2, 2), 0.5)
    assert [score(metric, true, tied) for metric in ("specificity", "precision", "auc")] == [1, 0, 0.5]


def test_rounding_that_follows_the_labels_earns_nothing():
    true = np.array([0, 1] * 5)
    predicted = 0.5 + (np.eye(2)[true] - 0.5) * 1e-7
    assert [score(metric, true, predicted) for metric in ("balanced_accuracy", "auc")] == [0.5, 0.5]


def test_by_subject_averages_each_subjects_rows():
    subjects, true, mean = by_subject(np.array([9, 4, 9]), np.array([1.0, 2.0, 1.0]), np.array([1, 5, 2]))
    assert (subjects.tolist(), true.tolist(), mean.tolist()) == ([4, 9], [2, 1], [5, 1.5])


def test_averaging_a_constant_does_not_reveal_the_number_of_windows():
    subject = np.repeat(np.arange(40), np.arange(1, 41))
    _, true, mean = by_subject(subject, subject >= 20, np.tile([0.3, 0.7], (len(subject), 1)))
    assert score("auc", true, mean) == 0.5


def test_only_errors_are_better_when_lower():
    metrics = (*REGRESSION_METRICS, *CLASSIFICATION_METRICS, "log_loss")
    assert {metric for metric in metrics if not higher_is_better(metric)} == {"mae", "rmse", "log_loss"}


def test_within_folds_r_is_the_mean_of_each_folds_correlation_under_any_weights():
    rng = np.random.default_rng(0)
    unit, weights = np.repeat(np.arange(20), 3), rng.integers(0, 4, (3, 20))
    fold = unit % 4
    true = rng.normal(5 * fold)
    predicted = true - 9 * fold + rng.normal(size=60)
    values = WeightedMetrics(unit, 20, true, predicted, fold).scores(["pearson"], weights.astype(float))["pearson"]
    for value, counts in zip(values, weights, strict=True):
        table = pd.DataFrame({"true": true, "predicted": predicted}).loc[np.repeat(np.arange(60), counts[unit])]
        folds = [rows for _, rows in table.groupby(fold[table.index])]
        each = [stats.pearsonr(rows["true"], rows["predicted"]).statistic for rows in folds]
        assert value == pytest.approx(np.average(each, weights=list(map(len, folds))))
