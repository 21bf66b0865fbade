"""`preprocess.filters.band_pass` for single precision, with all four sections kept in registers.

Splitting into bands would otherwise cost several times as much as the PLI itself.
"""

from functools import lru_cache

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt_zi

from gadray.features.compiling import array, kernel

_PADDING = 27  # What sosfiltfilt mirrors at each end for four sections.

_Floats = NDArray[np.float64]


def band_pass(x: NDArray[np.float32], edges: tuple[float, float], rate_hz: float) -> NDArray[np.float32]:
    """Along the last axis. The arithmetic is SciPy's, in double precision."""
    filtered = np.array(x, dtype=np.float32, order="C")
    if filtered.size:
        _filter_rows(*_design(*edges, rate_hz), filtered.reshape(-1, x.shape[-1]))
    return filtered


@lru_cache(maxsize=64)
def _design(low_hz: float, high_hz: float, rate_hz: float) -> tuple[_Floats, _Floats]:
    sections = np.ascontiguousarray(butter(4, (low_hz, high_hz), "bandpass", output="sos", fs=rate_hz))
    return sections, sosfilt_zi(sections)


@numba.njit
def _section(c: tuple[float, ...], x: float, z0: float, z1: float) -> tuple[float, float, float]:
    y = c[0] * x + z0
    return y, c[1] * x - c[3] * y + z1, c[2] * x - c[4] * y


@numba.njit
def _coefficients(sections: _Floats, row: int) -> tuple[float, ...]:
    return sections[row, 0], sections[row, 1], sections[row, 2], sections[row, 4], sections[row, 5]


@numba.njit
def _filter_and_reverse(sections: _Floats, steady: _Floats, x: _Floats, reverse: _Floats) -> None:
    a, b = _coefficients(sections, 0), _coefficients(sections, 1)
    c, d = _coefficients(sections, 2), _coefficients(sections, 3)
    a0, a1, b0, b1 = steady[0, 0] * x[0], steady[0, 1] * x[0], steady[1, 0] * x[0], steady[1, 1] * x[0]
    c0, c1, d0, d1 = steady[2, 0] * x[0], steady[2, 1] * x[0], steady[3, 0] * x[0], steady[3, 1] * x[0]
    for t in range(len(x)):
        y, a0, a1 = _section(a, x[t], a0, a1)
        y, b0, b1 = _section(b, y, b0, b1)
        y, c0, c1 = _section(c, y, c0, c1)
        y, d0, d1 = _section(d, y, d0, d1)
        reverse[np.uint64(len(x) - 1 - t)] = y


@kernel(array(numba.float64, 2), array(numba.float64, 2), array(numba.float32, 2, written=True))
def _filter_rows(sections: _Floats, steady: _Floats, rows: NDArray[np.float32]) -> None:
    samples = rows.shape[1]
    padding = min(_PADDING, samples - 1)
    padded, reverse = np.empty(samples + 2 * padding), np.empty(samples + 2 * padding)
    middle = padded[padding:]
    for row in range(len(rows)):
        for t in range(samples):
            middle[t] = rows[row, t]
        for t in range(1, padding + 1):
            padded[padding - t] = 2 * middle[0] - middle[t]
            middle[samples - 1 + t] = 2 * middle[samples - 1] - middle[samples - 1 - t]
        _filter_and_reverse(sections, steady, padded, reverse)
        _filter_and_reverse(sections, steady, reverse, padded)
        for t in range(samples):
            rows[row, t] = middle[t]
