"""The search strategy `race`: TPE on cheap fits, which drops trials that fall behind and stops when more cannot help.

Trials are compared by a loss for each subject (each window, under the segment split) and not by the objective,
since paired losses have a standard error and do not tie. The finalists then run in full, and the objective picks
the winner among them. Every decision depends only on earlier trials of the same search, so a race can be replayed.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.keys import digest
from gadray.models.protocol import Model, Samples
from gadray.models.weights import balance_classes, scored_unit, unit_index
from gadray.stats import metrics
from gadray.validation.inner_folds import InnerFit, InnerFolds, InnerResult, spaced_windows
from gadray.validation.model_spec import ModelSpec
from gadray.validation.tpe import TPE
from gadray.validation.trials import Trial

Floats = NDArray[np.float64]

_DROP_ERRORS = 1.0
"""A trial is dropped once it trails the leader by this many standard errors of their paired difference."""
_STOP_ERRORS = 0.5
"""The search stops once the gain left is under this many standard errors of the leader's loss."""
RUNNER_UP = 4
"""The gain left is estimated as the gap between the best trial and the one in this place. Near a smooth optimum in
four dimensions, the best of some random trials is about that far from the optimum itself."""
_TRIALS_PER_FINALIST = 10


class Race:
    def __init__(self, folds: InnerFolds, tpe: TPE) -> None:
        self._folds, self._tpe, self._spec = folds, tpe, folds.spec
        self._leader: Trial | None = None
        self._raced: dict[str, tuple[float, Trial]] = {}
        """Each distinct trial with its mean loss, which for a dropped one is estimated from its gap to the leader."""

    def run(self) -> Iterator[Trial]:
        """Yield the screened and dropped trials, then the finalists. Together they are at most `spec.trials`."""
        yield from self.screen()
        yield from self._final()

    def screen(self) -> Iterator[Trial]:
        """Yield each trial on cheap fits, until more cannot help."""
        spec, journal = self._spec, self._folds.journal
        suggestions = [spec.fixed | params for params in self._tpe.random_suggestions()]
        if not journal.knows(self._name(suggestions[0])):
            self._folds.pool.offer([self._fit(params, 0) for params in suggestions])
        for number in range(1, spec.trials - most_finalists(spec.trials) + 1):
            loss, trial = self._race(spec.fixed | self._tpe.ask())
            self._tpe.tell(loss)
            # Where tuning matters, TPE gets at least as many trials as were random.
            fewest = self._tpe.random_trials * (2 if self._tuning_matters() else 1)
            if number >= fewest and (reason := self._reason_to_stop()):
                yield replace(trial, note=f"{trial.note} {reason}".strip())
                break
            yield trial

    def finalists(self) -> tuple[list[Trial], int]:
        """Return the screened trials in the order in which they would run in full, and how many of them are needed."""
        ranked = [trial for _, trial in self._ranked()]
        if self._tuning_matters():
            return ranked, most_finalists(self._spec.trials)
        if self._reason_to_stop():  # The best few differ by less than the noise, so the cheapest will do.
            ranked[:RUNNER_UP] = sorted(ranked[:RUNNER_UP], key=self._cost)
        return ranked, 1

    def _race(self, params: dict[str, Any]) -> tuple[float, Trial]:
        """Return a trial's estimated loss and its result, and make it the leader if it is the best so far."""
        if digest(params) in self._raced:
            loss, trial = self._raced[digest(params)]
            return loss, replace(trial, seconds=0.0)
        trial = self._folds.recorded(self._name(params), params, lambda: self._run_folds(params))
        if trial.error:
            loss = math.inf
        elif self._leader is None:
            loss, self._leader = float(trial.losses.mean()), trial
        else:
            gap = float(np.mean(trial.losses - self._leader.losses[: len(trial.losses)]))
            loss = float(self._leader.losses.mean()) + gap
            if gap < 0:
                self._leader = trial
        self._raced[digest(params)] = loss, trial
        return loss, trial

    def _name(self, params: dict[str, Any]) -> str:
        """Return a trial's name in the journal. Where it is dropped depends on the leader that it races."""
        return digest("race", params, self._leader and self._leader.params)

    def _fit(self, params: dict[str, Any], part: int) -> InnerFit:
        """Return the cheap version of a fit, or the full fit for a model that has none."""
        return InnerFit(params, part, screening=has_cheaper_form(self._spec.estimator_class, params))

    def _run_folds(self, params: dict[str, Any]) -> Trial:
        """Run a trial's inner folds in turn, until it falls behind the leader."""
        folds, results, losses = self._folds, [], np.empty(0)
        for part in range(len(folds)):
            results.append(folds.result(self._fit(params, part)))
            losses = np.concatenate([losses, self._losses(part, results[-1])])
            if self._leader is not None and len(results) < len(folds):
                gaps = losses - self._leader.losses[: len(losses)]
                if gaps.mean() > _DROP_ERRORS * _standard_error(gaps):
                    note = f"Behind the best trial so far after {len(results)} of {len(folds)} inner folds."
                    return replace(folds.score(params, results), status="dropped", note=note, losses=losses)
        trial = replace(folds.score(params, results), losses=losses)
        if not self._fit(params, 0).screening:
            return trial
        return replace(trial, status="screened", note="Scored on cheaper fits.")

    def _losses(self, part: int, result: InnerResult) -> Floats:
        """Return each held-out subject's or window's loss: the Brier score, or the absolute or squared error."""
        context, held_out = self._folds.context, self._folds.held_out([part])
        true, unit = held_out.labels, unit_index(held_out, context)
        predicted, _ = self._folds.decide(held_out, result.predicted)
        if context.by_subject:
            scored = scored_unit(held_out, context)
            unit = unit[np.unique(scored, return_index=True)[1]]
            _, true, predicted = metrics.by_subject(scored, true, predicted)
        weights = 1 / np.bincount(unit)[unit]
        if not context.classes:
            losses = np.abs(predicted - true) ** (1 if self._spec.objective == "mae" else 2)
        else:
            losses = np.square(predicted - np.eye(context.classes)[true.astype(np.intp)]).sum(axis=1)
            weights = balance_classes(true, weights) if context.balanced else weights
        return np.asarray(np.bincount(unit, weights * losses), dtype=np.float64)

    def _ranked(self) -> list[tuple[float, Trial]]:
        return sorted((entry for entry in self._raced.values() if not entry[1].error), key=lambda entry: entry[0])

    def _reason_to_stop(self) -> str:
        """Return why the search should end, or "". The criterion follows Makarova et al. 2022."""
        ranked = self._ranked()
        if self._leader is None or len(ranked) < RUNNER_UP:
            return ""
        gain, noise = ranked[RUNNER_UP - 1][0] - ranked[0][0], _standard_error(self._leader.losses)
        if gain > _STOP_ERRORS * noise:
            return ""
        return (
            f"The search stopped here: the loss could fall by about {gain:.2g} more, "
            f"and its standard error is {noise:.2g}."
        )

    def _tuning_matters(self) -> bool:
        """Return whether a quarter of the trials are worse than the best by more than the error of the difference."""
        ranked = self._ranked()
        worse = [
            loss - ranked[0][0] > math.hypot(_standard_error(trial.losses), _standard_error(ranked[0][1].losses))
            for loss, trial in ranked
        ]
        return 4 * sum(worse) > len(worse)

    def _cost(self, trial: Trial) -> float:
        estimator_class = self._spec.estimator_class
        return estimator_class.relative_cost({**estimator_class.defaults, **trial.params})

    def _final(self) -> Iterator[Trial]:
        """Run the best trials in full. If one fails, as for lack of memory, the next takes its place."""
        ranked, finalists = self.finalists()
        self._folds.offer([trial.params for trial in ranked[:finalists] if trial.status != "ok"])
        for trial in ranked:
            if trial.status != "ok":
                trial = self._folds.cross_validate(trial.params)
                yield trial
            finalists -= not trial.error
            if not finalists:
                return


def explained_share(spec: ModelSpec, classifies: bool) -> float:
    """Return the share of the test windows on which feature importance is measured.

    The SHAP values of every window can take longer than a whole race, and the mean of a share of them is much the same.
    """
    thins = spec.races and spec.estimator_class.explanation(classifies) == "shap"
    return spec.estimator_class.screening_share if thins else 1.0


def explained_windows(spec: ModelSpec, test: Samples, classifies: bool) -> Samples:
    share = explained_share(spec, classifies)
    return test if share == 1 else test.take(spaced_windows(test.recording, share))


def has_cheaper_form(estimator_class: type[Model], params: dict[str, Any]) -> bool:
    whole = {**estimator_class.defaults, **params}
    return estimator_class.screening_share < 1 or estimator_class.screening_params(whole, 1.0) != whole


def most_finalists(trials: int) -> int:
    return max(1, trials // _TRIALS_PER_FINALIST)


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.inf
