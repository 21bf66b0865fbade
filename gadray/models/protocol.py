"""What every model is given and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from gadray.job.space import Dimension

Rows = NDArray[np.intp]


class EpochReader(Protocol):
    """(window, channel, sample) in microvolts. Indexing reads those windows, so they need not fit in memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any) -> NDArray[np.float32]: ...


@dataclass(frozen=True)
class EpochSubset:
    """Some of a reader's windows, still unread."""

    reader: EpochReader
    rows: Rows

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.reader.shape[1:])

    def __getitem__(self, rows: Any) -> NDArray[np.float32]:
        return self.reader[self.rows[rows]]


@dataclass(frozen=True)
class Samples:
    """One row per window."""

    x: Any
    """By the model's `input`: an array (window, feature), an array (window, band, channel, channel), or an
    `EpochReader`."""
    subject: NDArray[np.int64]
    """Equal numbers are one person."""
    recording: NDArray[np.int64]
    y: NDArray[Any] | None = None
    """Scores, or class numbers from 0. None in `predict`."""

    def __len__(self) -> int:
        return len(self.subject)

    @property
    def labels(self) -> NDArray[Any]:
        if self.y is None:
            raise ValueError("these samples carry no labels")
        return self.y

    def take(self, rows: Rows) -> "Samples":
        x = self.x[rows] if isinstance(self.x, np.ndarray) else EpochSubset(self.x, rows)
        return Samples(x, self.subject[rows], self.recording[rows], None if self.y is None else self.y[rows])

    def unlabelled(self) -> "Samples":
        return replace(self, y=None)


class Checkpoint(Protocol):
    """A place that outlives the worker, for the state of one long fit."""

    interval_s: float

    def load(self) -> bytes | None: ...

    def save(self, state: bytes) -> None: ...


@dataclass(frozen=True)
class Context:
    """The circumstances of one fit."""

    classes: int = 0
    """The number of classes in the cohort, or 0 for a score. The training data may lack some."""
    by_subject: bool = True
    """Whether splits inside the fit (early stopping, bagging, calibration) must keep subjects whole."""
    seed: int = 0
    threads: int = 1
    device: str = "cpu"
    rate_hz: float = 125.0
    rounds: int | None = None
    """Train on all the data for this many rounds or epochs. With None, stop early."""
    checkpoint: Checkpoint | None = None
    cache: dict[str, Any] = field(default_factory=dict)
    """Shared by all trials of one search on the same training rows, for work that no parameter changes."""


class Model(ABC):
    """A model family. An instance is one fit."""

    input: ClassVar[Literal["features", "covariance", "signal"]] = "features"
    defaults: ClassVar[Mapping[str, Any]] = {}
    """Every parameter that a job may set, with the value that `trials: 0` uses."""
    space: ClassVar[Mapping[str, Dimension]] = {}
    smallest: ClassVar[Mapping[str, Any]] = {}
    """The values that --quick fixes, over the job's own."""
    gpu: ClassVar[Literal["never", "if_asked", "by_default"]] = "never"
    gpu_share: ClassVar[float] = 1.0
    """The share of a GPU that a fit takes by default."""
    cost: ClassVar[float] = 1.0
    """A rough time per fit, with LightGBM as 1. The slowest searches start first."""

    def __init__(self, params: Mapping[str, Any], context: Context) -> None:
        self.params = {**self.defaults, **params}
        self.context = context
        self.rounds: int | None = None
        """After `fit`, the rounds or epochs at which it stopped. None if it has no such thing."""

    @classmethod  # noqa: B027
    def check(cls, params: Mapping[str, Any], shape: tuple[int, ...], rate_hz: float) -> None:
        """Raises ValueError, with the cause and the fix, if these parameters cannot work.

        `params` holds every key of `defaults`, and `shape` is that of one window's input.
        """

    @abstractmethod
    def fit(self, samples: Samples) -> None: ...

    @abstractmethod
    def predict(self, samples: Samples) -> NDArray[np.float64]:
        """Scores (window,) or probabilities (window, class)."""

    def explain(self, samples: Samples) -> NDArray[np.float64] | None:
        """A weight from 0 up for each feature, on these labelled test windows. None if the model has none."""
        return None

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        """The name of the method behind `explain`."""
        return "importance"

    def save(self) -> dict[str, bytes]:
        """The fit as named files that can be loaded without running code from them."""
        raise ValueError(f"{type(self).__name__} defines no save and load")

    @classmethod
    def load(cls, params: Mapping[str, Any], context: Context, files: Mapping[str, bytes]) -> Self:
        raise ValueError(f"{cls.__name__} defines no save and load")
