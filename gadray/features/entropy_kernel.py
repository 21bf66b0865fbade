"""Sums the fuzzy similarities between all templates of 2 and of 3 samples."""

import numba
import numpy as np
from numpy.typing import NDArray

from gadray.features.compiling import array, kernel

# No reassociation: it would undo the rounding in `_membership`, and make sums depend on the vector width.
_FAST = {"contract", "nnan", "nsz"}
_LANES = 32
_ROUNDER = np.float32(1.5 * 2**23)
_LARGEST_EXPONENT = np.float32(100)
# 2^f for f in [-0.5, 0.5], interpolated at the Chebyshev points: within 4e-6.
_C0, _C1, _C2, _C3, _C4 = (
    np.polynomial.Chebyshev.interpolate(np.exp2, 4, (-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)


@numba.njit(fastmath=_FAST)
def _membership(distance: np.float32) -> np.float32:
    """2^-(distance^2), but no less than 2^-100. The C library's exp would not vectorise."""
    square = distance * distance
    square = square if square < _LARGEST_EXPONENT else _LARGEST_EXPONENT
    # Adding _ROUNDER leaves the nearest whole exponent in the lowest bits.
    whole = np.float32(_ROUNDER - square)
    f = (_ROUNDER - whole) - square
    power = np.float32(_C0 + f * (_C1 + f * (_C2 + f * (_C3 + f * _C4))))
    return np.int32(power.view(np.int32) + np.int32(whole.view(np.int32) << 23)).view(np.float32)


@kernel(array(numba.float64, 2), array(numba.float64, 2, written=True), fastmath=_FAST)
def sum_similarities(signals: NDArray[np.float64], sums: NDArray[np.float64]) -> None:
    """Fills `sums` (signal, 2) with the sum of 2^-(d^2) over pairs of templates, for m = 2 and m = 3.

    Templates are laid on a circle, and each meets those up to half way round. That visits every pair once,
    in loops that are all of one length.
    """
    count = signals.shape[1] - 2
    padded = -(-count // _LANES) * _LANES
    half, first, second, third = np.zeros((4, padded + count), dtype=np.float32)
    short, long = np.zeros((2, padded), dtype=np.float32)
    for row in range(len(signals)):
        x = signals[row]
        for i in range(count):
            # Less its mean, a template of two samples is (-half, half).
            half[i] = (x[i + 1] - x[i]) / 2
            mean = (x[i] + x[i + 1] + x[i + 2]) / 3
            first[i], second[i], third[i] = x[i] - mean, x[i + 1] - mean, x[i + 2] - mean
        for i in range(padded):
            half[count + i], first[count + i] = half[i], first[i]
            second[count + i], third[count + i] = second[i], third[i]
        short[:] = 0
        long[:] = 0
        for lag in range(1, count // 2 + 1):
            # Exactly half way round, the second half of the circle would repeat the pairs of the first.
            for i in range(lag if 2 * lag == count else padded):
                j = np.uint64(i + lag)
                short[i] += _membership(half[i] - half[j])
                a, b, c = abs(first[i] - first[j]), abs(second[i] - second[j]), abs(third[i] - third[j])
                larger = a if a > b else b
                long[i] += _membership(larger if larger > c else c)
        sums[row] = 0
        for i in range(count):
            sums[row, 0] += short[i]
            sums[row, 1] += long[i]
