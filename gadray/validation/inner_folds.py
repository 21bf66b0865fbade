"""Cross-validation of one set of hyperparameters on the inner folds: the step that every search repeats."""

import math
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.errors import StoreError
from gadray.job.schema import LOG_LOSS
from gadray.keys import digest
from gadray.models.protocol import Context, DeviceError, Rows, Samples, Step, fit_steps, transformed
from gadray.models.weights import scored_unit
from gadray.stats import metrics
from gadray.validation import decision
from gadray.validation.fitted import Fitted, check_predictions, checked_predictions, make_steps
from gadray.validation.model_spec import ModelSpec
from gadray.validation.splits import inner_splits
from gadray.validation.trials import Journal, Trial, score_predictions

_CUDA_ERROR = re.compile(r"cuda ?(driver )?error|(cublas|cudnn)_status_", re.I)
_FEWEST_PER_RECORDING, _FEWEST_IN_ALL = 4, 150
"""Screening keeps at least this many windows. Fewer would save little time, and favour other settings."""


@dataclass(frozen=True)
class InnerFit:
    """One fit of a search. Its result depends only on these fields and on the search's data and seed."""

    params: dict[str, Any]
    part: int
    """The inner fold."""
    screening: bool = False
    """Whether it is the cheap version of the fit, by which a race ranks its trials."""

    @property
    def key(self) -> str:
        return digest(self.params, self.part, self.screening)


@dataclass(frozen=True)
class InnerResult:
    predicted: NDArray[np.float64]
    """For each held-out row of the inner fold, corrected for the class proportions of its training rows."""
    rounds: int | None
    seconds: float


class FitPool:
    """Other workers that may run a search's fits. This base class has none, so the search runs them all itself."""

    def offer(self, fits: Sequence[InnerFit]) -> None:
        """Take note of fits that the search will need, in this order. A fit may be offered more than once."""

    def take(self, fit: InnerFit) -> InnerResult | None:
        """Return what `InnerFolds.fit` gave elsewhere, or None if the search should run this fit itself."""
        return None


@dataclass(frozen=True)
class _FoldData:
    train: Samples
    held_out: Samples
    cache: dict[str, Any]


