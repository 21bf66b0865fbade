"""What an evaluation is given: the usable recordings, their subjects and labels, and a source of their features."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.io.electrodes import standard_name
from gadray.job.schema import Job, Within
from gadray.models.inputs import ModelInput
from gadray.models.levels import combined
from gadray.models.protocol import Samples
from gadray.stats.covariates.confounds import column_values, families
from gadray.stats.label_permutations import LabelPermutations
from gadray.stats.metrics import rows_of_each
from gadray.validation.model_spec import ResolvedEntry, model_entries, resolve_entry


class Arrays(Protocol):
    """The windows of some recordings, which are numbered from 0."""

    def model_input(self, inputs: ModelInput, window: float) -> tuple[Any, NDArray[np.int64]]:
        """Return the model's input at this window length, and the recording that each row comes from."""

    def windows_of_recordings(self, window: float) -> NDArray[np.int64]:
        """Return the recording that each window of this length comes from."""

    def start_s(self, window: float) -> NDArray[np.float64]:
        """Return the time at which each window starts in its recording."""


class _Combined:
    """The windows of each person's last level, as `within.use` combines them with that person's other levels."""

    def __init__(self, arrays: Arrays, within: Within, subject_of: NDArray[Any], level_of: NDArray[Any]) -> None:
        self._arrays, self._within, self._subject_of, self._level_of = arrays, within, subject_of, level_of
        self._is_last = level_of == len(within.used_levels) - 1
        self._latest: dict[tuple[str, float], tuple[Any, NDArray[np.int64]]] = {}

    def model_input(self, inputs: ModelInput, window: float) -> tuple[Any, NDArray[np.int64]]:
        if (key := (repr(inputs), window)) not in self._latest:
            x, recording = self._arrays.model_input(inputs, window)
            level, count = self._level_of[recording], len(self._within.used_levels)
            people = [
                [rows[level[rows] == n] for n in range(count)] for rows in rows_of_each(self._subject_of[recording])
            ]
            x = np.concatenate([combined(self._within, [x[rows] for rows in levels]) for levels in people])
            order = np.argsort(np.concatenate([levels[-1] for levels in people]))
            self._latest = {key: (x[order], recording[self._is_last[recording]])}
        return self._latest[key]

    def windows_of_recordings(self, window: float) -> NDArray[np.int64]:
        recording = self._arrays.windows_of_recordings(window)
        return recording[self._is_last[recording]]

    def start_s(self, window: float) -> NDArray[np.float64]:
        return self._arrays.start_s(window)[self._is_last[self._arrays.windows_of_recordings(window)]]


