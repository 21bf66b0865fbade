"""Standardised features and a bounded number of threads, for the models that compute with BLAS."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.preprocessing import StandardScaler
from threadpoolctl import ThreadpoolController

from gadray.models.protocol import Samples
from gadray.models.tabular import Tabular


@dataclass(frozen=True)
class Scaling:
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


class ThreadBound(Tabular):
    """BLAS and OpenMP take every core of the node unless they are told otherwise."""

    def fit(self, samples: Samples) -> None:
        with self._limit():
            super().fit(samples)

    def predict(self, samples: Samples) -> NDArray[np.float64]:
        with self._limit():
            return super().predict(samples)

    def _limit(self) -> AbstractContextManager[Any]:
        return _thread_pools().limit(limits=self.context.threads)


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the pools takes longer than a small fit."""
    return ThreadpoolController()
