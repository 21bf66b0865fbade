"""Stored epochs as lazy arrays, which read only the windows asked for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.store.arrays import StoredArray
from gadray.store.files import Files
from gadray.store.recordings import StoredWindows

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