class InnerFolds:
    """The inner folds of one outer fold's training data. Each fits the steps anew."""

    def __init__(
        self,
        spec: ModelSpec,
        train: Samples,
        context: Context,
        *,
        groups: NDArray[Any] | None = None,
        journal: Journal | None = None,
        selected: Sequence[Rows] | None = None,
        pool: FitPool | None = None,
    ) -> None:
        """`selected` holds features already selected: the columns for each inner fold, and last for the refit."""
        self.spec, self.context = spec, context
        self.journal, self.pool = journal or Journal(), pool or FitPool()
        self._train, self._selected = train, selected
        self._labels = replace(train, x=np.empty((len(train), 0)))
        everything = np.arange(len(train))
        self._splits = (
            [(everything, everything)]
            if spec.leaves_one_out
            else inner_splits(train, spec.inner_folds, context, groups)
        )
        self._data: dict[tuple[int, bool], _FoldData] = {}
        self._last_whole_fit: tuple[dict[str, Any], Fitted] | None = None
        self._seconds_elsewhere = 0.0

    def __len__(self) -> int:
        return len(self._splits)

    def held_out(self, parts: Sequence[int]) -> Samples:
        """Return the subjects and labels, without features, of these folds' held-out rows."""
        return self._labels.take(np.concatenate([self._splits[part][1] for part in parts]))

    def fit(self, fit: InnerFit) -> InnerResult:
        """Run one fit in this process."""
        started = time.perf_counter()
        if self.spec.leaves_one_out:
            fitted = self._fit_everything(fit.params, self.context)
            self._last_whole_fit = fit.params, fitted
            model, factors = fitted.model, fitted.class_factors
            predicted = check_predictions(model.leave_one_out(), len(self._train), self.context)
        else:
            estimator_class, params = self.spec.estimator_class, fit.params
            data = self._fold_data(fit.part, fit.screening)
            if fit.screening:
                kept = len(data.train) / len(self._splits[fit.part][0])
                params = estimator_class.screening_params({**estimator_class.defaults, **params}, kept)
            checkpoint = None if fit.screening else self.journal.checkpoint(digest(params), fit.part)
            model = estimator_class(params, replace(self.context, checkpoint=checkpoint, cache=data.cache))
            model.fit(data.train)
            predicted, factors = checked_predictions(model, data.held_out), decision.prior_factors(model, data.train)
        return InnerResult(decision.rescale(predicted, factors), model.rounds, time.perf_counter() - started)

    def result(self, fit: InnerFit) -> InnerResult:
        """Return a fit's result: from the pool if it has it, else by running it."""
        started = time.perf_counter()
        result = self.pool.take(fit)
        if result is None:
            return self.fit(fit)
        self._seconds_elsewhere += result.seconds - (time.perf_counter() - started)
        return result

    def offer(self, trials: Sequence[dict[str, Any]]) -> None:
        """Offer the pool every inner fit of those trials that are still to be run."""
        needed = [params for params in trials if not self.journal.knows(digest(params))]
        self.pool.offer([InnerFit(params, part) for params in needed for part in range(len(self))])

    def cross_validate(self, params: dict[str, Any]) -> Trial:
        """Return the trial of these hyperparameters on every inner fold. Without any, it has no score."""
        if not self._splits:
            return Trial(params, predicted=np.empty((0, self.context.classes) if self.context.classes else 0))

        def run() -> Trial:
            self.offer([params])
            return self.score(params, [self.result(InnerFit(params, part)) for part in range(len(self))])

        return self.recorded(digest(params), params, run)

    def recorded(self, name: str, params: dict[str, Any], run: Callable[[], Trial]) -> Trial:
        """Return the journal's trial of this name, or else run and record it. An error makes a failed trial."""
        if known := self.journal.start(name, params):
            return known
        started, self._seconds_elsewhere = time.perf_counter(), 0.0
        try:
            trial = run()
        except StoreError, DeviceError:
            raise
        except Exception as error:
            if self.context.device != "cpu":
                _raise_gpu_failure(error, self.context)
            transient = isinstance(error, MemoryError | OSError)
            kind = "Out of memory" if isinstance(error, MemoryError) else type(error).__name__
            trial = Trial(params, error=f"{kind}: {error}"[:500], transient=transient)
        trial = replace(trial, seconds=time.perf_counter() - started + self._seconds_elsewhere)
        self.journal.finish(name, trial)
        return trial

    def decide(
        self, held_out: Samples, predicted: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
        """Return held-out predictions after the decision rule that is learnt from them, and the rule's factors."""
        if not decision.needs_correction(self.spec.estimator_class, self.context):
            return predicted, None
        factors = decision.learn_factors(held_out, predicted, self.context)
        return decision.rescale(predicted, factors), factors

    def score(self, params: dict[str, Any], results: Sequence[InnerResult]) -> Trial:
        """Return the trial that the results of the first inner folds make, pooled."""
        context, held_out = self.context, self.held_out(range(len(results)))
        predicted, factors = self.decide(held_out, np.concatenate([result.predicted for result in results]))
        units, _, unit_predictions = metrics.by_subject(scored_unit(held_out, context), held_out.labels, predicted)
        rounds = [result.rounds for result in results if result.rounds is not None]
        return Trial(
            params,
            score=score_predictions(self.spec.objective, held_out, predicted, context),
            tiebreak=score_predictions(LOG_LOSS, held_out, predicted, context) if context.classes else 0.0,
            rounds=round(float(np.median(rounds))) if rounds else None,
            subjects=units,
            predicted=unit_predictions,
            class_factors=None if factors is None else factors.tolist(),
        )

    def refit(self, trial: Trial, rounds: int | None) -> Fitted:
        """Fit a trial's hyperparameters on all the training data, and add the decision rule that it learnt."""
        self._data.clear()
        if trial.class_factors is not None:
            # The rule holds for fits as confident as those that it was learnt from, so the refit trains as long.
            rounds = trial.rounds
        if self._last_whole_fit and self._last_whole_fit[0] == trial.params:
            fitted = self._last_whole_fit[1]
        else:
            checkpoint = self.journal.checkpoint(digest(trial.params), len(self))
            context = replace(self.context, rounds=rounds, checkpoint=checkpoint, cache={})
            fitted = self._fit_everything(trial.params, context)
        if fitted.class_factors is None or trial.class_factors is None:
            return fitted
        return replace(fitted, class_factors=fitted.class_factors * trial.class_factors)

    def _fit_everything(self, params: dict[str, Any], context: Context) -> Fitted:
        steps, model = self._steps(len(self)), self.spec.estimator_class(params, context)
        train = fit_steps(steps, self._train)
        model.fit(train)
        return Fitted(steps, model, decision.prior_factors(model, train))

    def _fold_data(self, part: int, screening: bool) -> _FoldData:
        """Return a fold's data, which is prepared on first use and then shared by all its trials."""
        if (part, screening) in self._data:
            return self._data[part, screening]
        if screening:
            whole = self._fold_data(part, False)
            rows = spaced_windows(whole.train.recording, self.spec.estimator_class.screening_share)
            data = whole if len(rows) == len(whole.train) else _FoldData(whole.train.take(rows), whole.held_out, {})
        else:
            train, held_out = map(self._train.take, self._splits[part])
            steps = self._steps(part)
            data = _FoldData(fit_steps(steps, train), transformed(steps, held_out.unlabelled()), {})
        self._data[part, screening] = data
        return data

    def _steps(self, part: int) -> list[Step]:
        return make_steps(self.spec, self.context, self._selected[part] if self._selected else None)


def _raise_gpu_failure(error: Exception, context: Context) -> None:
    """Raise the errors that the run can remedy: with a larger share of the GPU, or with a new worker."""
    out_of_memory = isinstance(error, MemoryError) or "out of memory" in str(error).lower()
    if out_of_memory and context.gpu_share < 1:
        raise MemoryError(str(error)) from error
    if not out_of_memory and _CUDA_ERROR.search(str(error)):
        raise DeviceError(str(error)) from error


def spaced_windows(recording: NDArray[np.int64], share: float) -> Rows:
    """Return the rows of an evenly spaced share of each recording's windows."""
    order, share = np.argsort(recording, kind="stable"), max(share, _FEWEST_IN_ALL / len(recording))
    kept = []
    for rows in np.split(order, np.flatnonzero(np.diff(recording[order])) + 1):
        count = min(len(rows), max(_FEWEST_PER_RECORDING, math.ceil(share * len(rows))))
        kept.append(rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)])
    return np.sort(np.concatenate(kept))
