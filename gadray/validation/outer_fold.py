"""One model at one window length in one outer fold: search, refit, predict the test set, and explain."""

import socket
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gadray.models.protocol import Rows, Samples
from gadray.stats.metrics import Floats, by_subject
from gadray.validation.dataset import Dataset
from gadray.validation.fitted import Fitted
from gadray.validation.model_spec import make_context
from gadray.validation.nested_search import NestedSearch
from gadray.validation.race import explained_windows
from gadray.validation.splits import OuterFold, make_splitter

IMPORTANCE_SETS = 100
"""Importance is measured for so many sets of labels: the true ones, and the first permutations."""
_KEPT_OF_A_TRIAL = ("params", "score", "status", "note", "error", "seconds", "node")


@dataclass(frozen=True, slots=True)
class Search:
    entry: int
    """The model's position in `model_entries`."""
    window: float
    outer: OuterFold


@dataclass(frozen=True)
class FoldResult:
    """What a search found. A fold that is not reported has the fields without a default, and importance."""

    score: float
    """The winning trial's objective on the inner folds."""
    tiebreak: float
    n_train: int
    """Subjects or, under the segment split, windows."""
    recording: NDArray[Any]
    """For each row of `predicted`, numbered on across the cohorts."""
    predicted: Floats
    """A row for each tested window. In a fold that is not reported, one for each unit, at its first recording."""
    seconds: float
    start: Floats = field(default_factory=lambda: np.empty(0))
    n_test: int = 0
    params: dict[str, Any] = field(default_factory=dict)
    rounds: int | None = None
    node: str = ""
    device: str = ""
    inner_subjects: NDArray[Any] = field(default_factory=lambda: np.empty(0, np.int64))
    """The training units that the winning trial predicted on the inner folds."""
    inner_predicted: Floats = field(default_factory=lambda: np.empty(0))
    trials: Sequence[dict[str, Any]] = ()
    curve: Sequence[tuple[int, float]] = ()
    """Joint selection's score at each subset size."""
    selected: Rows | None = None
    importance: Floats | None = None

    @classmethod
    def from_stored(cls, values: Mapping[str, Any], dataset: Dataset) -> Self:
        """Return the result whose fields were stored. Release 1.1 stored units, or numbered each cohort from 0."""
        values = dict(values)
        if "subjects" in values:
            values["recording"] = dataset.first_recording[values.pop("subjects")]
        if "cohort" in values:
            firsts = np.cumsum([len(cohort.recordings) for cohort in dataset.cohorts])
            values["recording"] = values["recording"] + firsts[values.pop("cohort")]
        return cls(**values)

    def per_unit(self, dataset: Dataset) -> tuple[NDArray[Any], Floats]:
        """Return the tested units, and the mean prediction of each."""
        unit = dataset.units_of(self.recording)
        units, _, means = by_subject(unit, unit, self.predicted)
        return units, means


