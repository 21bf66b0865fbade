import numpy as np
import pytest

from gadray.models.boosters.booster import Booster
from gadray.models.boosters.ensemble import Ensemble, greedy_weights
from gadray.models.protocol import Context
from tests.models.cohorts import fitted, table


def test_greedy_selection_finds_the_blend_whose_errors_cancel():
    truth, error = np.random.default_rng(0).normal(size=(2, 50))
    predictions = np.stack([truth + error, truth - 3 * error, truth + 5])
    assert greedy_weights(predictions, truth, np.ones(50), 25) == pytest.approx([0.75, 0.25, 0])


def test_greedy_selection_follows_the_weights_of_the_windows():
    first_class = np.array([[0.9, 0.2], [0.2, 0.9]])
    predictions = np.stack([first_class, 1 - first_class], axis=-1)
    labels = np.array([0, 0])
    assert greedy_weights(predictions, labels, np.array([1, 0]), 25).tolist() == [1, 0]
    assert greedy_weights(predictions, labels, np.array([1, 1]), 25).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("by_subject", [True, False])
def test_the_second_level_sees_predictions_made_without_the_subject(by_subject, monkeypatch):
    """The labels carry nothing, so only a booster that has seen a subject can predict its class."""
    samples = table(2, subjects=40, effect=0, fingerprint=10, features=30)
    accuracies, fit = [], Booster.fit

    def watched(model, inputs):
        if inputs.x.shape[1] > 30:
            accuracies.append(np.mean((inputs.x[:, 31] > 0.5) == inputs.y))
        fit(model, inputs)

    monkeypatch.setattr(Booster, "fit", watched)
    params = Ensemble.smallest | {"learning_rate": 0.5, "lightgbm": {"min_data_in_leaf": 2, "max_rounds": 10}}
    fitted(Ensemble, params, Context(classes=2, by_subject=by_subject), samples)
    assert len(accuracies) == 6
    assert np.mean(accuracies) < 0.7 if by_subject else np.mean(accuracies) > 0.8


@pytest.mark.parametrize("classes", [0, 3])
def test_shap_shares_reach_the_informative_features_through_both_levels(classes):
    model = fitted(Ensemble, Ensemble.smallest, Context(classes=classes), table(classes, subjects=30))
    weights = model.explain(table(classes, seed=1))
    assert weights.shape == (12,)
    assert weights[:3].sum() > 0.7 * weights.sum()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"catboost": {"dept": 3}}, "catboost has no parameter 'dept'. Did you mean 'depth'"),
        ({"xgboost": {"max_depth": 0}}, "xgboost.max_depth must be a whole number"),
    ],
)
def test_each_booster_s_parameters_are_checked(params, message):
    with pytest.raises(ValueError, match=message):
        Ensemble.check(Ensemble.defaults | params, (12,), 125)
