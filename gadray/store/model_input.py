"""Finds a run's stored features and epochs, and loads them as the arrays that models take."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from cachetools import LRUCache
from numpy.typing import NDArray

from gadray.features.microstates import Peaks
from gadray.features.registry import make_feature
from gadray.job.schema import FeatureEntry
from gadray.keys import digest
from gadray.models.inputs import ByLabel, ModelInput
from gadray.preprocess.windows import window_samples
from gadray.store.arrays import StoredArray
from gadray.store.files import Files
from gadray.store.recordings import EPOCHS, StoredWindows
from gadray.store.runs import RunInfo

MEMORY_BYTES = 2**30
"""A band's epochs stay in a worker's memory once read, up to this much. The rest is read when it is needed."""
_CHUNK_BYTES = 2**19
"""About the size of a stored chunk. To skip a smaller gap between windows would save no reading."""


class BandEpochs:
    """The epochs of one band across many recordings, as a lazy array (window, channel, sample)."""

    def __init__(
        self,
        files: Files,
        recordings: Sequence[StoredWindows],
        band: int,
        window_shape: tuple[int, int],
        memory_bytes: int = MEMORY_BYTES,
    ) -> None:
        self._arrays = [StoredArray(files, f"{stored.path}/values") for stored in recordings]
        self._band = band
        self._firsts = np.cumsum([0, *map(len, recordings)])
        self._offsets = [stored.first for stored in recordings]
        # Batches are random, so caching a fixed part has the same hit rate as any eviction rule.
        self._may_keep = self._firsts[1:] * math.prod(window_shape) * 4 <= memory_bytes
        self._kept: dict[int, NDArray[np.float32]] = {}
        self.shape = (int(self._firsts[-1]), *window_shape)

    def __getitem__(self, rows: Any) -> NDArray[np.float32]:
        chosen = np.arange(self.shape[0])[rows]
        flat = chosen.ravel()
        sources = np.searchsorted(self._firsts, flat, side="right") - 1
        epochs = np.empty((len(flat), *self.shape[1:]), dtype=np.float32)
        for source in np.unique(sources):
            mine = sources == source
            epochs[mine] = self._read(source, self._offsets[source] + flat[mine] - self._firsts[source])
        return epochs.reshape(*chosen.shape, *self.shape[1:])

    def _read(self, source: int, rows: NDArray[np.intp]) -> NDArray[np.float32]:
        if not self._may_keep[source]:
            return self._read_slices(self._arrays[source], rows)
        if source not in self._kept:
            self._kept[source] = self._arrays[source][:, self._band]
        return self._kept[source][rows]

    def _read_slices(self, array: StoredArray, rows: NDArray[np.intp]) -> NDArray[np.float32]:
        """Read each run of nearby windows as one slice, which Zarr does several times faster than a list of rows."""
        wanted, position = np.unique(rows, return_inverse=True)
        chunk_windows = max(1, _CHUNK_BYTES // (4 * math.prod(self.shape[1:])))
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > chunk_windows) + 1)
        return np.concatenate([array[int(run[0]) : int(run[-1]) + 1, self._band][run - run[0]] for run in runs])[
            position
        ]


# Consecutive searches on one worker mostly share their input. Entries are keyed by the arrays' folders, whose
# content never changes.
_LOADED: LRUCache[str, Any] = LRUCache(2**30, getsizeof=lambda x: getattr(x, "nbytes", 2**29))


def feature_options(entry: FeatureEntry) -> str:
    """Return all of a feature's options as JSON, so that writing out a default does not change its key."""
    return json.dumps({**make_feature(entry).defaults, **entry.options}, sort_keys=True)


@dataclass(frozen=True)
class FeatureArray:
    """One feature, or the epochs, at one window length, for every recording that has such windows."""

    name: str
    options: str
    bands: list[str]
    recordings: NDArray[np.int64]
    spans: list[StoredWindows]

    @property
    def recording_of_row(self) -> NDArray[np.int64]:
        return np.repeat(self.recordings, [len(span) for span in self.spans])


