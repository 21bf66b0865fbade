"""The band-pass and resampling, both along the last axis."""

import itertools
import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.signal import butter, firwin, resample_poly, sosfiltfilt

_SCIPY_PADDING = 27  # What sosfiltfilt adds at each end for four sections.
_LARGEST_DENOMINATOR = 4096


@lru_cache(maxsize=64)
def _sections(low_hz: float, high_hz: float, rate_hz: float) -> NDArray[np.float64]:
    return butter(4, (low_hz, high_hz), "bandpass", output="sos", fs=rate_hz)


def band_pass(x: NDArray[Any], edges: tuple[float, float], rate_hz: float) -> NDArray[np.float64]:
    """A fourth-order Butterworth band-pass, run forward and backward. Any length will do."""
    samples = np.asarray(x, np.float64)
    if samples.size == 0:
        return samples.copy()
    padding = min(_SCIPY_PADDING, samples.shape[-1] - 1)
    return sosfiltfilt(_sections(*edges, rate_hz), samples, padlen=padding)


def resample(x: NDArray[np.float64], from_hz: float, to_hz: float) -> NDArray[np.float64]:
    """Resamples with an anti-alias filter. Sample k of the result lies at exactly k / to_hz seconds."""
    count = math.ceil(x.shape[-1] * to_hz / from_hz - 1e-6)
    # The polyphase filter would turn an offset into a ripple, so it never sees one.
    x = x - x.mean(axis=-1, keepdims=True)
    ratio = max(Fraction(to_hz / from_hz).limit_denominator(_LARGEST_DENOMINATOR), Fraction(1, _LARGEST_DENOMINATOR))
    up, down = ratio.numerator, ratio.denominator
    if x.shape[-1] * abs(up / down - to_hz / from_hz) < 1e-3:
        return resample_poly(x, up, down, axis=-1, padtype="edge")[..., :count]
    # No small fraction fits, and the nearest would drift. Apply the same anti-alias filter onto a finer
    # grid, where a spline is accurate, and read the exact times from that.
    # (resample_poly would cancel a common factor, and so apply the taps at another rate.)
    finer = next(factor for factor in itertools.count(4) if math.gcd(factor, down) == 1)
    width = finer * max(up, down)
    taps = firwin(20 * width + 1, 1 / width, window=("kaiser", 5.0))
    fine = resample_poly(x, finer * up, down, axis=-1, window=taps, padtype="edge")
    if fine.shape[-1] < 2:
        return np.zeros((*x.shape[:-1], count))
    fine_s = np.arange(fine.shape[-1]) * down / (finer * up * from_hz)
    times_s = np.arange(count) / to_hz
    return np.apply_along_axis(lambda row: CubicSpline(fine_s, row)(times_s), -1, fine)