class OuterFit:
    """The data of one search, and the work on it. Every process that makes one gets the same."""

    def __init__(self, dataset: Dataset, search: Search, device: str = "cpu", gpu_share: float = 1.0) -> None:
        job, outer = dataset.job, search.outer
        self._dataset, self._search, self._splitter = dataset, search, make_splitter(job, outer.split)
        self.resolved = dataset.resolve(search.entry)
        labels = self._splitter.labels(dataset, outer.permutation)
        self._samples = dataset.samples(self.resolved.inputs, search.window, labels)
        self._train, self._test = map(np.flatnonzero, self._splitter.rows(dataset, self._samples, outer))
        whole = self._splitter.by_subject
        context = make_context(job, self.resolved.entry, len(dataset.classes), self._splitter.seed(outer), whole)
        self.context = replace(context, device=device, gpu_share=gpu_share)
        self.groups = dataset.groups if whole else None

    def training_data(self) -> Samples:
        return self._samples.take(self._train)

    def test_data(self) -> Samples:
        return self._samples.take(self._test)

    def nested_search(self, **options: Any) -> NestedSearch:
        return NestedSearch(self.resolved.spec, self.training_data(), self.context, groups=self.groups, **options)

    def run(self) -> FoldResult:
        """Run the whole search in this process."""
        nested = self.nested_search()
        list(nested.run())
        return self.finish(nested)

    def finish(self, nested: NestedSearch) -> FoldResult:
        """Refit the winner of a search that has run, and test it."""
        started, spec = time.perf_counter(), self.resolved.spec
        fitted, winner, test = nested.refit(), nested.winner, self.test_data()
        found: dict[str, Any]
        if self._search.outer.is_reported:
            params = {**spec.estimator_class.defaults, **winner.params}
            found = self._test_windows(fitted, test) | {
                "params": params | spec.estimator_class.fallbacks(params, self.context.device),
                "rounds": fitted.model.rounds,
                "node": socket.gethostname(),
                "device": self.context.device,
                "inner_subjects": winner.subjects,
                "inner_predicted": winner.predicted,
                "trials": [{key: getattr(t, key) for key in _KEPT_OF_A_TRIAL} for t in nested.trials if spec.trials],
                "curve": list(fitted.selection.curve.items()) if fitted.selection else [],
                "selected": fitted.columns,
            }
        else:
            units, _, means = by_subject(self._dataset.unit_of[test.recording], test.labels, fitted.predict(test))
            found = {"recording": self._dataset.first_recording[units], "predicted": means}
            if self._search.outer.share == 1 and self._search.outer.permutation < IMPORTANCE_SETS:
                found["importance"] = self._importance(fitted, test)
        seconds = sum(trial.seconds for trial in nested.trials) + time.perf_counter() - started
        return FoldResult(winner.score, winner.tiebreak, self._count(self._train), seconds=seconds, **found)

    def _test_windows(self, fitted: Fitted, test: Samples) -> dict[str, Any]:
        """Return the fields of a result that describe each tested window, and the test set as a whole."""
        dataset, cohorts = self._dataset, self._splitter.test_cohorts(self._dataset)
        if not cohorts:
            windows = self._predict_windows(fitted, dataset, test, self._test, 0)
            return windows | {"n_test": self._count(self._test), "importance": self._importance(fitted, test)}
        parts, first = [], len(dataset.recordings)
        for cohort in cohorts:
            samples = cohort.samples(self.resolved.inputs, self._search.window)
            rows = np.flatnonzero(cohort.tests_on[samples.recording])
            parts.append(self._predict_windows(fitted, cohort, samples.take(rows), rows, first))
            first += len(cohort.recordings)
        joined: dict[str, Any] = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return joined | {"n_test": sum(len(cohort.subjects) for cohort in cohorts)}

    def _predict_windows(
        self, fitted: Fitted, cohort: Dataset, test: Samples, rows: Rows, first: int
    ) -> dict[str, Any]:
        """`test` holds these `rows` of a cohort, whose recordings are numbered from `first`."""
        predicted, recording, window = fitted.predict(test), test.recording, self._search.window
        if fitted.model.input == "recording":  # Each window gets its recording's prediction.
            recording = cohort.scored.windows_of_recordings(window)
            rows = np.flatnonzero(np.isin(recording, test.recording))
            recording = recording[rows]
            predicted = predicted[np.searchsorted(test.recording, recording)]
        start = cohort.scored.start_s(window)[rows]
        return {"recording": (first + recording).astype(np.int32), "start": start, "predicted": predicted}

    def _importance(self, fitted: Fitted, test: Samples) -> Floats | None:
        return fitted.explain(explained_windows(self.resolved.spec, test, self._dataset.job.classifies))

    def _count(self, rows: Rows) -> int:
        return len(np.unique(self._samples.subject[rows])) if self.context.by_subject else len(rows)
