"""A bounded number of threads, for the models that compute with BLAS."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from gadray.models.protocol import Samples
from gadray.models.tabular import Tabular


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
