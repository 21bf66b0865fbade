"""The imaginary part of `scipy.signal.hilbert`, from real transforms in single precision."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

_LARGEST_FAST_FACTOR = 100
_LANES = 4
"""SciPy transforms this many rows together and any left over singly, which may round differently."""


def hilbert_transform(x: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the Hilbert transform along the last axis. Identical rows give identical results."""
    samples = x.shape[-1]
    rows = x.reshape(-1, samples)
    result = np.empty_like(rows, dtype=np.float32, order="C")
    length, response = _response(samples)
    # Long rows go a few at a time, which bounds the memory.
    step = _LANES * max(2**16 // length, 1)
    for first in range(0, len(rows), step):
        count = min(step, len(rows) - first)
        some = rows[first : first + count].astype(np.float32, copy=False)
        spectrum = fft.rfft(np.pad(some, ((0, -count % _LANES), (0, 0))) if count % _LANES else some, length)
        spectrum *= response
        result[first : first + count] = fft.irfft(spectrum, length, overwrite_x=True)[:count, :samples]
    return result.reshape(x.shape)


@lru_cache(maxsize=1)
def _response(samples: int) -> tuple[int, NDArray[np.complex64]]:
    """Return the FFT length to use, and the Hilbert transformer's frequency response at that length."""
    if _is_fast_length(samples):
        # This leaves the bins at 0 Hz and at the Nyquist frequency imaginary, and irfft rightly drops them.
        return samples, np.array(-1j, dtype=np.complex64)
    # A length with a large prime factor transforms ten times slower, and padding would change the result.
    # The same circular convolution fits into a fast FFT length of twice the size.
    lags = np.arange(1, samples)
    angle, odd = np.pi * lags / samples, lags % 2 == 1
    if samples % 2:
        taps = np.where(odd, 1 / np.tan(angle / 2), -np.tan(angle / 2)) / samples
    else:
        taps = np.where(odd, 2 / np.tan(angle), 0) / samples
    length = fft.next_fast_len(2 * samples - 1, real=True)
    impulse = np.zeros(length)
    impulse[lags], impulse[-lags] = taps, -taps
    # The taps are odd, so their spectrum is imaginary.
    return length, (1j * fft.rfft(impulse).imag).astype(np.complex64)


def _is_fast_length(samples: int) -> bool:
    for factor in range(2, _LARGEST_FAST_FACTOR):
        while samples % factor == 0:
            samples //= factor
    return samples == 1
