"""Files that hold nothing but samples, as BrainVision, EEGLAB and Nicolet have them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_BLOCK_BYTES = 2**20


@dataclass(frozen=True)
class SampleFile:
    path: str
    dtype: np.dtype
    gains: tuple[float, ...]
    """One for each stored channel."""
    by_channel: bool = False
    """One channel after the other. Otherwise, all channels of one sample after the other."""

    @property
    def samples(self) -> int:
        """How many are there for every channel."""
        return Path(self.path).stat().st_size // self._sample_bytes

    @property
    def ends_within_a_sample(self) -> bool:
        return Path(self.path).stat().st_size % self._sample_bytes != 0

    @property
    def _sample_bytes(self) -> int:
        return len(self.gains) * self.dtype.itemsize

    def read(self, indices: Sequence[int], samples: int) -> NDArray[np.float64]:
        values = np.empty((len(indices), samples))
        with Path(self.path).open("rb") as file:
            if self.by_channel:
                for row, index in zip(values, indices, strict=True):
                    file.seek(index * self.samples * self.dtype.itemsize)
                    row[:] = np.frombuffer(file.read(samples * self.dtype.itemsize), self.dtype)
            else:
                step = max(1, _BLOCK_BYTES // self._sample_bytes)
                for first in range(0, samples, step):
                    count = min(step, samples - first)
                    block = np.frombuffer(file.read(count * self._sample_bytes), self.dtype)
                    values[:, first : first + count] = block.reshape(count, -1)[:, list(indices)].T
        values *= np.array(self.gains)[list(indices), None]
        return values
