"""Stored epochs as arrays that read only the windows asked for."""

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
    """One band of many recordings, as (window, channel, sample)."""

    def __init__(
        self,
        files: Files,
        spans: Sequence[StoredWindows],
        band: int,
        window_shape: tuple[int, int],
        memory_bytes: int = MEMORY_BYTES,
    ) -> None:
        self._arrays = [StoredArray(files, f"{span.path}/values") for span in spans]
        self._band = band
        self._firsts = np.cumsum([0, *map(len, spans)])
        self._offsets = [span.first for span in spans]
        # Batches are drawn at random, so a fixed share in memory hits as often as any eviction rule would.
        self._may_keep = self._firsts[1:] * math.prod(window_shape) * 4 <= memory_bytes
        self._kept: dict[int, NDArray[np.float32]] = {}
        self.shape = (int(self._firsts[-1]), *window_shape)

    def __getitem__(self, rows: Any) -> NDArray[np.float32]:
        chosen = np.arange(self.shape[0])[rows]
        flat = chosen.ravel()
        owners = np.searchsorted(self._firsts, flat, side="right") - 1
        epochs = np.empty((len(flat), *self.shape[1:]), dtype=np.float32)
        for owner in np.unique(owners):
            mine = owners == owner
            epochs[mine] = self._read(owner, self._offsets[owner] + flat[mine] - self._firsts[owner])
        return epochs.reshape(*chosen.shape, *self.shape[1:])

    def _read(self, owner: int, rows: NDArray[np.intp]) -> NDArray[np.float32]:
        if not self._may_keep[owner]:
            return self._arrays[owner][rows, self._band]
        if owner not in self._kept:
            self._kept[owner] = self._arrays[owner][:, self._band]
        return self._kept[owner][rows]
