"""A fitted model with the steps before it, and the decision rule after it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gadray.models.adjustment import Adjustment
from gadray.models.microstate_step import MicrostateMaps
from gadray.models.protocol import Context, Model, Rows, Samples, Step, transformed
from gadray.validation.contributions import probed
from gadray.validation.decision import rescale
from gadray.validation.model_spec import ModelSpec
from gadray.validation.selection import Selection

_OURS = "gadray-"
"""Begins the name of every saved file that is not the model's own."""
_DECISION_FILE = f"{_OURS}decision.json"


def make_steps(spec: ModelSpec, context: Context, selected: Rows | None = None) -> list[Step]:
    """Return the steps of one fit, unfitted and in order. `selected` holds columns that were chosen beforehand."""
    selection = [Selection(spec, context, selected)] if spec.select else []
    plug_ins = [step(params, context) for step, params in spec.steps]
    maps = [MicrostateMaps(spec.microstates, context)] if spec.microstates else []
    return [*maps, *spec.estimator_class.steps_before(context), *selection, *plug_ins]


@dataclass(frozen=True)
class Fitted:
    steps: Sequence[Step]
    model: Model
    class_factors: NDArray[np.float64] | None = None
    """The decision rule: each class's probability is multiplied by its factor. None leaves them as they are."""

    @property
    def selection(self) -> Selection | None:
        return next((step for step in self.steps if isinstance(step, Selection)), None)

    @property
    def columns(self) -> Rows | None:
        """The features that selection kept. None without selection."""
        return self.selection.columns if self.selection else None

    def predict(self, samples: Samples) -> NDArray[np.float64]:
        """Return values (row,), or probabilities (row, class) whose largest is the decision."""
        return rescale(checked_predictions(self.model, transformed(self.steps, samples)), self.class_factors)

    def explain(self, samples: Samples) -> NDArray[np.float64] | None:
        """Return the importance of every feature, summing to 1, with 0 for those that selection dropped."""
        weights = None if self.model.input == "signal" else self.model.explain(transformed(self.steps, samples))
        weights = importance_of_inputs(self.steps, weights)
        return weights / weights.sum() if weights is not None and weights.sum() > 0 else None

    def contributions(
        self, samples: Samples, contrast: NDArray[np.float64], average: NDArray[Any] | None, groups: NDArray[np.intp]
    ) -> NDArray[np.float64] | None:
        """Return `Model.contributions` for every input column, or None if the model or one of its steps has none.

        A model without its own is probed: `groups` of the columns take turns at the `average` of its training input.
        """
        samples, columns = (
            transformed(self.steps, samples),
            np.arange(len(groups)) if self.columns is None else self.columns,
        )
        values = self.model.contributions(samples, contrast)
        if values is None and average is not None and len(average) == len(columns):
            values = probed(self.model, samples, contrast, average, groups[columns])
        mixes = any(type(step).explain is Step.explain for step in self.steps)
        if values is None or mixes or len(values) != len(columns):
            return None
        return np.bincount(columns, values, len(groups)).astype(np.float64)

    def cautions(self, covariates: Mapping[str, NDArray[Any]]) -> list[str]:
        of_steps = [flag for step in self.steps for flag in step.cautions(covariates)]
        return [*of_steps, *self.model.cautions(covariates)]

    def save(self) -> dict[str, bytes]:
        """Return the model's own files, and those of its steps and the decision rule. `columns` is left out."""
        files = dict(self.model.save())
        for number, step in enumerate(self.steps):
            files |= {_prefix(number, step) + name: content for name, content in step.save().items()}
        if self.class_factors is not None:
            files[_DECISION_FILE] = json.dumps({"class_factors": self.class_factors.tolist()}).encode()
        return files

    @classmethod
    def load(
        cls,
        spec: ModelSpec,
        params: Mapping[str, Any],
        context: Context,
        files: Mapping[str, bytes],
        columns: Rows | None,
    ) -> Self:
        """Return the fit that `save` gave these files for. Without a decision rule among them it corrects nothing."""
        steps, factors = make_steps(spec, context, columns), None
        if _DECISION_FILE in files:
            factors = np.array(json.loads(files[_DECISION_FILE])["class_factors"], dtype=np.float64)
            if factors.shape != (context.classes,) or not (np.isfinite(factors) & (factors > 0)).all():
                raise ValueError("its decision rule does not hold a positive factor for each class")
        for number, step in enumerate(steps):
            prefix = _prefix(number, step)
            step.load({name.removeprefix(prefix): data for name, data in files.items() if name.startswith(prefix)})
        own = {name: content for name, content in files.items() if not name.startswith(_OURS)}
        return cls(steps, spec.estimator_class.load(params, context, own), factors)


def importance_of_inputs(steps: Sequence[Step], weights: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
    """Return the importance of the columns that went into the steps, from that of those that came out."""
    for step in reversed(steps):
        weights = None if weights is None else step.explain(weights)
    return weights


def _prefix(number: int, step: Step) -> str:
    """Return what begins the names of a step's files. Model format 2 gives the adjustment's no number."""
    return _OURS if isinstance(step, Adjustment) else f"{_OURS}step{number}/"


def checked_predictions(model: Model, samples: Samples) -> NDArray[np.float64]:
    """Return the model's own predictions, checked, and kept within the target's scale."""
    return check_predictions(model.predict(samples.unlabelled()), len(samples), model.context)


def check_predictions(values: Any, rows: int, context: Context) -> NDArray[np.float64]:
    predicted, classes = np.asarray(values, dtype=np.float64), context.classes
    expected = (rows, classes) if classes else (rows,)
    if predicted.shape != expected:
        raise ValueError(f"predict returned the shape {predicted.shape}, not {expected}")
    if not np.isfinite(predicted).all():
        raise ValueError("predict returned values that are not finite")
    if classes and (predicted.min() < 0 or not np.allclose(predicted.sum(axis=1), 1, atol=1e-3)):
        raise ValueError("predict must return probabilities that sum to 1")
    return predicted if context.target_range is None else predicted.clip(*context.target_range)
