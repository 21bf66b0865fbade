"""The result of one trial of a search, and the journal that keeps such results."""

import math
import socket
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.models.protocol import Checkpoint


@dataclass(frozen=True)
class Trial:
    """One set of hyperparameters and its result on the inner folds."""

    params: dict[str, Any]
    score: float = math.nan
    tiebreak: float = math.inf
    """The log loss, which breaks ties: on a few dozen subjects, many trials have the same accuracy."""
    rounds: int | None = None
    error: str = ""
    transient: bool = False
    """Whether the failure may not recur, as with a lack of memory or a lost worker."""
    seconds: float = 0.0
    node: str = field(default_factory=socket.gethostname)
    subjects: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """The units that were scored: subjects, or recordings where each has its own label."""
    predicted: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """The inner out-of-fold prediction for each of `subjects`, after the decision rule."""
    class_factors: list[float] | None = None
    """The part of the decision rule that was learnt from those predictions. See `decision.learn_factors`."""
    status: str = "ok"
    """ok if it ran in full, or failed. In a race also screened (on every inner fold, cheaply) or dropped (earlier)."""
    note: str = ""
    """Why a race cut the trial short, or ended the search after it."""
    losses: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """In a race, the loss of each subject or window in the inner folds that were run, in their order."""

    def __post_init__(self) -> None:
        if self.error:
            object.__setattr__(self, "status", "failed")


class Journal:
    """Records finished trials and checkpoints, so that a search can resume. This base class records nothing."""

    def start(self, name: str, params: dict[str, Any]) -> Trial | None:
        """Return the trial's result if it was recorded earlier, else None."""
        return None

    def finish(self, name: str, trial: Trial) -> None:
        pass

    def knows(self, name: str) -> bool:
        """Return whether `start` has a result, without counting as a start."""
        return False

    def checkpoint(self, name: str, part: int) -> Checkpoint | None:
        return None
