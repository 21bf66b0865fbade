"""The imaginary part of `scipy.signal.hilbert`, from real transforms in single precision."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft


def hilbert_transform(x: NDArray[np.float32]) -> NDArray[np.float32]:
    """Along the last axis."""
    spectrum = fft.rfft(x)
    # This leaves the bins at 0 Hz and at the Nyquist frequency imaginary, and irfft drops them, as it should.
    spectrum *= -1j
    return fft.irfft(spectrum, x.shape[-1], overwrite_x=True)
