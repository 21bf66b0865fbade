"""A run's features and outer folds in the form that scikit-learn takes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.errors import InputError, suggest
from gadray.job.schema import FeatureEntry
from gadray.models.inputs import feature_table
from gadray.models.protocol import Rows
from gadray.store.model_input import feature_options
from gadray.store.recordings import EPOCHS
from gadray.store.study import Study

FeatureName = str | Mapping[str, Any]
_LEVELS = ("window", "recording")


@dataclass(frozen=True, repr=False)
class Dataset:
    """Unpacks into X, y and groups."""

    X: NDArray[np.float32]
    y: NDArray[Any] | None
    groups: NDArray[np.str_]
    feature_names: list[str]
    classes: tuple[str, ...]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.X, self.y, self.groups))

    def __repr__(self) -> str:
        return f"Dataset({len(self.X):,} rows, {self.X.shape[1]:,} features, {len(set(self.groups)):,} subjects)"


def make_dataset(
    study: Study, features: FeatureName | Sequence[FeatureName] | None, window: float | None, per: str
) -> Dataset:
    window = study.window_length(window)
    recording = _recording_of_rows(study, window, per)
    inputs = feature_table(study.job, _stored_features(study, features, window))
    if inputs.microstates:
        raise study.query_error(
            "has microstates, whose maps must be fitted within each fold. Name the other features here. "
            "store.microstates() gives their statistics under the whole cohort's maps."
        )
    if per == "window":
        x = np.concatenate([table for _, table in study.arrays.tables(inputs, window)])
    else:
        x = np.array([mean for _, mean, _ in study.arrays.recording_means(inputs, window)], dtype=np.float32)
    return Dataset(
        x,
        study.labels[study.unit_of[recording]] if study.job.target else None,
        study.recordings["subject"].to_numpy(dtype=str)[recording],
        [" ".join(column) for column in inputs.columns(study.info.channels)],
        study.info.classes,
    )


class Splits:
    """The outer folds of a run's subject split: a sequence of (train rows, test rows), and a scikit-learn splitter."""

    def __init__(self, study: Study, predictions: pd.DataFrame, window: float | None, per: str) -> None:
        if predictions.empty or "subject" not in study.job.evaluation.splits:
            raise study.query_error("has no subject split. It needs a target, and subject in evaluation.splits.")
        tested = predictions.loc[predictions["split"] == "subject", ["repeat", "fold", "subject"]]
        self.table = tested.drop_duplicates().sort_values(["repeat", "fold"], kind="stable", ignore_index=True)
        """A row for each time that a subject is in a test set."""
        self._study, self._window, self._per = study, window, per

    def split(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[tuple[Rows, Rows]]:
        """Yield each fold's rows. `groups` names each row's subject. Without it, the rows are the dataset's."""
        subjects = self._dataset_subjects(X) if groups is None else np.asarray(groups, dtype=str)
        if strangers := sorted(set(subjects.tolist()) - set(self._study.subjects)):
            raise self._study.query_error(f"has no subject '{strangers[0]}'. Pass each row's subject id as groups.")
        for _, tested in self.table.groupby(["repeat", "fold"])["subject"]:
            test = np.isin(subjects, tested.to_numpy(dtype=str))
            yield np.flatnonzero(~test), np.flatnonzero(test)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return len(self)

    def __iter__(self) -> Iterator[tuple[Rows, Rows]]:
        return self.split()

    def __getitem__(self, number: int) -> tuple[Rows, Rows]:
        return list(self)[number]

    def __len__(self) -> int:
        return self.table.groupby(["repeat", "fold"]).ngroups

    def __repr__(self) -> str:
        return f"Splits({len(self)} folds of the run {self._study.info.id})"

    def _dataset_subjects(self, X: Any) -> NDArray[np.str_]:
        study = self._study
        recording = _recording_of_rows(study, study.window_length(self._window), self._per)
        if X is not None and len(X) != len(recording):
            raise InputError(
                f"X has {len(X):,} rows, and these splits are for {len(recording):,}. "
                "Pass groups too, or give splits() the same window and per as dataset()."
            )
        return study.recordings["subject"].to_numpy(dtype=str)[recording]


def _recording_of_rows(study: Study, window: float, per: str) -> NDArray[np.int64]:
    if per not in _LEVELS:
        raise InputError(f"A row cannot be a '{per}'. {suggest(per, _LEVELS)}")
    recording = study.arrays.windows_of_recordings(window)
    return recording if per == "window" else pd.unique(recording)


def _stored_features(
    study: Study, features: FeatureName | Sequence[FeatureName] | None, window: float
) -> list[FeatureEntry]:
    """Return each named feature with the options that the run computed it with."""
    if features is None:
        features = [entry.model_dump() for entry in study.job.features]
    stored = dict.fromkeys((a.name, a.options) for a in study.arrays.at_length(window) if a.name != EPOCHS)
    entries = []
    for feature in [features] if isinstance(features, str | Mapping) else features:
        asked = FeatureEntry.model_validate(feature)
        variants = [json.loads(options) for name, options in stored if name == asked.feature]
        if not variants:
            raise study.query_error(f"has no feature '{asked.feature}'. {suggest(asked.feature, dict(stored.keys()))}")
        matching = [own for own in variants if all(own.get(key) == value for key, value in asked.options.items())]
        written_out = json.loads(feature_options(asked))
        if written_out not in matching and len(matching) != 1:
            raise study.query_error(
                f"has {asked.feature} with the options {variants}. Name one as in a job file, in a dict."
            )
        entries.append(FeatureEntry(feature=asked.feature, **(written_out if written_out in matching else matching[0])))
    if not entries:
        raise study.query_error("has no features of its own. Name those that its models used.")
    return entries
