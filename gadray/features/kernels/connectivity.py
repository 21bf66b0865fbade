"""The Numba kernels of connectivity.

Each takes the analytic signal's parts as (window, channel, sample), and fills its last argument by window and pair.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from gadray.numba_kernels import array, kernel

_Floats = NDArray[np.float32]
_ARGUMENTS = array(numba.float32, 3), array(numba.float32, 3), array(numba.float32, 2, written=True)
_FAST = {"reassoc", "contract", "nnan", "nsz"}
_TINY = np.float32(1e-15)
_ROUNDING = 1e-5
"""A lagged part under this share of the amplitude is rounding error, as between copies of one signal."""


@kernel(*_ARGUMENTS[:2], numba.boolean, array(numba.float32, 3, written=True), fastmath=_FAST)
def coherency(real: _Floats, imaginary: _Floats, phase_only: bool, parts: _Floats) -> None:
    """Fill in coherency's real and imaginary parts. With `phase_only`, every sample has an amplitude of 1 first."""
    windows, channels, samples = real.shape
    x, y = np.empty((channels, samples), np.float32), np.empty((channels, samples), np.float32)
    norms = np.empty(channels, np.float32)
    for window in range(windows):
        for i in range(channels):
            power = np.float32(0)
            for t in range(samples):
                a, b = real[window, i, t], imaginary[window, i, t]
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


@kernel(*_ARGUMENTS, fastmath=_FAST)
def weighted_pli(real: _Floats, imaginary: _Floats, values: _Floats) -> None:
    windows, channels, samples = real.shape
    norms = np.empty(channels, np.float32)
    for window in range(windows):
        x, y = real[window], imaginary[window]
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


@kernel(*_ARGUMENTS, fastmath=_FAST)
def orthogonal_envelope_correlation(real: _Floats, imaginary: _Floats, values: _Floats) -> None:
    windows, channels, samples = real.shape
    centred, inverse = np.empty((channels, samples), np.float32), np.empty((channels, samples), np.float32)
    spreads, floors = np.empty(channels), np.empty(channels)
    for window in range(windows):
        x, y = real[window], imaginary[window]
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
