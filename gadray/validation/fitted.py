"""A fitted model with the steps around it: adjustment and feature selection before, and the decision rule after."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gadray.models.adjustment import Adjustment, fit_adjustment
from gadray.models.protocol import Context, Model, Rows, Samples
from gadray.validation.decision import rescale

_DECISION_FILE, _ADJUSTMENT_FILE = "gadray-decision.json", "gadray-adjustment"


@dataclass(frozen=True)
class Fitted:
    model: Model
    columns: Rows | None
    """The features that selection kept. None without selection."""
    adjustment: Adjustment | None = None
    class_factors: NDArray[np.float64] | None = None
    """The decision rule: each class's probability is multiplied by its factor. None leaves them as they are."""

    def predict(self, samples: Samples) -> NDArray[np.float64]:
        """Return values (row,), or probabilities (row, class) whose largest is the decision."""
        return rescale(checked_predictions(self.model, self._prepared(samples.unlabelled())), self.class_factors)

    def explain(self, samples: Samples) -> NDArray[np.float64] | None:
        """Return the importance of every feature, summing to 1, with 0 for those that selection dropped."""
        if self.model.input == "signal":
            return None
        weights = self.model.explain(self._prepared(samples))
        if weights is None or not weights.sum() > 0:
            return None
        if self.columns is None:
            return weights / weights.sum()
        importance = np.zeros(samples.x.shape[1])
        importance[self.columns] = weights / weights.sum()
        return importance

    def save(self) -> dict[str, bytes]:
        """Return the model's own files, and those of the decision rule and the adjustment. `columns` is left out."""
        files = dict(self.model.save())
        if self.class_factors is not None:
            files[_DECISION_FILE] = json.dumps({"class_factors": self.class_factors.tolist()}).encode()
        if self.adjustment is not None:
            files[_ADJUSTMENT_FILE] = self.adjustment.to_bytes()
        return files

    @classmethod
    def load(
        cls,
        estimator_class: type[Model],
        params: Mapping[str, Any],
        context: Context,
        files: Mapping[str, bytes],
        columns: Rows | None,
    ) -> Self:
        """Return the fit that `save` gave these files for. A model's own files alone give it without any correction."""
        own, factors, adjustment = dict(files), None, None
        if _DECISION_FILE in own:
            factors = np.array(json.loads(own.pop(_DECISION_FILE))["class_factors"], dtype=np.float64)
            if factors.shape != (context.classes,) or not (np.isfinite(factors) & (factors > 0)).all():
                raise ValueError("its decision rule does not hold a positive factor for each class")
        if _ADJUSTMENT_FILE in own:
            adjustment = Adjustment.from_bytes(own.pop(_ADJUSTMENT_FILE))
        return cls(estimator_class.load(params, context, own), columns, adjustment, factors)

    def _prepared(self, samples: Samples) -> Samples:
        return narrow(adjusted(samples, self.adjustment), self.columns)


def learn_adjustment(estimator_class: type[Model], train: Samples, context: Context) -> Adjustment | None:
    """Return the adjustment for covariates and sites that this model's input needs, fitted on `train`."""
    return None if estimator_class.adjusts_itself else fit_adjustment(train, context)


def adjusted(samples: Samples, adjustment: Adjustment | None) -> Samples:
    return samples if adjustment is None else adjustment.apply(samples)


def narrow(samples: Samples, columns: Rows | None) -> Samples:
    """Return the samples with only these feature columns, or unchanged for None."""
    return samples if columns is None else replace(samples, x=np.ascontiguousarray(samples.x[:, columns]))


def checked_predictions(model: Model, samples: Samples) -> NDArray[np.float64]:
    """Return the model's own predictions, after checking their shape and range."""
    return check_predictions(model.predict(samples.unlabelled()), len(samples), model.context.classes)


def check_predictions(values: Any, rows: int, classes: int) -> NDArray[np.float64]:
    predicted = np.asarray(values, dtype=np.float64)
    expected = (rows, classes) if classes else (rows,)
    if predicted.shape != expected:
        raise ValueError(f"predict returned the shape {predicted.shape}, not {expected}")
    if not np.isfinite(predicted).all():
        raise ValueError("predict returned values that are not finite")
    if classes and (predicted.min() < 0 or not np.allclose(predicted.sum(axis=1), 1, atol=1e-3)):
        raise ValueError("predict must return probabilities that sum to 1")
    return predicted
