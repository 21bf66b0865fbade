"""The binary files of BrainVision, EEGLAB and Nicolet, which hold samples and nothing else. MNE decodes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

# By NumPy's kind and width. MNE has neither unsigned nor big-endian integers.
_MNE_FORMATS = {"i2": "INT_16", "u2": "INT_16", "i4": "INT_32", "f4": "IEEE_FLOAT_32"}


@dataclass(frozen=True)
class SampleFile:
    """A file of samples, with the layout that its header gives."""

    path: str
    dtype: np.dtype
    gains: tuple[float, ...]
    """The resolution of each stored channel."""
    vectorized: bool = False
    """Whether one channel follows the other. Otherwise they are multiplexed, sample by sample."""

    @property
    def samples(self) -> int:
        """The number of whole samples per channel."""
        return Path(self.path).stat().st_size // self._sample_bytes

    @property
    def ends_within_a_sample(self) -> bool:
        return Path(self.path).stat().st_size % self._sample_bytes != 0

    @property
    def _sample_bytes(self) -> int:
        return len(self.gains) * self.dtype.itemsize

    def read(self, indices: Sequence[int], samples: int) -> NDArray[np.float64]:
        """Return the first `samples` of the channels at `indices`, multiplied by their gains."""
        from gadray.io.formats.mne_readers import read_headerless

        orientation = "VECTORIZED" if self.vectorized else "MULTIPLEXED"
        binary_format = _MNE_FORMATS[self.dtype.str[1:]]
        values = read_headerless(self.path, len(self.gains), binary_format, orientation, indices, samples)
        if self.dtype.kind == "u" or self.dtype.str[0] == ">":
            values[:] = values.astype(f"<i{self.dtype.itemsize}").view(self.dtype)
        values *= np.array(self.gains)[list(indices), None]
        return values
