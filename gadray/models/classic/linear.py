"""Ridge or logistic regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, Ridge

from gadray.job.values import Dimension
from gadray.models.parameters import POSITIVE
from gadray.models.protocol import Context, Samples
from gadray.models.tabular import Standardizer, ThreadLimited, arrays_from_bytes, arrays_to_bytes
from gadray.models.weights import CLASS_WEIGHT, subject_weights, training_weights


@dataclass(frozen=True)
class LinearFit:
    """Coefficients for unscaled features: one row for a continuous target or two classes, else one per class."""

    coefficients: NDArray[np.float64]
    intercepts: NDArray[np.float64]

    @classmethod
    def fit(cls, samples: Samples, context: Context, alpha: float, class_weight: str) -> Self:
        """Fit with a total weight of 1 for each subject, and an L2 penalty of `alpha` per feature.

        One `alpha` then means the same for any window length, recording length and montage.
        """
        weights = training_weights(samples, context, class_weight) * subject_weights(samples, context).mean()
        scaling = Standardizer.fit(samples, context)
        penalty = alpha * samples.x.shape[1]
        model = LogisticRegression(alpha=penalty, max_iter=5000) if context.classes else Ridge(penalty)
        model.fit(scaling.apply(samples.x), samples.labels, sample_weight=weights)
        coefficients = np.atleast_2d(model.coef_) / scaling.scale
        return cls(coefficients, model.intercept_ - coefficients @ scaling.mean)

    def predict(self, x: NDArray[Any], classes: int) -> NDArray[np.float64]:
        """Return predicted values, the probability of the second of two classes, or that of each class."""
        values = x @ self.coefficients.T + self.intercepts
        if classes > 2:
            return np.asarray(softmax(values, axis=1))
        return np.asarray(expit(values[:, 0]) if classes else values[:, 0])

    def activation_pattern(self, train: Samples, context: Context) -> NDArray[np.float64]:
        """Return how strongly each standardised feature covaries with the model's output on its training data.

        This is the size of the activation pattern (Haufe et al. 2014, doi:10.1016/j.neuroimage.2013.10.067).
        A coefficient can be large only to cancel noise in other features, and the pattern is then near 0.
        With more than two classes it is the root mean square over their outputs.
        """
        weights = training_weights(train, context) / len(train)
        outputs = train.x @ self.coefficients.T
        outputs -= weights @ outputs
        covariances = (outputs.T * weights) @ Standardizer.fit(train, context).apply(train.x)
        return np.asarray(np.sqrt(np.square(covariances).mean(axis=0)))


class Linear(ThreadLimited):
    defaults: ClassVar = {"alpha": 0.1, "class_weight": "balanced"}
    rules: ClassVar = {"alpha": POSITIVE, "class_weight": CLASS_WEIGHT}
    space: ClassVar = {"alpha": Dimension(loguniform=(1e-3, 10))}
    cost = 0.02
    libraries = ("scikit-learn",)

    _train: Samples | None = None
    """Kept for `explain`. A loaded model has none."""

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        return "activation pattern"

    def _explain(self, samples: Samples) -> NDArray[np.float64] | None:
        return None if self._train is None else self._linear.activation_pattern(self._train, self.context)

    def _fit(self, samples: Samples) -> None:
        self._train = samples
        self._linear = LinearFit.fit(samples, self.context, self.params["alpha"], self.params["class_weight"])

    def _predict(self, samples: Samples) -> NDArray[Any]:
        return self._linear.predict(samples.x, self._classes)

    def _save(self) -> dict[str, bytes]:
        return {"linear.safetensors": arrays_to_bytes(vars(self._linear))}

    def _load(self, files: Mapping[str, bytes]) -> None:
        self._linear = LinearFit(**arrays_from_bytes(files["linear.safetensors"]))
