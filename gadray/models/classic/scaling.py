"""Feature standardisation (z-scores), stored as two plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.preprocessing import StandardScaler

from gadray.models.protocol import Context, Samples
from gadray.models.weights import training_weights


@dataclass(frozen=True)
class Standardizer:
    mean: NDArray[np.float64]
    scale: NDArray[np.float64]

    @classmethod
    def fit(cls, samples: Samples, context: Context) -> Self:
        """Learn each feature's mean and deviation, with every subject weighing the same."""
        scaler = StandardScaler().fit(samples.x.astype(np.float64), sample_weight=training_weights(samples, context))
        return cls(scaler.mean_, scaler.scale_)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        return cls(arrays["mean"], arrays["scale"])

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {"mean": self.mean, "scale": self.scale}

    def apply(self, x: NDArray[Any]) -> NDArray[np.float64]:
        return (x - self.mean) / self.scale
