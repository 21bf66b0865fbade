"""Numba kernels for the element-wise steps of `fused_gate`. Feature maps are (channel, window x feature)."""

import math

import numba
import numpy as np
from numpy.typing import NDArray

from gadray.numba_kernels import array, kernel

_Floats = NDArray[np.float32]
_MAP, _PER_CHANNEL = array(numba.float32, 2, written=True), array(numba.float32, 1, written=True)
_FAST = {"contract", "reassoc", "nsz"}

_ONE, _LIMIT = np.float32(1), np.float32(6)
"""Beyond the limit the normal distribution's tail is under 1e-9."""
# exp(-s / 16) for s = z^2 up to the limit. Its eighth power is exp(-z^2 / 2), and it vectorises.
_ROOT = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.exp(-s / 16), 8, (0, 36))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .astype(np.float32)
)
# The tail over the density, as a polynomial in 1 / (1 + _BEND z): Abramowitz and Stegun's 26.2.17.
_BEND = np.float32(0.2316419)
_TAIL = tuple(np.array([1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530, 0], np.float32))
_PEAK_DENSITY = np.float32(1 / math.sqrt(2 * math.pi))


@numba.njit(fastmath={"contract"})
def _gelu_and_slope(z: np.float32) -> tuple[np.float32, np.float32]:
    size = abs(z) if abs(z) < _LIMIT else _LIMIT
    root, bent, tail = _ROOT[0], _ONE / (_ONE + _BEND * size), _TAIL[0]
    for coefficient in _ROOT[1:]:
        root = root * (size * size) + coefficient
    for coefficient in _TAIL[1:]:
        tail = tail * bent + coefficient
    for _ in range(3):
        root *= root
    density = _PEAK_DENSITY * root
    below = _ONE - tail * density if z > 0 else tail * density
    return z * below, below + density * (size if z > 0 else -size)


@kernel(_MAP, _PER_CHANNEL, _MAP)
def activate(maps: _Floats, bias: _Floats, slopes: _Floats) -> None:
    """Replace `maps` by GELU(maps + bias), and fill `slopes` with its derivative. Both are exact to 2e-6."""
    for channel in range(len(maps)):
        row, slope, offset = maps[channel], slopes[channel], bias[channel]
        for i in range(len(row)):
            row[i], slope[i] = _gelu_and_slope(row[i] + offset)


@kernel(_MAP, _PER_CHANNEL, _PER_CHANNEL, fastmath=_FAST)
def moments(maps: _Floats, means: _Floats, squares: _Floats) -> None:
    """Fill `means` with each channel's mean, and `squares` with its sum of squared deviations."""
    for channel in range(len(maps)):
        row, total, square = maps[channel], np.float32(0), np.float32(0)
        for i in range(len(row)):
            total += row[i]
        mean = total / np.float32(len(row))
        for i in range(len(row)):
            square += (row[i] - mean) * (row[i] - mean)
        means[channel], squares[channel] = mean, square


@kernel(_MAP, _PER_CHANNEL, _PER_CHANNEL, _PER_CHANNEL, _MAP)
def normalise(maps: _Floats, means: _Floats, scales: _Floats, shifts: _Floats, normed: _Floats) -> None:
    for channel in range(len(maps)):
        row, out = maps[channel], normed[channel]
        mean, scale, shift = means[channel], scales[channel], shifts[channel]
        for i in range(len(row)):
            out[i] = (row[i] - mean) * scale + shift


@kernel(_MAP, _MAP, _MAP, _MAP)
def back_through_product(d_product: _Floats, passed: _Floats, gate: _Floats, slopes: _Floats) -> None:
    """Backpropagate through passed * gate, in place.

    Afterwards `d_product` holds the gate's gradient, `gate` the product, and `slopes` the gradient of GELU's input.
    """
    for channel in range(len(gate)):
        d, left, right, slope = d_product[channel], passed[channel], gate[channel], slopes[channel]
        for i in range(len(d)):
            slope[i] *= d[i] * right[i]
            d[i] *= left[i]
            right[i] *= left[i]


@kernel(_MAP, _MAP, _PER_CHANNEL, _PER_CHANNEL, _PER_CHANNEL, fastmath=_FAST)
def add_norm_sums(d_normed: _Floats, maps: _Floats, means: _Floats, sums: _Floats, products: _Floats) -> None:
    """Add each channel's summed gradient to `sums`, and its product with the centred maps to `products`."""
    for channel in range(len(maps)):
        d, row, mean = d_normed[channel], maps[channel], means[channel]
        total, product = np.float32(0), np.float32(0)
        for i in range(len(row)):
            total += d[i]
            product += d[i] * (row[i] - mean)
        sums[channel] += total
        products[channel] += product


@kernel(_MAP, _MAP, _MAP, _MAP)
def back_through_norm(d_normed: _Floats, maps: _Floats, terms: _Floats, slopes: _Floats) -> None:
    """Backpropagate through batch norm and GELU, leaving the gradient of GELU's input in `slopes`.

    For each channel, `terms` holds the mean, the scale, and the two sums of batch norm's gradient.
    """
    for channel in range(len(maps)):
        d, row, slope = d_normed[channel], maps[channel], slopes[channel]
        mean, scale, d_mean, d_trend = terms[channel, 0], terms[channel, 1], terms[channel, 2], terms[channel, 3]
        for i in range(len(row)):
            slope[i] *= scale * (d[i] - d_mean - d_trend * (row[i] - mean))
