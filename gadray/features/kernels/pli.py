"""The Numba kernel of the phase lag index: for every channel pair, the summed sign of the phase lag."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from gadray.numba_kernels import array, kernel

_BLOCK = 128
"""Samples per block: of 16 channels they fit the first-level cache, and a fixed count vectorises fully."""
_PER_CACHE_LINE = 16


def _prefetch_for(typing: Any, address: Any) -> Any:
    """Emit a CPU prefetch of this address. It does not block, and an invalid address does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, whole = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, whole, whole, whole])
        to_read, into_second_level, as_data = whole(0), whole(2), whole(1)
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [pointer, to_read, into_second_level, as_data])

    return numba.void(address), generate


_prefetch: Any = intrinsic(_prefetch_for)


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
    """Add to `sums` (range, pair) the sum of sign(Im(z_i conj(z_j))) over each range of samples."""
    channels, samples = real.shape
    x = np.empty((channels, _BLOCK), dtype=np.float32)
    y = np.empty((channels, _BLOCK), dtype=np.float32)
    for row in range(len(firsts)):
        for first in range(firsts[row], stops[row], _BLOCK):
            count = min(stops[row] - first, _BLOCK)
            for i in range(channels):
                # An unsigned index spares the test for a negative one, which would stop vectorisation.
                if first + _BLOCK <= samples:
                    for t in range(_BLOCK):
                        x[i, t] = real[i, np.uint64(first + t)]
                    for t in range(_BLOCK):
                        y[i, t] = imaginary[i, np.uint64(first + t)]
                else:
                    for t in range(count):
                        x[i, t], y[i, t] = real[i, first + t], imaginary[i, first + t]
                for t in range(count, _BLOCK):
                    x[i, np.uint64(t)] = y[i, np.uint64(t)] = 0
            pair = 0
            for i in range(channels):
                # Prefetch the next block: there are more rows than the hardware prefetcher can follow.
                for t in range(_BLOCK + _PER_CACHE_LINE - 1, 2 * _BLOCK, _PER_CACHE_LINE):
                    offset = (i * samples + first + t) * real.itemsize
                    _prefetch(np.int64(real.ctypes.data) + offset)
                    _prefetch(np.int64(imaginary.ctypes.data) + offset)
                for j in range(np.uint64(i + 1), np.uint64(channels)):
                    total = np.int32(0)
                    for t in range(_BLOCK):
                        # The products are compared, not subtracted: a fused multiply-add would round only
                        # one of them, and give identical channels a lag.
                        ahead, behind = y[i, t] * x[j, t], x[i, t] * y[j, t]
                        total = np.int32(total + np.int32(ahead > behind) - np.int32(ahead < behind))
                    sums[row, np.uint64(pair)] += total
                    pair += 1
