"""A run's usable recordings, with their subjects and labels."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.errors import InputError
from gadray.models.inputs import ModelInput
from gadray.models.protocol import Samples
from gadray.store.files import Files
from gadray.store.model_input import StoredArrays
from gadray.store.runs import RunInfo
from gadray.stratification import subject_strata


class Study:
    """Subjects, recordings and units are numbered from 0, in the order of the run's recordings table.

    A unit is what has one label and is scored once: a subject, or with `target.per: recording` a recording.
    """

    def __init__(self, files: Files, info: RunInfo, recordings: pd.DataFrame, packs: pd.DataFrame) -> None:
        self.files, self.info, self.job = files, info, info.job
        self.recordings = recordings[recordings["status"] == "ok"].reset_index(drop=True)
        self.subject_of, subjects = pd.factorize(self.recordings["subject"])
        self.subjects: list[str] = subjects.tolist()
        self.unit_of = np.arange(len(self.recordings)) if self.job.per_recording else self.subject_of
        """For each recording, its unit."""
        first = np.unique(self.unit_of, return_index=True)[1]
        self.subject_of_unit = self.subject_of[first]
        targets = self.recordings["target"].iloc[first]
        self.labels: NDArray[Any] = np.empty(0)
        """For each unit, its continuous target or class number."""
        if info.classes:
            self.labels = np.array([info.classes.index(name) for name in targets], dtype=np.int64)
        elif self.job.target:
            self.labels = targets.to_numpy(dtype=np.float64)
        self.groups: NDArray[Any] | None = None
        """For each subject, its value of evaluation.group_by."""
        group_by = self.job.evaluation.group_by
        if group_by and self.job.target and (column := f"column_{group_by}") in self.recordings:
            self.groups = self.recordings.drop_duplicates("subject")[column].to_numpy(dtype=str)
        self.external: dict[str, Study] = {}
        """The cohorts of evaluation.external, by name."""

        self.arrays = StoredArrays(files, info, self.recordings["recording"].tolist(), packs)

    def add_external(self, recordings: pd.DataFrame, packs: pd.DataFrame) -> None:
        """Fill `external` from the tables external_recordings and external_packs."""
        for name in self.job.evaluation.external:
            own = (table[table["cohort"] == name] for table in (recordings, packs))
            self.external[name] = Study(self.files, self.info, *own)

    @property
    def strata(self) -> NDArray[Any]:
        """For each subject, the value that the outer folds are stratified by."""
        return subject_strata(self.labels, self.subject_of_unit, self.job.classifies)

    @property
    def covariates(self) -> dict[str, NDArray[Any]]:
        """Each recording's values in the columns that fits adjust for: numbers with NaN, or text with ""."""
        values = {}
        for name in self.job.evaluation.adjusted_columns:
            column = self.recordings.get(f"column_{name}", pd.Series("", self.recordings.index)).infer_objects()
            is_number = pd.api.types.is_numeric_dtype(column)
            values[name] = column.to_numpy(np.float64) if is_number else column.fillna("").to_numpy(dtype=str)
        return values

    def window_length(self, window: float | None) -> float:
        """Return the window length that a user asked for. None stands for the run's only one."""
        lengths = self.job.windows.seconds
        if window is None and len(lengths) == 1:
            return lengths[0]
        if window is None or window not in lengths:
            raise self.lacks(f"windows of {', '.join(f'{length:g}' for length in lengths)} s. Pass one as window=.")
        return window

    def lacks(self, what: str) -> InputError:
        """Return the error for a query that the run cannot answer. `what` continues "the run has"."""
        return InputError(f"{self.files.url}: the run {self.info.id} has {what}")

    def samples(self, inputs: ModelInput, window: float) -> Samples:
        """Return every window of this length as a model takes it, with its label."""
        x, recording = self.arrays.model_input(inputs, window)
        subject = self.subject_of[recording].astype(np.int64)
        covariates = {name: values[recording] for name, values in self.covariates.items()}
        return Samples(x, subject, recording, self.labels[self.unit_of[recording]], covariates)