class Dataset:
    """Subjects, recordings and units are numbered from 0, in the order of the table `recordings`.

    A unit is what has one label and is scored once: a subject, or with `target.per: recording` a recording.
    """

    def __init__(self, job: Job, classes: Sequence[str], recordings: pd.DataFrame, arrays: Arrays) -> None:
        """`recordings` has the columns recording, subject and target, and column_<name> for each the job names."""
        self.job, self.classes, self.recordings, self.arrays = job, list(classes), recordings, arrays
        self.subject_of, subjects = pd.factorize(recordings["subject"])
        self.subjects: list[str] = subjects.tolist()
        self.unit_of = np.arange(len(recordings)) if job.per_recording else self.subject_of
        """For each recording, its unit."""
        self.first_recording = np.unique(self.unit_of, return_index=True)[1]
        """Of each unit."""
        self.subject_of_unit = self.subject_of[self.first_recording]
        targets = recordings["target"].iloc[self.first_recording]
        self.labels: NDArray[Any] = np.empty(0)
        """For each unit, its continuous target or class number."""
        if classes:
            self.labels = np.array([self.classes.index(name) for name in targets], dtype=np.int64)
        elif job.target:
            self.labels = targets.to_numpy(dtype=np.float64)
        self.groups: NDArray[Any] | None = None
        """For each subject, its value of evaluation.group_by."""
        group_by = job.evaluation.group_by
        if group_by and job.target and (column := f"column_{group_by}") in recordings:
            self.groups = recordings.drop_duplicates("subject")[column].to_numpy(dtype=str)
        self.families = np.arange(len(subjects))
        """For each subject, a number that it shares with those whom evaluation.keep_together joins it to."""
        if job.evaluation.keep_together:
            self.families = pd.factorize(families(job, recordings)[np.argsort(np.argsort(np.array(self.subjects)))])[0]
        self.level_of = np.zeros(len(recordings), dtype=np.intp)
        """For each recording, its position in `within.used_levels`."""
        self.scored = arrays
        """The windows that get a prediction, and their input."""
        if job.within:
            self.level_of = pd.Index(job.within.used_levels).get_indexer(recordings["level"])
            if job.within.combines:
                self.scored = _Combined(arrays, job.within, self.subject_of, self.level_of)
        self.trains_on = (self.level_of == 0) | (not job.uses("transfer"))
        """For each recording, whether a fit may use it."""
        self.tests_on = (self.level_of > 0) | (not job.uses("transfer"))
        self.external: dict[str, Any] = {}
        """A dataset for each cohort of evaluation.external, by name."""

    @cached_property
    def covariates(self) -> dict[str, NDArray[Any]]:
        """Each recording's values in the columns that fits adjust for: numbers with NaN, or text with ""."""
        absent, names = pd.Series("", self.recordings.index), self.job.evaluation.adjusted_columns
        return {name: column_values(self.recordings.get(f"column_{name}", absent)) for name in names}

    @cached_property
    def permutations(self) -> LabelPermutations:
        """The permutations of the units' labels. They keep the sites, and the tie to what the fits adjust for."""
        settings, values = self.job.evaluation, {name: v[self.first_recording] for name, v in self.covariates.items()}
        columns = [] if self.groups is None else [self.groups[self.subject_of_unit]]
        columns += [values.pop(settings.harmonize).astype(str)] if settings.harmonize else []
        sites = np.array(["\t".join(row) for row in zip(*columns, strict=True)]) if columns else None
        block = self.families[self.subject_of_unit]
        return LabelPermutations(self.labels, len(self.classes), block, self.job.seed, sites, values)

    @property
    def family_count(self) -> int:
        return int(self.families.max()) + 1

    @property
    def channels(self) -> list[str]:
        return [standard_name(channel) for channel in self.job.data.channels]

    @property
    def group_count(self) -> int:
        return 0 if self.groups is None else len(np.unique(self.groups))

    @property
    def cohorts(self) -> list[Dataset]:
        """This one, then the external ones. Their recordings and units are numbered on across the cohorts."""
        return [self, *self.external.values()]

    def units_of(self, recordings: NDArray[Any]) -> NDArray[np.int64]:
        """Return the unit of each of these recordings, of any cohort."""
        firsts = np.cumsum([0, *(len(cohort.labels) for cohort in self.cohorts)])
        return np.concatenate([cohort.unit_of + firsts[n] for n, cohort in enumerate(self.cohorts)])[recordings]

    def resolve(self, position: int) -> ResolvedEntry:
        """Return the model at this position of `model_entries`. Only its own library is imported."""
        return resolve_entry(self.job, model_entries(self.job)[position])

    def samples(self, inputs: ModelInput, window: float, labels: NDArray[Any] | None = None) -> Samples:
        """Return every window of this length as a model takes it. `labels` stand in for the units' own."""
        x, recording = self.scored.model_input(inputs, window)
        covariates = {name: values[recording] for name, values in self.covariates.items()}
        y = (self.labels if labels is None else labels)[self.unit_of[recording]]
        subject = self.subject_of[recording].astype(np.int64)
        family = self.families[subject].astype(np.int64) if self.job.evaluation.keep_together else None
        peaks = self._peaks(inputs, window, recording) if inputs.microstates else None
        return Samples(x, subject, recording, y, covariates, family, peaks)

    def _peaks(self, inputs: ModelInput, window: float, recording: NDArray[np.int64]) -> NDArray[np.object_]:
        """Return for each row its recording's peaks, after those of the person's earlier levels if combined."""
        own = cast(Any, self.arrays).peaks(inputs, window)  # Only stored arrays have microstates.
        earlier = range(self.level_of.max() if self.scored is not self.arrays else 0)
        peaks = np.empty(len(self.recordings), dtype=object)
        for number in np.unique(recording):
            same = self.subject_of == self.subject_of[number]
            peaks[number] = (*(own[np.argmax(same & (self.level_of == level))] for level in earlier), own[number])
        return peaks[recording]
