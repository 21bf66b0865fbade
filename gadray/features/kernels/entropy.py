"""The Numba kernel of fuzzy entropy: the summed similarity of all pairs of templates of 2 and of 3 samples.

Templates are indexed circularly, and each is compared with those at lags up to half their number. That visits every
pair once, in loops of equal length. The loops are padded to a multiple of the SIMD width, with `weight` 0.
"""

import math

import numba
import numpy as np
from numpy.typing import NDArray

from gadray.numba_kernels import array, kernel

# No reassociation: it would undo the rounding in `_membership`.
_FAST = {"contract", "nnan", "nsz"}
_LANES = 16
_ROUNDER = np.float32(1.5 * 2**23)
_LARGEST_EXPONENT = np.float32(100)
# 2^f for f in [-0.5, 0.5], interpolated at the Chebyshev points: within 4e-6.
_C0, _C1, _C2, _C3, _C4 = (
    np.polynomial.Chebyshev.interpolate(np.exp2, 4, (-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)
# With this grid the trapezoid rule is within 1e-7 for the Gaussians of `_sum_m2_by_integral`.
_GRID_STEP = 0.45
_GRID_MARGIN = 3.0

_Floats = NDArray[np.float32]


@numba.njit(fastmath=_FAST)
def _membership(distance: np.float32) -> np.float32:
    """Return 2^-(distance^2), but no less than 2^-100. The C library's exp would not vectorise."""
    square = distance * distance
    square = square if square < _LARGEST_EXPONENT else _LARGEST_EXPONENT
    # Adding _ROUNDER leaves the nearest whole exponent in the lowest bits.
    whole = np.float32(_ROUNDER - square)
    f = (_ROUNDER - whole) - square
    power = np.float32(_C0 + f * (_C1 + f * (_C2 + f * (_C3 + f * _C4))))
    return np.int32(power.view(np.int32) + np.int32(whole.view(np.int32) << 23)).view(np.float32)


@numba.njit(fastmath=_FAST)
def _larger(a: np.float32, b: np.float32) -> np.float32:
    """Return the maximum in one instruction. `max` takes several, to propagate NaN."""
    return a if a > b else b


@numba.njit(fastmath={*_FAST, "reassoc"})
def _add(total: np.float32, weight: np.float32, value: np.float32) -> np.float32:
    """Return total + weight * value. Only this sum may be reordered, so that it vectorises."""
    return total + weight * value


@numba.njit(fastmath=_FAST)
def _lag_weight(lag: int, count: int) -> float:
    """Return the weight of a lag: at exactly half the number of templates, each pair is visited twice."""
    return 0.5 if 2 * lag == count else 1.0


@numba.njit(fastmath=_FAST)
def _sum_m3(first: _Floats, last: _Floats, weight: _Floats, count: int) -> float:
    result = 0.0
    for lag in range(1, count // 2 + 1):
        total = np.float32(0)
        for i in range(len(weight)):
            # An unsigned index spares the test for a negative one, which would stop vectorisation.
            a, b = first[i] - first[np.uint64(i + lag)], last[i] - last[np.uint64(i + lag)]
            total = _add(total, weight[i], _membership(_larger(_larger(abs(a), abs(b)), abs(a + b))))
        result += _lag_weight(lag, count) * np.float64(total)
    return result


@numba.njit(fastmath=_FAST)
def _sum_m2(half: _Floats, weight: _Floats, count: int) -> float:
    result = 0.0
    for lag in range(1, count // 2 + 1):
        total = np.float32(0)
        for i in range(len(weight)):
            total = _add(total, weight[i], _membership(half[i] - half[np.uint64(i + lag)]))
        result += _lag_weight(lag, count) * np.float64(total)
    return result


@numba.njit(fastmath=_FAST)
def _sum_m2_by_integral(half: _Floats, weight: _Floats, count: int) -> float:
    """Return `_sum_m2` in linear time, or 0 if the templates are spread too widely for that to pay.

    A Gaussian of a difference is the integral of a product of two narrower Gaussians. So the sum over all
    pairs is the integral of (sum over i of 2^(-2 (t - half_i)^2))^2, less each template's match with itself.
    """
    lowest = highest = half[0]
    for i in range(count):
        lowest, highest = min(lowest, half[i]), max(highest, half[i])
    steps = (highest - lowest + 2 * _GRID_MARGIN) / _GRID_STEP + 1
    if steps > count / 2:
        return 0.0
    integral = 0.0
    for step in range(int(steps)):
        t, total = np.float32(lowest - _GRID_MARGIN + step * _GRID_STEP), np.float32(0)
        for i in range(len(weight)):
            total = _add(total, weight[i], _membership((t - half[i]) * np.float32(math.sqrt(2))))
        integral += _GRID_STEP * np.float64(total) * np.float64(total)
    return (integral * math.sqrt(4 * math.log(2) / math.pi) - count) / 2


@kernel(array(numba.float64, 2), array(numba.float64, 2, written=True))
def sum_similarities(signals: NDArray[np.float64], sums: NDArray[np.float64]) -> None:
    """Fill `sums` (signal, 2) with the sum of 2^-(d^2) over pairs of templates, for m = 2 and m = 3."""
    count = signals.shape[1] - 2
    weight = np.zeros(count + -count % _LANES, dtype=np.float32)
    for i in range(count):
        weight[i] = 1
    size = count + len(weight)
    half, first, last = np.zeros(size, np.float32), np.zeros(size, np.float32), np.zeros(size, np.float32)
    for row in range(len(signals)):
        x = signals[row]
        for i in range(count):
            # With their means removed, templates are (-half, half) and (first, -first - last, last).
            half[i] = (x[i + 1] - x[i]) / 2
            mean = (x[i] + x[i + 1] + x[i + 2]) / 3
            first[i], last[i] = x[i] - mean, x[i + 2] - mean
        for i in range(len(weight)):
            half[count + i], first[count + i], last[count + i] = half[i], first[i], last[i]
        short = _sum_m2_by_integral(half, weight, count)
        # A small sum has lost digits to cancellation, and is computed again pair by pair.
        sums[row, 0] = short if short > count else _sum_m2(half, weight, count)
        sums[row, 1] = _sum_m3(first, last, weight, count)
