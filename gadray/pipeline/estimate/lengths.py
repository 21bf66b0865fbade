"""How many rounds, epochs or members a fit is expected to train, and its time from that of a few.

Whole fits could be timed only at small sizes, where early stopping makes their times too erratic to extrapolate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gadray.models.boosters.booster import EarlyStopping
from gadray.models.protocol import Model

Params = dict[str, Any]

PATIENCES_TRAINED = {True: 2, False: 5}
"""A net is assumed to train for this many times its `patience`: under the subject split, and under the other."""
ROUND_LIMITS, _EPOCH_LIMITS = ("max_rounds", "min_rounds", "patience"), ("max_epochs", "patience")
_TIMED_ROUNDS, _TIMED_EPOCHS, _MEMBERS_PER_TIMED = 10, 3, 25
_LARGE_STEP = 0.25
PILOT = {"learning_rate": _LARGE_STEP, "max_rounds": 160, "min_rounds": 1, "patience": 8}
"""A booster's settings for a quick fit that shows how far it boosts."""
_USUAL_BOOSTING = {True: 4.0, False: 10.0}
"""The best round times the learning rate, as on the public cohorts. It counts as one pilot."""
_FURTHER_THAN_PILOT = {True: 1.25, False: 1.6}
"""A real fit boosts this many times further, since with small steps its validation loss falls for longer."""
_SEGMENT_POWER = 0.2
"""Under the segment split it also boosts further with this power of the rows. By subject, more windows add little."""


@dataclass(frozen=True)
class Length:
    trained: float
    kept: float
    """By the refit, which trains for the median of what the inner fits kept."""
    timed: int
    limits: tuple[str, ...]
    """The parameters that make a fit train for an exact number."""
    timed_with: Params = field(default_factory=dict)

    def cut(self, params: Params, count: int) -> Params:
        return params | self.timed_with | dict.fromkeys(self.limits, count)

    def seconds(self, run: Callable[[Params], float], params: Params, count: float) -> float:
        """Return the seconds that `run` would take at this length. What it spends only once is counted once."""
        several = run(self.cut(params, min(self.timed, math.ceil(count))))
        if count <= self.timed:
            return several
        each = max(several - run(self.cut(params, 1)), 0) / (self.timed - 1)
        return several + each * (count - self.timed)


class ExpectedLengths:
    """For one model under one split. Its kind is told by the names of its parameters, so plug-ins count too."""

    def __init__(self, estimator_class: type[Model], by_subject: bool) -> None:
        self._defaults, self._by_subject = estimator_class.defaults, by_subject
        self.boosts = all(name in self._defaults for name in PILOT)
        self.trains_in_epochs = all(isinstance(self._defaults.get(name), int) for name in _EPOCH_LIMITS)
        self._boosting = [_USUAL_BOOSTING[by_subject]]

    def add_pilot(self, rounds: int, share_of_rows: float) -> None:
        """Take note of a pilot's best round. Its product with the learning rate holds for other rates."""
        with_all_rows = 1.0 if self._by_subject else min(share_of_rows, 1) ** -_SEGMENT_POWER
        self._boosting.append(_LARGE_STEP * rounds * _FURTHER_THAN_PILOT[self._by_subject] * with_all_rows)

    def of(self, params: Params) -> Length | None:
        """Return the length of a fit with these settings, or None for a model that is fitted in one go."""
        whole = {**self._defaults, **params}
        if self.boosts:
            return self._rounds(whole, self._boosting)
        if self.trains_in_epochs:
            return self._epochs(whole, whole["patience"])
        if isinstance(members := whole.get("n_estimators"), int):
            return Length(members, members, max(2, members // _MEMBERS_PER_TIMED), ("n_estimators",))
        return None

    def of_screening(self, params: Params, cheaper: Params) -> Length | None:
        """Return the length of a race's `cheaper` form of a fit."""
        whole = {**self._defaults, **params}
        if self.trains_in_epochs:
            return self._epochs(whole, cheaper["patience"])
        if not self.boosts:
            return self.of(cheaper)
        if all(cheaper[name] == whole[name] for name in PILOT):  # An ensemble shortens its members' fits instead.
            return None
        # Its steps are as large as a pilot's, and its short patience cuts off the longest fits.
        return self._rounds(cheaper, [float(np.median(self._boosting)) / _FURTHER_THAN_PILOT[self._by_subject]])

    def _rounds(self, whole: Params, boosting: list[float]) -> Length:
        rate, rule = whole["learning_rate"], EarlyStopping.of(whole)
        best = np.array(boosting) / rate
        trained = float(np.clip(best + rule.patience, rule.min_rounds, rule.max_rounds).mean())
        kept = float(np.clip(np.median(best), rule.min_rounds, rule.max_rounds))
        # With larger steps, the timed rounds pass from a fit's early trees to its later ones.
        larger = max(rate, min(rate * trained / _TIMED_ROUNDS, _LARGE_STEP))
        return Length(trained, kept, _TIMED_ROUNDS, ROUND_LIMITS, {"learning_rate": larger})

    def _epochs(self, whole: Params, patience: int) -> Length:
        best = whole.get("warmup_epochs", 0) + (PATIENCES_TRAINED[self._by_subject] - 1) * whole["patience"]
        trained, kept = (min(epochs, whole["max_epochs"]) for epochs in (best + patience, best))
        return Length(trained, kept, _TIMED_EPOCHS, _EPOCH_LIMITS)
