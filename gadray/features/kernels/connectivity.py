"""The Numba kernels of connectivity.

Each takes the analytic signal's parts as (channel, sample), the windows' first samples and their length, and fills its
last argument by window and pair. None checks that the windows lie within the signal.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from gadray.numba_kernels import array, kernel

_Floats = NDArray[np.float32]
_Firsts = NDArray[np.int64]
_WINDOWS = array(numba.float32, 2), array(numba.float32, 2), array(numba.int64, 1), numba.int64
_VALUES = array(numba.float32, 2, written=True)
_FAST = {"reassoc", "contract", "nnan", "nsz"}
_PER_CACHE_LINE = 16
_TINY = np.float32(1e-15)
_ROUNDING = 1e-5
"""A lagged part under this share of the amplitude is rounding error, as between copies of one signal."""


@numba.njit
def _rows(channels: int, samples: int) -> _Floats:
    """Return memory for one window, in which each channel starts a cache line, so that no load straddles two."""
    length = samples + -samples % _PER_CACHE_LINE
    memory = np.empty(channels * length + _PER_CACHE_LINE, np.float32)
    skipped = -(np.int64(memory.ctypes.data) // memory.itemsize) % _PER_CACHE_LINE
    return memory[skipped : skipped + channels * length].reshape(channels, length)


@numba.njit
def _cut(signal: _Floats, first: int, samples: int, window: _Floats) -> None:
    for i in range(len(signal)):
        for t in range(samples):
            window[i, t] = signal[i, np.uint64(first + t)]


@kernel(*_WINDOWS, numba.boolean, array(numba.float32, 3, written=True), fastmath=_FAST)
def coherency(
    real: _Floats, imaginary: _Floats, firsts: _Firsts, samples: int, phase_only: bool, parts: _Floats
) -> None:
    """Fill in coherency's real and imaginary parts. With `phase_only`, every sample has an amplitude of 1 first."""
    channels = len(real)
    x, y = _rows(channels, samples), _rows(channels, samples)
    norms = np.empty(channels, np.float32)
    for window, first in enumerate(firsts):
        for i in range(channels):
            power = np.float32(0)
            for t in range(samples):
                a, b = real[i, np.uint64(first + t)], imaginary[i, np.uint64(first + t)]
                scale = np.float32(1) / (np.sqrt(a * a + b * b) + _TINY) if phase_only else np.float32(1)
                x[i, t], y[i, t] = a * scale, b * scale
                power += x[i, t] * x[i, t] + y[i, t] * y[i, t]
            norms[i] = np.sqrt(power)
        pair = 0
        for i in range(channels):
            for j in range(np.uint64(i + 1), np.uint64(channels)):
                in_phase = lagged = np.float32(0)
                for t in range(samples):
                    in_phase += x[i, t] * x[j, t] + y[i, t] * y[j, t]
                    lagged += y[i, t] * x[j, t] - x[i, t] * y[j, t]
                norm = norms[i] * norms[j] + _TINY
                parts[window, pair, 0], parts[window, pair, 1] = in_phase / norm, lagged / norm
                pair += 1


@kernel(*_WINDOWS, _VALUES, fastmath=_FAST)
def weighted_pli(real: _Floats, imaginary: _Floats, firsts: _Firsts, samples: int, values: _Floats) -> None:
    channels = len(real)
    x, y = _rows(channels, samples), _rows(channels, samples)
    norms = np.empty(channels, np.float32)
    for window, first in enumerate(firsts):
        _cut(real, first, samples, x)
        _cut(imaginary, first, samples, y)
        for i in range(channels):
            power = np.float32(0)
            for t in range(samples):
                power += x[i, t] * x[i, t] + y[i, t] * y[i, t]
            norms[i] = np.sqrt(power)
        pair = 0
        for i in range(channels):
            for j in range(np.uint64(i + 1), np.uint64(channels)):
                signed = absolute = np.float32(0)
                for t in range(samples):
                    lagged = y[i, t] * x[j, t] - x[i, t] * y[j, t]
                    signed += lagged
                    absolute += abs(lagged)
                has_lag = absolute > _ROUNDING * norms[i] * norms[j]
                values[window, pair] = np.minimum(abs(signed) / absolute, 1) if has_lag else 0
                pair += 1


@numba.njit(fastmath=_FAST)
def _correlation(
    total: np.float32, squares: np.float32, product: np.float32, other_spread: float, floor: float, count: int
) -> float:
    """Return |r| of a series, given by its sums, with a centred one whose sum of squares is `other_spread`."""
    spread = np.float64(squares) - np.float64(total) * total / count
    if squares <= floor or spread <= _ROUNDING * squares or other_spread <= 0:
        return 0.0
    return min(abs(product) / np.sqrt(spread * other_spread), 1.0)


@kernel(*_WINDOWS, _VALUES, fastmath=_FAST)
def orthogonal_envelope_correlation(
    real: _Floats, imaginary: _Floats, firsts: _Firsts, samples: int, values: _Floats
) -> None:
    channels = len(real)
    x, y = _rows(channels, samples), _rows(channels, samples)
    centred, inverse = _rows(channels, samples), _rows(channels, samples)
    spreads, floors = np.empty(channels), np.empty(channels)
    for window, first in enumerate(firsts):
        _cut(real, first, samples, x)
        _cut(imaginary, first, samples, y)
        for i in range(channels):
            total = spread = np.float32(0)
            for t in range(samples):
                envelope = np.sqrt(x[i, t] * x[i, t] + y[i, t] * y[i, t])
                centred[i, t], inverse[i, t] = envelope, np.float32(1) / (envelope + _TINY)
                total += envelope
            mean = total / np.float32(samples)
            for t in range(samples):
                centred[i, t] -= mean
                spread += centred[i, t] * centred[i, t]
            spreads[i], floors[i] = spread, _ROUNDING**2 * (spread + total * mean)
        pair = 0
        for i in range(channels):
            for j in range(np.uint64(i + 1), np.uint64(channels)):
                sum_i = squares_i = product_i = sum_j = squares_j = product_j = np.float32(0)
                for t in range(samples):
                    lagged = abs(y[i, t] * x[j, t] - x[i, t] * y[j, t])
                    # The envelope of each channel after orthogonalising it to the other.
                    of_i, of_j = lagged * inverse[j, t], lagged * inverse[i, t]
                    sum_i += of_i
                    squares_i += of_i * of_i
                    product_i += of_i * centred[j, t]
                    sum_j += of_j
                    squares_j += of_j * of_j
                    product_j += of_j * centred[i, t]
                first = _correlation(sum_i, squares_i, product_i, spreads[j], floors[i], samples)
                second = _correlation(sum_j, squares_j, product_j, spreads[i], floors[j], samples)
                values[window, pair] = (first + second) / 2
                pair += 1
