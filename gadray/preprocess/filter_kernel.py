"""Compiled `scipy.signal.sosfiltfilt` and `resample_poly`, with the same arithmetic but vectorised.

A recursive filter cannot be vectorised along time, so SciPy's takes one row and one sample at a time. Here each row
has one SIMD lane.
"""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from gadray.numba_kernels import array, kernel

_LANES = 16
_OUTPUTS = 512
_PADDING = 27  # What sosfiltfilt mirrors at each end for four sections.

_Floats = NDArray[np.float64]


@numba.njit(inline="always")
def _section(c: tuple[float, ...], x: float, state: _Floats, place: int) -> float:
    y = c[0] * x + state[place]
    state[place] = c[1] * x - c[3] * y + state[place + _LANES]
    state[place + _LANES] = c[2] * x - c[4] * y
    return y


@numba.njit(inline="always")
def _coefficients(sections: _Floats, row: int) -> tuple[float, ...]:
    return sections[row, 0], sections[row, 1], sections[row, 2], sections[row, 4], sections[row, 5]


@numba.njit
def _filter(sections: _Floats, steady: _Floats, x: _Floats) -> None:
    """Apply the four second-order sections forward, in place, to (sample, lane)."""
    a, b = _coefficients(sections, 0), _coefficients(sections, 1)
    c, d = _coefficients(sections, 2), _coefficients(sections, 3)
    lanes, state = x.shape[1], np.empty(len(steady) * _LANES)
    for delay in range(len(steady)):
        for lane in range(lanes):
            state[delay * _LANES + lane] = steady[delay] * x[0, lane]
    for t in range(len(x)):
        for lane in range(lanes):
            y = _section(a, x[t, lane], state, lane)
            y = _section(b, y, state, lane + 2 * _LANES)
            y = _section(c, y, state, lane + 4 * _LANES)
            x[t, lane] = _section(d, y, state, lane + 6 * _LANES)


@numba.njit
def _copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Copy (sample, lane) from one memory order to the other."""
    if source.shape[1] == _LANES:  # A fixed count is unrolled, which is twice as fast.
        for t in range(len(source)):
            for lane in range(_LANES):
                target[t, lane] = source[t, lane]
    else:
        for t in range(len(source)):
            for lane in range(source.shape[1]):
                target[t, lane] = source[t, lane]


@numba.njit
def _reverse(x: _Floats) -> None:
    for t in range(len(x) // 2):
        opposite = np.uint64(len(x) - 1 - t)
        for lane in range(x.shape[1]):
            x[t, lane], x[opposite, lane] = x[opposite, lane], x[t, lane]


def scratch_for(rows: NDArray[Any]) -> _Floats:
    """Return the memory in which these rows are filtered. NumPy asks for huge pages, and Numba does not."""
    return np.empty((rows.shape[1] + 2 * _PADDING) * min(len(rows), _LANES))


def _filter_rows(
    sections: _Floats, steady: _Floats, rows: NDArray[Any], filtered: NDArray[Any], scratch: _Floats
) -> None:
    samples = rows.shape[1]
    padding = min(_PADDING, samples - 1)
    for first in range(0, len(rows), _LANES):
        some, out = rows[first : first + _LANES], filtered[first : first + _LANES]
        padded = scratch[: (samples + 2 * padding) * len(some)].reshape(-1, len(some))
        middle = padded[padding:]
        _copy(some.T, middle[:samples])
        for t in range(1, padding + 1):
            for lane in range(len(some)):
                padded[padding - t, lane] = 2 * middle[0, lane] - middle[t, lane]
                middle[samples - 1 + t, lane] = 2 * middle[samples - 1, lane] - middle[samples - 1 - t, lane]
        _filter(sections, steady, padded)
        _reverse(padded)  # A loop that ran backward would not be vectorised.
        _filter(sections, steady, padded)
        _copy(middle[:samples][::-1], out.T)


_DESIGN = array(numba.float64, 2), array(numba.float64, 1)
filter_singles, filter_doubles = (
    kernel(*_DESIGN, array(kind, 2), array(kind, 2, written=True), array(numba.float64, 1, written=True))(_filter_rows)
    for kind in (numba.float32, numba.float64)
)


@kernel(
    array(numba.float64, 1),
    numba.float64,
    array(numba.float64, 1),
    numba.int64,
    numba.int64,
    array(numba.float64, 1, written=True),
)
def resample_row(row: _Floats, mean: float, taps: _Floats, up: int, down: int, out: _Floats) -> None:
    """Fill `out` with `scipy.signal.resample_poly(row - mean, up, down, padtype="edge")`, given its taps.

    Each sum has SciPy's order, so the result is equal to the last bit. Outputs that are `up` apart share their taps,
    and their inputs are `down` apart. So the input is first split into `down` streams, along which sums vectorise.
    """
    half = len(taps) // 2
    before = half // up + 1
    length = (len(out) + up - 1) // up + 2 * before // down + 3
    streams = np.empty((down, length))
    for position in range(length):
        for stream in range(down):
            streams[stream, position] = row[min(max(position * down + stream - before, 0), len(row) - 1)] - mean
    sums = np.empty(_OUTPUTS)
    for phase in range(min(up, len(out))):
        centre, outputs = phase * down + half, (len(out) - phase + up - 1) // up
        for first in range(0, outputs, _OUTPUTS):
            count = min(_OUTPUTS, outputs - first)
            sums[:count] = 0.0
            for sample in range(-((len(taps) - 1 - centre) // up), centre // up + 1):
                tap, inputs = (
                    taps[centre - sample * up],
                    streams[(sample + before) % down, first + (sample + before) // down :],
                )
                for k in range(count):
                    sums[k] += inputs[k] * tap
            for k in range(count):
                out[phase + (first + k) * up] = sums[k]
