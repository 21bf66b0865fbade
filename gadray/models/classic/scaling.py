"""Feature standardisation (z-scores), stored as two plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.preprocessing import StandardScaler


@dataclass(frozen=True)
class Standardizer:
    mean: NDArray[np.float64]
    scale: NDArray[np.float64]

    @classmethod
    def fit(cls, x: NDArray[Any]) -> Self:
        scaler = StandardScaler().fit(x.astype(np.float64))
        return cls(scaler.mean_, scaler.scale_)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        return cls(arrays["mean"], arrays["scale"])

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {"mean": self.mean, "scale": self.scale}

    def apply(self, x: NDArray[Any]) -> NDArray[np.float64]:
        return (x - self.mean) / self.scale
