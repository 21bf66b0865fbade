"""Counts which of two channels leads, for every pair."""

import numba
import numpy as np
from numpy.typing import NDArray

from gadray.compiling import array, kernel

_BLOCK = 128
"""Samples per block: of 16 channels they fit the first-level cache, and a fixed count vectorises fully."""


@kernel(
    array(numba.float32, 2),
    array(numba.float32, 2),
    array(numba.int64, 1),
    array(numba.int64, 1),
    array(numba.int32, 2, written=True),
)
def add_signs(
    real: NDArray[np.float32],
    imaginary: NDArray[np.float32],
    firsts: NDArray[np.int64],
    stops: NDArray[np.int64],
    sums: NDArray[np.int32],
) -> None:
    """Adds to `sums` (range, pair) the sum of sign(Im(z_i conj(z_j))) over each range of samples."""
    channels = len(real)
    x = np.empty((channels, _BLOCK), dtype=np.float32)
    y = np.empty((channels, _BLOCK), dtype=np.float32)
    for row in range(len(firsts)):
        for first in range(firsts[row], stops[row], _BLOCK):
            count = min(stops[row] - first, _BLOCK)
            for i in range(channels):
                for t in range(count):
                    # An unsigned index spares the test for a negative one, which would stop vectorisation.
                    x[i, t] = real[i, np.uint64(first + t)]
                    y[i, t] = imaginary[i, np.uint64(first + t)]
                for t in range(count, _BLOCK):
                    x[i, np.uint64(t)] = y[i, np.uint64(t)] = 0
            pair = 0
            for i in range(channels):
                for j in range(np.uint64(i + 1), np.uint64(channels)):
                    total = np.int32(0)
                    for t in range(_BLOCK):
                        # The products are compared, not subtracted: a fused multiply-add would round only
                        # one of them, and give identical channels a lag.
                        ahead, behind = y[i, t] * x[j, t], x[i, t] * y[j, t]
                        total = np.int32(total + np.int32(ahead > behind) - np.int32(ahead < behind))
                    sums[row, np.uint64(pair)] += total
                    pair += 1
