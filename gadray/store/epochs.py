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
"""A band's epochs stay in a worker's memory once read, up to this much. The rest is read batch by batch."""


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
            return self._arrays[source][rows, self._band]
        if source not in self._kept:
            self._kept[source] = self._arrays[source][:, self._band]
        return self._kept[source][rows]
