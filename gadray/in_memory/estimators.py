"""`gadray.estimator`: a job's models as one scikit-learn estimator on MNE objects."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from cachetools import LRUCache
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from gadray.cohort.entries import Cohort, Entry
from gadray.errors import InputError, RecordingError
from gadray.export.predictor import clean_recording, window_input
from gadray.features.microstates import Peaks
from gadray.in_memory.arguments import JobLike, checked, object_sources, read_job
from gadray.io.sources import Source, content_hash
from gadray.job.schema import BASELINE, READING_KEYS, Job
from gadray.keys import derive_seed, digest
from gadray.models.inputs import ModelInput
from gadray.models.protocol import Samples
from gadray.process_settings import limited_threads
from gadray.stats.metrics import Floats, by_subject, predicted_class
from gadray.validation.auto import choose
from gadray.validation.model_spec import make_context, resolve_entry
from gadray.validation.nested_search import NestedSearch

# Cross-validation clones an estimator for each fold, so what was computed is kept here, by the recording's content.
_COMPUTED: LRUCache[str, tuple[NDArray[Any], Peaks | None]] = LRUCache(2**31, getsizeof=lambda found: _size(*found))


def estimator(job: JobLike = "diagnosis", *, overrides: Iterable[str] = ()) -> Any:
    """Return a job's `auto` model as a scikit-learn classifier or regressor, whose `X` is a list of MNE objects.

    Each Raw or Epochs object is one recording, and gets one prediction. `fit(X, y, groups=subjects)` cleans them,
    computes the features, and runs the job's searches on inner folds that keep each subject whole. Features are
    computed once for each recording and setting, however many folds and clones use them.

    Parameters
    ----------
    job : str, path or dict
        A template's name such as "diagnosis" or "severity", a job file, or its keys. It needs no `data`.
    overrides : iterable of str
        Changes to the job, as for --set, such as "preprocess.band=[1, 30]".

    Returns
    -------
    estimator
        A classifier with `predict_proba` if the job's task is classification, and otherwise a regressor.

    Examples
    --------
    >>> from sklearn.model_selection import StratifiedGroupKFold, cross_val_score
    >>> cross_val_score(gadray.estimator("diagnosis"), raws, labels, groups=subjects, cv=StratifiedGroupKFold())
    """
    changes = (overrides,) if isinstance(overrides, str) else tuple(overrides)
    return (Classifier if _read(job, changes).classifies else Regressor)(job, changes)


def _read(job: JobLike, overrides: Iterable[str]) -> Job:
    read = read_job(job, overrides)
    if not any(entry.model != BASELINE for entry in read.models):
        raise InputError("The job lists no model to fit. Add one, such as models: [multiview].")
    if read.evaluation.adjusted_columns:
        raise InputError(
            "evaluation.adjust_for and harmonize need a participants table, which an estimator is not given. "
            "Remove them, or use gadray.evaluate."
        )
    if read.vary:
        raise InputError("An estimator is one model, and the job has variants. Remove vary, or use gadray.evaluate.")
    if read.within:
        raise InputError("within needs a participants table, and an estimator has none. Use gadray.evaluate.")
    return read


class _Estimator(BaseEstimator):
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(self, job: JobLike = "diagnosis", overrides: Sequence[str] = ()) -> None:
        self.job, self.overrides = job, overrides

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit on recordings and their labels. `groups` names each one's subject. Default: all are different people."""
        job, sources = _read(self.job, self.overrides), object_sources(X)
        if job.classifies != isinstance(self, ClassifierMixin):
            raise InputError(
                "The job's target.task does not suit this estimator. Make a new one with gadray.estimator."
            )
        labels = self._encode(_one_each(y, "y", len(sources)))
        subject = (
            np.arange(len(labels)) if groups is None else pd.factorize(_one_each(groups, "groups", len(labels)))[0]
        )
        if subject.max() < 3 or len(set(labels)) < 2:
            raise InputError("X and y hold under 4 subjects, or only one label. Add recordings.")
        assert job.target is not None
        varies = pd.Series(labels).groupby(subject).nunique().max() > 1
        job = job.model_copy(update={"target": job.target.model_copy(update={"per": "recording"})}) if varies else job
        self.job_ = job = checked(job, _as_cohort(sources))[0]

        classes, hashes, searches = len(getattr(self, "classes_", ())), list(map(content_hash, sources)), []
        for resolved in (resolve_entry(job, entry) for entry in job.models if entry.model != BASELINE):
            context = make_context(job, resolved.entry, classes, derive_seed(job.seed, "export"))
            for window in job.windows_of(resolved.entry):
                rows = self._input(sources, hashes, resolved.inputs, window)
                train = replace(rows, subject=subject[rows.recording], y=labels[rows.recording])
                with limited_threads(context.threads):
                    search = NestedSearch(resolved.spec, train, context)
                    list(search.run())
                    searches.append((search.winner, resolved.inputs, window, search.refit()))
        units = labels if job.per_recording else labels[np.unique(subject, return_index=True)[1]]
        chosen = choose(
            job, [each[0].score for each in searches], [each[0].tiebreak for each in searches], units, classes
        )
        self.members_ = [searches[position][1:] for position in chosen]
        return self

    def _encode(self, y: NDArray[Any]) -> NDArray[Any]:
        try:
            return y.astype(np.float64)
        except ValueError:
            raise InputError(
                "y holds text, and the job's task is regression. Pass numbers, or use 'diagnosis'."
            ) from None

    def _mean_predictions(self, X: Any) -> Floats:
        """Return each recording's mean over its windows, and then over the models that `auto` chose."""
        check_is_fitted(self, "members_")
        sources, means = object_sources(X), []
        checked(self.job_, _as_cohort(sources))
        hashes = list(map(content_hash, sources))
        for inputs, window, fitted in self.members_:
            rows = self._input(sources, hashes, inputs, window)
            means.append(by_subject(rows.recording, rows.recording, fitted.predict(rows))[2])
        return np.asarray(np.mean(means, axis=0))

    def _input(self, sources: list[Source], hashes: list[str], inputs: ModelInput, window: float) -> Samples:
        """Return a model's input for these recordings, as if each were another person's."""
        job, parts, peaks = self.job_, [], np.empty(len(sources), dtype=object)
        settings = job.model_dump(
            include={"seed": True, "preprocess": True, "bands": True, "windows": True, "data": READING_KEYS}
        )
        for position, (source, content) in enumerate(zip(sources, hashes, strict=True)):
            key = digest(content, settings, repr(inputs), window)
            if (found := _COMPUTED.get(key)) is None:
                try:
                    found = window_input(job, inputs, clean_recording(job, source)[0], window)[1:]
                except RecordingError as error:
                    raise InputError(f"X[{position}]: {error}") from error
                if _size(*found) <= _COMPUTED.maxsize:
                    _COMPUTED[key] = found
            parts.append(found[0])
            peaks[position] = found[1:]
        recording = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return Samples(
            np.concatenate(parts), recording, recording, peaks=peaks[recording] if inputs.microstates else None
        )