class StoredArrays:
    """The feature arrays of a list of recordings, which are numbered from 0 in that order."""

    def __init__(self, files: Files, info: RunInfo, recordings: list[str], index: pd.DataFrame) -> None:
        self.files, self.info, self.job = files, info, info.job
        number = {name: position for position, name in enumerate(recordings)}
        self._by_window: dict[float, list[FeatureArray]] = {}
        for (window, name, options, bands), rows in index.groupby(["window", "name", "options", "bands"], sort=False):
            spans = [StoredWindows(*row) for row in rows[["path", "first", "stop", "dropped"]].itertuples(index=False)]
            owners = np.array([number[recording] for recording in rows["recording"]])
            self._by_window.setdefault(window, []).append(FeatureArray(name, options, json.loads(bands), owners, spans))

    def at_length(self, window: float) -> list[FeatureArray]:
        return self._by_window.get(window, [])

    def start_s(self, window: float) -> NDArray[np.float64]:
        spans = self.at_length(window)[0].spans
        return self._loaded(["start", spans], lambda: np.concatenate([span.start_s(self.files) for span in spans]))

    def windows_of_recordings(self, window: float) -> NDArray[np.int64]:
        """Return the recording that each window of this length comes from."""
        return self.at_length(window)[0].recording_of_row

    def model_input(self, inputs: ModelInput, window: float) -> tuple[Any, NDArray[np.int64]]:
        """Return the model's input at this window length, and the recording that each row comes from."""
        recording = self.windows_of_recordings(window)
        if inputs.kind == "none":
            return np.empty((len(recording), 0), dtype=np.float32), recording
        if inputs.kind == "signal":
            return self._epochs(inputs.bands[0], window), recording
        if inputs.kind == "recording":
            recording = self.at_length(window)[0].recordings
        return self._features(inputs, window), recording

    def tables(self, inputs: ModelInput, window: float) -> Iterator[tuple[int, NDArray[Any]]]:
        """Yield each recording's number, and its features as a model takes them."""
        for recording, values, windows in self._values(inputs, window):
            yield recording, inputs.assemble(values, windows)

    def recording_means(self, inputs: ModelInput, window: float) -> Iterator[tuple[int, NDArray[np.float64], int]]:
        """Yield each recording's number, the mean of each of the input's columns, and its number of windows."""
        for recording, values, windows in self._values(inputs, window):
            yield recording, inputs.mean_row(values), windows

    def peaks(self, inputs: ModelInput, window: float) -> dict[int, Peaks]:
        """Return what the input's microstates hold of each recording."""
        assert inputs.microstates
        alone = ModelInput(inputs.kind, (inputs.microstates,), inputs.bands[:1])
        ((array,),) = self._sources(alone, window)
        return self._loaded(
            ["peaks", array.spans, array.recordings.tolist()],
            lambda: {recording: alone.peaks(values) for recording, values, _ in self._values(alone, window)},
        )

    def _values(self, inputs: ModelInput, window: float) -> Iterator[tuple[int, list[ByLabel], int]]:
        """Yield each recording's number, each feature's stored values, and its number of windows."""
        readers = [
            [(array, make_feature(entry).per_recording, self._band_labels(entry, array)) for array in arrays]
            for entry, arrays in zip(inputs.features, self._sources(inputs, window), strict=True)
        ]
        first = self.at_length(window)[0]
        for index, recording in enumerate(first.recordings):
            values: list[ByLabel] = []
            for of_feature in readers:
                by_label: dict[str, NDArray[np.float32]] = {}
                for array, per_recording, labels in of_feature:
                    span = array.spans[index]
                    stored = span.recording_values(self.files) if per_recording else span.values(self.files)
                    by_label.update(zip(labels, stored.swapaxes(0, 1), strict=True))
                values.append(by_label)
            yield recording, values, len(first.spans[index])

    def _band_labels(self, entry: FeatureEntry, array: FeatureArray) -> list[str]:
        bands = {band: self.job.band_edges[band] for band in array.bands}
        return make_feature(entry).band_labels(bands, self.job.preprocess.band)

    def _find(self, window: float, name: str, options: str, band: str) -> FeatureArray:
        return next(a for a in self.at_length(window) if (a.name, a.options) == (name, options) and band in a.bands)

    def _epochs(self, band: str, window: float) -> BandEpochs:
        array = self._find(window, EPOCHS, "{}", band)
        shape = len(self.info.channels), window_samples(window, self.job.preprocess.rate)
        return self._loaded(
            [band, array.spans], lambda: BandEpochs(self.files, array.spans, array.bands.index(band), shape)
        )

    def _sources(self, inputs: ModelInput, window: float) -> list[list[FeatureArray]]:
        """Return, for each feature, the arrays that hold the input's bands."""
        sources = []
        for entry in inputs.features:
            arrays = [self._find(window, entry.feature, feature_options(entry), band) for band in inputs.bands]
            sources.append(list({id(array): array for array in arrays}.values()))
        return sources

    def _features(self, inputs: ModelInput, window: float) -> NDArray[Any]:
        spans = [[array.spans for array in arrays] for arrays in self._sources(inputs, window)]
        return self._loaded(
            [inputs.kind, inputs.names, inputs.bands, inputs.own_labels, spans],
            lambda: np.concatenate([table for _, table in self.tables(inputs, window)]),
        )

    def _loaded(self, identity: Any, load: Callable[[], Any]) -> Any:
        key = digest(self.files.url, str(identity))
        if key in _LOADED:
            return _LOADED[key]
        value = load()
        if _LOADED.getsizeof(value) <= _LOADED.maxsize:
            _LOADED[key] = value
        return value
