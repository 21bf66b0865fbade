"""What the three boosters share: early stopping, binning kept between trials, and SHAP weights."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.models.internal_splits import early_stopping_split
from gadray.models.parameters import SHARE, one_of, whole
from gadray.models.protocol import Samples
from gadray.models.tabular import CLASS_WEIGHT, Tabular, class_weights, is_learnable

SHARED_DEFAULTS = {
    "learning_rate": 0.05,
    "max_rounds": 1000,
    "min_rounds": None,
    "patience": 50,
    "class_weight": "none",
}
SHARED_RULES = {
    "learning_rate": SHARE,
    "max_rounds": whole(1),
    "min_rounds": whole(1) | one_of(None),
    "patience": whole(1),
    "class_weight": CLASS_WEIGHT,
}
SHARED_SMALLEST = {"max_rounds": 10, "patience": 5, "max_bin": 15}

_OUT_OF_MEMORY = re.compile(r"bad_alloc|bad allocation|bad_malloc|out of memory|memory ?allocation", re.I)


@dataclass(frozen=True)
class Stopping:
    """Stops after `patience` rounds without a better held-out loss. Keeps `least` to `most` rounds."""

    least: int
    most: int
    patience: int

    def run(self, boost: Callable[[int], float]) -> int:
        """The rounds to keep. `boost` adds the round of that index and returns the held-out loss."""
        best_loss, best = math.inf, 0
        for done in range(1, self.most + 1):
            loss = boost(done - 1)
            if loss < best_loss:
                best_loss, best = loss, done
            if done >= max(best + self.patience, self.least):
                break
        return max(best, self.least)


class Booster(Tabular):
    """A library supplies the binning, the two ways to train, and its own SHAP values."""

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        return "shap"

    def _fit(self, samples: Samples) -> None:
        stopping = self._stopping()
        # The binned data depends on these and on the training rows, to which the cache belongs.
        library, stops = type(self).__name__, self.context.rounds is None
        key = f"{library} {self.params['max_bin']} {self.params['class_weight']} {stops}"
        with _memory_errors(library, self.context.device):
            if key not in self.context.cache:
                self.context.cache[key] = self._bin_parts(samples)
            train, held = self.context.cache[key]
            if held is None:
                self.rounds = self.context.rounds or stopping.least
                self._train(train, self.rounds)
            else:
                self.rounds = self._train_and_stop(train, held, stopping)

    def _stopping(self) -> Stopping:
        """One unusual subject among four can put the best held-out loss at the first round, where the
        model is still the baseline. After 2 / learning_rate rounds it has taken up 86% of what it can fit."""
        params = self.params
        least = params["min_rounds"] or math.ceil(2 / params["learning_rate"])
        return Stopping(min(least, params["max_rounds"]), params["max_rounds"], params["patience"])

    def _bin_parts(self, samples: Samples) -> tuple[Any, Any]:
        """The data to train on, and that to stop on: None if the rounds are given or none can be spared."""
        weights = class_weights(samples, self.context, self.params["class_weight"])
        if self.context.rounds is None:
            fit_rows, held_rows = early_stopping_split(samples, self.context)
            fit = samples.take(fit_rows)
            if is_learnable(fit) and len(np.unique(fit.labels)) >= self._classes:
                train = self._bin(fit, weights[fit_rows], None)
                return train, self._bin(samples.take(held_rows), weights[held_rows], train)
        return self._bin(samples, weights, None), None

    def _explain(self, samples: Samples) -> NDArray[np.float64]:
        """The mean absolute SHAP value. The libraries put the expected value in a last column."""
        values = self._shap(samples.x).reshape(len(samples), -1, samples.x.shape[1] + 1)
        return np.asarray(np.abs(values[..., :-1]).mean(axis=(0, 1), dtype=np.float64))

    def _library_params(self) -> dict[str, Any]:
        """The parameters that go to the library under their own names."""
        own = set(SHARED_DEFAULTS) - {"learning_rate"}
        return {name: value for name, value in self.params.items() if name not in own}

    @abstractmethod
    def _bin(self, samples: Samples, weights: NDArray[np.float64], like: Any) -> Any:
        """The library's data set, with the bins of `like` if that is not None."""

    @abstractmethod
    def _train(self, train: Any, rounds: int) -> None: ...

    @abstractmethod
    def _train_and_stop(self, train: Any, held: Any, stopping: Stopping) -> int:
        """Returns the rounds that it kept."""

    @abstractmethod
    def _shap(self, x: NDArray[np.float32]) -> NDArray[Any]: ...


@contextmanager
def _memory_errors(library: str, device: str) -> Iterator[None]:
    """The libraries report a failed allocation as their general error, which a run would keep as a result."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or not _OUT_OF_MEMORY.search(str(error)):
            raise
        raise MemoryError(
            f"{library} ran out of memory on {device}. Lower max_bin or the size of the trees, use fewer "
            "features, or raise the model's resources so that fewer fits run at once"
        ) from error