class Classifier(ClassifierMixin, _Estimator):
    """A classifier from `gadray.estimator`."""

    def _encode(self, y: NDArray[Any]) -> NDArray[Any]:
        if y.dtype.kind == "f" and (y % 1).any():
            raise InputError("y is continuous, and the job's task is classification. Pass classes, or use 'severity'.")
        self.classes_, labels = np.unique(y, return_inverse=True)
        return labels

    def predict_proba(self, X: Any) -> Floats:
        """Return probabilities (recording, class), by default as if the classes were equally common."""
        return self._mean_predictions(X)

    def predict(self, X: Any) -> NDArray[Any]:
        chosen = predicted_class(self.predict_proba(X))
        return self.classes_[chosen]


class Regressor(RegressorMixin, _Estimator):
    """A regressor from `gadray.estimator`."""

    def predict(self, X: Any) -> Floats:
        return self._mean_predictions(X)


def _size(x: NDArray[Any], peaks: Peaks | None) -> int:
    return x.nbytes + (peaks.topographies.nbytes if peaks else 0)


def _one_each(values: Any, name: str, count: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.shape != (count,):
        raise InputError(f"{name} has the shape {array.shape}, and X has {count} recordings. Give one value for each.")
    for position in np.flatnonzero(pd.isna(array))[:1]:
        raise InputError(f"{name}[{position}] is missing. Fill it in, or leave X[{position}] out.")
    return array


def _as_cohort(sources: list[Source]) -> Cohort:
    return Cohort(tuple(Entry(f"X[{position}]", str(position), source) for position, source in enumerate(sources)))
