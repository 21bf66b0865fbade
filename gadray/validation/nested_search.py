"""The work of one outer fold: a TPE search on inner folds, then a refit. It is never given the test data."""

import math
import socket
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.errors import RunError, StoreError
from gadray.job.schema import LOG_LOSS
from gadray.keys import digest
from gadray.models.protocol import Checkpoint, Context, Model, Rows, Samples
from gadray.stats import metrics
from gadray.validation.joint_selection import JointSelection
from gadray.validation.model_spec import ModelSpec
from gadray.validation.objective import as_loss, objective_score
from gadray.validation.selection import anova
from gadray.validation.splits import inner_splits
from gadray.validation.tpe import TPE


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
    predicted: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """The inner out-of-fold prediction for each of `subjects`."""


class Journal:
    """Records finished trials and checkpoints, so that a search can resume. This base class records nothing."""

    def start(self, name: str, params: dict[str, Any]) -> Trial | None:
        """Return the trial's result if it was recorded earlier, else None."""
        return None

    def finish(self, name: str, trial: Trial) -> None:
        pass

    def checkpoint(self, name: str, part: int) -> Checkpoint | None:
        return None


@dataclass(frozen=True)
class Fitted:
    """A fitted model, with the feature selection that its input needs."""

    model: Model
    columns: Rows | None
    """The features that selection kept. None without selection."""

    def predict(self, samples: Samples) -> NDArray[np.float64]:
        return _predict(self.model, narrow(samples, self.columns))


class NestedSearch:
    """Tunes a model on inner folds of one outer fold's training data, and refits the best trial."""

    def __init__(
        self,
        spec: ModelSpec,
        train: Samples,
        context: Context,
        *,
        groups: NDArray[Any] | None = None,
        journal: Journal | None = None,
        selected: Sequence[Rows] | None = None,
    ) -> None:
        """`selected` holds features already selected: the columns for each inner fold, and last for the refit."""
        self._spec, self._train, self._context = spec, train, context
        self._journal = journal or Journal()
        self._selected = selected
        self._splits = inner_splits(train, spec.inner_folds, context, groups)
        self.trials: list[Trial] = []

    def run(self) -> Iterator[Trial]:
        """Yield each trial as it ends. With nothing to search, the one set of parameters is still scored."""
        spec = self._spec
        tpe = TPE(spec.space, spec.trials, self._context.seed) if spec.trials else None
        seen: dict[str, Trial] = {}
        for _ in range(spec.trials or 1):
            params = spec.fixed | (tpe.ask() if tpe else {})
            name = digest(params)
            if name in seen:  # A small space repeats itself, and the same fits would give the same score.
                trial = replace(seen[name], seconds=0.0)
            else:
                trial = seen[name] = self._journal.start(name, params) or self._try(name, params)
            if tpe:
                tpe.tell(as_loss(spec.objective, trial.score))
            self.trials.append(trial)
            yield trial

    @property
    def winner(self) -> Trial:
        succeeded = [trial for trial in self.trials if not trial.error]
        if not succeeded:
            raise RunError(f"every trial failed, the last with {self.trials[-1].error}")
        return min(succeeded, key=lambda trial: (as_loss(self._spec.objective, trial.score), trial.tiebreak))

    def refit(self) -> Fitted:
        """Fit the best trial on all the training data, for the median number of rounds that its inner fits kept."""
        winner = self.winner
        self.__dict__.pop("_inner_folds", None)  # Frees their copies of the data.
        columns = self._select(self._train, len(self._splits))
        context = replace(
            self._context,
            rounds=winner.rounds if self._spec.trials else None,
            checkpoint=self._journal.checkpoint(digest(winner.params), len(self._splits)),
            cache={},
        )
        model = self._spec.estimator_class(winner.params, context)
        model.fit(narrow(self._train, columns))
        return Fitted(model, columns)

    @cached_property
    def _inner_folds(self) -> list[tuple[Samples, Samples, dict[str, Any]]]:
        """For each inner fold: its training and validation data after feature selection, and its trials' cache."""
        folds: list[tuple[Samples, Samples, dict[str, Any]]] = []
        for part, (fit_rows, scored_rows) in enumerate(self._splits):
            fit = self._train.take(fit_rows)
            columns = self._select(fit, part)
            folds.append((narrow(fit, columns), narrow(self._train.take(scored_rows), columns), {}))
        return folds

    def _select(self, samples: Samples, part: int) -> Rows | None:
        return self._selected[part] if self._selected else select_columns(self._spec, samples, self._context)

    def _try(self, name: str, params: dict[str, Any]) -> Trial:
        started = time.perf_counter()
        try:
            trial = self._cross_validate(name, params)
        except StoreError:
            raise
        except Exception as error:
            transient = isinstance(error, MemoryError | OSError)
            kind = "Out of memory" if isinstance(error, MemoryError) else type(error).__name__
            trial = Trial(params, error=f"{kind}: {error}"[:500], transient=transient)
        trial = replace(trial, seconds=time.perf_counter() - started)
        self._journal.finish(name, trial)
        return trial

    def _cross_validate(self, name: str, params: dict[str, Any]) -> Trial:
        predictions, rounds = [], []
        for part, (fit, scored, cache) in enumerate(self._inner_folds):
            checkpoint = self._journal.checkpoint(name, part)
            model = self._spec.estimator_class(params, replace(self._context, checkpoint=checkpoint, cache=cache))
            model.fit(fit)
            predictions.append(_predict(model, scored))
            if model.rounds is not None:
                rounds.append(model.rounds)
        rows = np.concatenate([scored_rows for _, scored_rows in self._splits])
        pooled = self._train.subject[rows], self._train.labels[rows], np.concatenate(predictions)
        by_subject = self._context.by_subject
        subjects, _, predicted = metrics.by_subject(*pooled)
        return Trial(
            params,
            score=objective_score(self._spec.objective, *pooled, by_subject),
            tiebreak=objective_score(LOG_LOSS, *pooled, by_subject) if self._context.classes else 0.0,
            rounds=round(float(np.median(rounds))) if rounds else None,
            subjects=subjects,
            predicted=predicted,
        )


def select_columns(spec: ModelSpec, samples: Samples, context: Context) -> Rows | None:
    """Return the columns that the model's feature selection keeps, or None if it has none."""
    if spec.select is None:
        return None
    if spec.select.method == "anova":
        return anova(samples, context)
    return JointSelection(spec, samples, context).run()


def narrow(samples: Samples, columns: Rows | None) -> Samples:
    """Return the samples with only these feature columns, or unchanged for None."""
    return samples if columns is None else replace(samples, x=np.ascontiguousarray(samples.x[:, columns]))


def _predict(model: Model, samples: Samples) -> NDArray[np.float64]:
    """Return the model's predictions, after checking their shape and range."""
    predicted = np.asarray(model.predict(samples.unlabelled()), dtype=np.float64)
    classes = model.context.classes
    expected = (len(samples), classes) if classes else (len(samples),)
    if predicted.shape != expected:
        raise ValueError(f"predict returned the shape {predicted.shape}, not {expected}")
    if not np.isfinite(predicted).all():
        raise ValueError("predict returned values that are not finite")
    if classes and (predicted.min() < 0 or not np.allclose(predicted.sum(axis=1), 1, atol=1e-3)):
        raise ValueError("predict must return probabilities that sum to 1")
    return predicted
