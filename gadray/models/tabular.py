"""What the boosters and the classic models share: labels made fit for a library, and weights for windows."""

import json
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from gadray.models.baseline import Baseline
from gadray.models.parameters import Rule, check_parameters, one_of
from gadray.models.protocol import Context, Model, Rows, Samples

CLASS_WEIGHT = one_of("none", "balanced")


class Tabular(Model):
    """A family's `_fit` sees standardised scores, or `self._classes` classes numbered without gaps.

    Training data with nothing to learn from, which most libraries refuse, gives the baseline's prediction.
    """

    rules: ClassVar[Mapping[str, Rule]] = {}

    def __init__(self, params: Mapping[str, Any], context: Context) -> None:
        super().__init__(params, context)
        self._present: list[int] = []
        self._centre, self._spread = 0.0, 1.0
        self._fallback: Baseline | None = None

    @classmethod
    def check(cls, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float) -> None:
        check_parameters(params, cls.rules)

    def fit(self, samples: Samples) -> None:
        if not is_learnable(samples):
            self._fallback = Baseline({}, self.context)
            self._fallback.fit(samples)
        elif self.context.classes:
            present, numbers = np.unique(samples.labels, return_inverse=True)
            self._present = present.astype(int).tolist()
            self._fit(replace(samples, y=numbers))
        else:
            scores = samples.labels.astype(np.float64)
            self._centre, self._spread = float(scores.mean()), float(scores.std())
            self._fit(replace(samples, y=(scores - self._centre) / self._spread))

    def predict(self, samples: Samples) -> NDArray[np.float64]:
        if self._fallback:
            return self._fallback.predict(samples)
        predicted = np.asarray(self._predict(samples), dtype=np.float64)
        if not self.context.classes:
            return predicted * self._spread + self._centre
        if predicted.ndim == 1:
            predicted = np.column_stack([1 - predicted, predicted])
        probabilities = np.zeros((len(samples), self.context.classes))
        probabilities[:, self._present] = predicted / predicted.sum(axis=1, keepdims=True)
        return probabilities

    def explain(self, samples: Samples) -> NDArray[np.float64] | None:
        weights = None if self._fallback else self._explain(samples)
        return None if weights is None else weights * self._spread

    def save(self) -> dict[str, bytes]:
        if self._fallback:
            return self._fallback.save()
        target = {"classes": self._present, "centre": self._centre, "spread": self._spread}
        return {"target.json": json.dumps(target).encode(), **self._save()}

    @classmethod
    def load(cls, params: Mapping[str, Any], context: Context, files: Mapping[str, bytes]) -> Self:
        model = cls(params, context)
        if "baseline.json" in files:
            model._fallback = Baseline.load({}, context, files)
            return model
        target = json.loads(files["target.json"])
        model._present, model._centre, model._spread = target["classes"], target["centre"], target["spread"]
        model._load(files)
        return model

    @property
    def _classes(self) -> int:
        """The number of classes in the training data, or 0 for a score."""
        return len(self._present)

    @abstractmethod
    def _fit(self, samples: Samples) -> None: ...

    @abstractmethod
    def _predict(self, samples: Samples) -> NDArray[Any]:
        """Standardised scores or probabilities. Of two classes, the second's probability will do."""

    def _explain(self, samples: Samples) -> NDArray[np.float64] | None:
        return None

    @abstractmethod
    def _save(self) -> dict[str, bytes]: ...

    @abstractmethod
    def _load(self, files: Mapping[str, bytes]) -> None: ...


def is_learnable(samples: Samples) -> bool:
    """Whether the labels vary, and some feature does."""
    return bool(np.ptp(samples.labels) > 0 and (samples.x != samples.x[0]).any())


def units(samples: Samples, context: Context) -> Rows:
    """Numbers each window's independent unit from 0: its subject, or under the segment split itself."""
    return np.unique(samples.subject, return_inverse=True)[1] if context.by_subject else np.arange(len(samples))


def class_weights(
    samples: Samples, context: Context, class_weight: str, weights: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """A weight for each window. `balanced` shares their sum out equally among the classes."""
    weights = np.ones(len(samples)) if weights is None else weights
    if not context.classes or class_weight == "none":
        return weights
    totals = np.bincount(samples.labels, weights)
    return weights * weights.sum() / (np.count_nonzero(totals) * totals[samples.labels])


def pack(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    # safetensors writes an array's memory as it lies, which would scramble a transposed one.
    return safetensors.numpy.save({name: np.ascontiguousarray(array) for name, array in arrays.items()})


def unpack(content: bytes) -> dict[str, NDArray[Any]]:
    return safetensors.numpy.load(content)
