"""Each recording's mean of the job's own features: what group differences and norms are computed from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gadray.features.microstates import MICROSTATES, Peaks, fit_maps, parameters
from gadray.features.protocol import Feature
from gadray.features.registry import make_feature
from gadray.job.schema import FeatureEntry, Job
from gadray.models.inputs import ModelInput, feature_table
from gadray.stats.metrics import Floats

if TYPE_CHECKING:
    from gadray.store.study import Study

Counts = NDArray[np.int64]


@dataclass(frozen=True)
class FeatureMeans:
    """The features of the usable recordings at one window length, on the scale that models take them."""

    window: float
    columns: Sequence[tuple[str, str, str]]
    """Each column's feature, band and item."""
    windows: Counts
    """Each recording's number of windows."""
    read: Callable[[Counts], Floats]
    """Given a count for each recording, returns (recording, column): the mean of that many of its first windows."""
    features: Mapping[str, Feature] = field(default_factory=dict)
    """Those that are gadray's own, by name."""
    peaks: Mapping[int, Peaks] = field(default_factory=dict)
    """By recording, if microstates are among the features."""
    channels: Sequence[str] = ()

    def maps(self, recordings: NDArray[np.intp] | None = None) -> Floats | None:
        """Return the microstate maps of these recordings, by default of all. None without that feature."""
        chosen = self.peaks if recordings is None else recordings.tolist()
        return fit_maps([self.peaks[n] for n in chosen if n in self.peaks], self.channels) if self.peaks else None

    def means(self, maps: Floats | None, counts: Counts | None = None) -> Floats:
        """Return (recording, column), with any microstates under these maps, from all windows or the first `counts`."""
        x = self._of_all_windows if counts is None else self.read(counts)
        if maps is not None:
            x, place = x.copy(), [feature == MICROSTATES for feature, _, _ in self.columns]
            for recording, peaks in self.peaks.items():
                x[recording, place] = parameters(peaks, maps)
        return x

    @cached_property
    def _of_all_windows(self) -> Floats:
        return self.read(self.windows)


def distinct_features(job: Job) -> ModelInput:
    """Return the features whose groups are compared, and which get norms: the job's first entry of each."""
    entries: dict[str, FeatureEntry] = {}
    for entry in job.features:
        entries.setdefault(entry.feature, entry)
    return feature_table(job, entries.values())


def feature_means(study: Study, window: float) -> FeatureMeans:
    inputs, channels = distinct_features(study.job), study.info.channels
    features, columns = {e.feature: make_feature(e) for e in inputs.features}, inputs.columns(channels)
    windows = np.bincount(study.arrays.windows_of_recordings(window), minlength=len(study.recordings))

    def read(counts: Counts) -> Floats:
        means = np.zeros((len(counts), len(columns)))
        if np.array_equal(counts, windows):
            for recording, mean, _ in study.arrays.recording_means(inputs, window):
                means[recording] = mean
        else:
            for recording, table in study.arrays.tables(inputs, window):
                means[recording] = table[: counts[recording]].sum(axis=0, dtype=np.float64) / max(counts[recording], 1)
        return means

    peaks = study.arrays.peaks(inputs, window) if inputs.microstates else {}
    return FeatureMeans(window, columns, windows, read, features, peaks, channels)
