"""Fang's ensemble: the three boosters bagged, stacked in two levels, and weighted by greedy selection."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gadray.errors import suggest
from gadray.job.values import Dimension
from gadray.keys import derive_seed
from gadray.models.boosters.booster import SHARED_DEFAULTS, SHARED_RULES, Booster
from gadray.models.boosters.catboost import CatBoost
from gadray.models.boosters.lightgbm import LightGBM
from gadray.models.boosters.xgboost import XGBoost
from gadray.models.parameters import Rule, integer
from gadray.models.protocol import Context, Samples
from gadray.models.tabular import Tabular
from gadray.models.weights import k_fold

BOOSTERS: dict[str, type[Booster]] = {"lightgbm": LightGBM, "xgboost": XGBoost, "catboost": CatBoost}
LEVELS = 2
_OWN_PARAMETERS = Rule("a mapping of that booster's parameters", lambda value: isinstance(value, dict))


class Ensemble(Tabular):
    """Six bags: the three boosters at the first level, then at the second. A bag holds one fit for each fold."""

    defaults: ClassVar = {
        **SHARED_DEFAULTS,
        "folds": 5,
        "selection_rounds": 25,
        **{name: {} for name in BOOSTERS},
    }
    rules: ClassVar = {
        **SHARED_RULES,
        "folds": integer(2),
        "selection_rounds": integer(1),
        **dict.fromkeys(BOOSTERS, _OWN_PARAMETERS),
    }
    space: ClassVar = {"learning_rate": Dimension(loguniform=(0.02, 0.1))}
    smallest: ClassVar = {
        "folds": 2,
        **{name: dict(estimator_class.smallest) for name, estimator_class in BOOSTERS.items()},
    }
    gpu = "if_asked"
    cost = 40.0
    libraries = tuple(BOOSTERS)
    differs_on_gpu = True
    screening_share = Booster.screening_share

    @classmethod
    def screening_params(cls, params: Mapping[str, Any], share: float) -> dict[str, Any]:
        shared = {key: params[key] for key in SHARED_DEFAULTS}
        members = {
            name: booster.screening_params({**booster.defaults, **shared, **params[name]}, share)
            for name, booster in BOOSTERS.items()
        }
        return {**params, **members, "folds": 2}

    @classmethod
    def relative_cost(cls, params: Mapping[str, Any]) -> float:
        return Booster.relative_cost(params)

    @classmethod
    def check(cls, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float) -> None:
        super().check(params, shape, rate_hz)
        for name, estimator_class in BOOSTERS.items():
            for key in params[name]:
                if key not in estimator_class.defaults:
                    raise ValueError(f"{name} has no parameter '{key}'. {suggest(str(key), estimator_class.defaults)}")
            try:
                estimator_class.check({**estimator_class.defaults, **params[name]}, shape, rate_hz)
            except ValueError as error:
                raise ValueError(f"{name}.{error}") from None

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        return "shap"

    def _fit(self, samples: Samples) -> None:
        folds = k_fold(samples, self.params["folds"], self.context)
        self._bags: list[list[Booster]] = []
        out_of_fold: list[NDArray[np.float64]] = []
        for level in range(LEVELS):
            inputs = _with_predictions(samples, out_of_fold)
            for name, estimator_class in BOOSTERS.items():
                bag = []
                predicted = np.empty((len(samples), self._classes) if self._classes else len(samples))
                for fold, (fit_rows, held_rows) in enumerate(folds):
                    member = estimator_class(self._member_params(name), self._member_context(level, fold))
                    member.fit(inputs.take(fit_rows))
                    predicted[held_rows] = member.predict(inputs.take(held_rows).unlabelled())
                    bag.append(member)
                self._bags.append(bag)
                out_of_fold.append(predicted)
        weights = self._training_weights(samples)
        self._weights = greedy_weights(np.stack(out_of_fold), samples.labels, weights, self.params["selection_rounds"])

    def _member_params(self, name: str) -> dict[str, Any]:
        return {key: self.params[key] for key in SHARED_DEFAULTS} | dict(self.params[name])

    def _member_context(self, level: int, fold: int) -> Context:
        # The second level's inputs change with the trial, so only the first can share its binning.
        cache = self.context.cache.setdefault(f"fold {fold} of {self.params['folds']}", {}) if level == 0 else {}
        seed = derive_seed(self.context.seed, "bag", level, fold)
        return replace(self.context, classes=self._classes, seed=seed, rounds=None, cache=cache)

    def _predict(self, samples: Samples) -> NDArray[Any]:
        first = self._predict_level(0, samples)
        second = self._predict_level(1, _with_predictions(samples, first))
        return np.tensordot(self._weights, np.stack(first + second), axes=1)

    def _level(self, level: int) -> list[list[Booster]]:
        return self._bags[level * len(BOOSTERS) : (level + 1) * len(BOOSTERS)]

    def _predict_level(self, level: int, inputs: Samples) -> list[NDArray[np.float64]]:
        return [np.mean([member.predict(inputs) for member in bag], axis=0) for bag in self._level(level)]

    def _explain(self, samples: Samples) -> NDArray[np.float64]:
        """Return the weighted mean of the bags' normalised SHAP importance.

        The importance that the second level gives to a first-level prediction is passed on to that bag's features.
        """
        features = samples.x.shape[1]
        stacked = _with_predictions(samples, self._predict_level(0, samples))
        first = np.stack([_normalised_shap(bag, samples) for bag in self._level(0)])
        second = np.stack([_normalised_shap(bag, stacked) for bag in self._level(1)])
        inherited = second[:, features:].reshape(len(BOOSTERS), len(BOOSTERS), -1).sum(axis=2)
        return np.asarray(self._weights @ np.concatenate([first, second[:, :features] + inherited @ first]))

    def _save(self) -> dict[str, bytes]:
        layout = {"folds": len(self._bags[0]), "weights": self._weights.tolist()}
        files = {"ensemble.json": json.dumps(layout).encode()}
        for number, bag in enumerate(self._bags):
            for fold, member in enumerate(bag):
                files |= {f"{number}-{fold}-{name}": content for name, content in member.save().items()}
        return files

    def _load(self, files: Mapping[str, bytes]) -> None:
        layout = json.loads(files["ensemble.json"])
        self._weights = np.array(layout["weights"])
        context = replace(self.context, classes=self._classes)
        self._bags = [
            [
                estimator_class.load({}, context, _files_with_prefix(f"{number}-{fold}-", files))
                for fold in range(layout["folds"])
            ]
            for number, estimator_class in enumerate([*BOOSTERS.values()] * LEVELS)
        ]


def greedy_weights(
    predictions: NDArray[np.float64], labels: NDArray[Any], weights: NDArray[np.float64], rounds: int
) -> NDArray[np.float64]:
    """Return each candidate's weight by ensemble selection with replacement (Caruana et al. 2004).

    It minimises squared error or log loss, and keeps the best round. `predictions` is (candidate, window) or
    (candidate, window, class), and `weights` holds each window's weight.
    """
    classifies = predictions.ndim == 3
    values = predictions[:, np.arange(len(labels)), labels] if classifies else predictions - labels
    counts = np.zeros(len(values))
    best_loss, best = np.inf, counts
    for taken in range(1, rounds + 1):
        blends = (counts @ values + values) / taken
        losses = (-np.log(np.maximum(blends, 1e-15)) if classifies else blends**2) @ weights
        counts[np.argmin(losses)] += 1
        if losses.min() < best_loss:
            best_loss, best = losses.min(), counts / taken
    return best


def _with_predictions(samples: Samples, predictions: list[NDArray[np.float64]]) -> Samples:
    columns = [values.reshape(len(samples), -1) for values in predictions]
    return replace(samples, x=np.concatenate([samples.x, *columns], axis=1, dtype=np.float32))


def _normalised_shap(bag: list[Booster], inputs: Samples) -> NDArray[np.float64]:
    """Return a bag's SHAP importance, normalised to sum to 1 because the libraries' scales differ."""
    total = np.zeros(inputs.x.shape[1])
    for member in bag:
        if (weights := member.explain(inputs)) is not None:
            total += weights
    return total / total.sum() if total.any() else total


def _files_with_prefix(prefix: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    return {name.removeprefix(prefix): content for name, content in files.items() if name.startswith(prefix)}
