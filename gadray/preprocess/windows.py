"""Cut a clean signal into windows, and drop those that cannot be used."""

import numpy as np
from numpy.typing import NDArray

from gadray.preprocess.signal import CleanSignal, WindowSet


def window_samples(seconds: float, rate_hz: float) -> int:
    return max(1, round(seconds * rate_hz))


def cut(signal: CleanSignal, seconds: float, overlap: float, reject_uv: float | None) -> WindowSet:
    """Return the windows that touch no damage and stay within `reject_uv` peak to peak.

    Windows run from the start of each stretch. What is left over at its end is not counted as dropped.
    """
    samples = window_samples(seconds, signal.rate_hz)
    step = max(1, round(samples * (1 - overlap)))
    firsts, starts_s = [np.empty(0, np.int64)], [np.empty(0)]
    for stretch in signal.stretches:
        offsets = np.arange(0, stretch.stop - stretch.first - samples + 1, step, dtype=np.int64)
        firsts.append(stretch.first + offsets)
        starts_s.append(stretch.onset_s + offsets / signal.rate_hz)
    first, start_s = np.concatenate(firsts), np.concatenate(starts_s)

    kept = ~_touch_unusable(signal, first, samples)
    if reject_uv is not None:
        kept &= _peak_to_peak(signal, first, samples) <= reject_uv
    return WindowSet(first[kept], samples, start_s[kept], dropped=int((~kept).sum()))


def _touch_unusable(signal: CleanSignal, first: NDArray[np.int64], samples: int) -> NDArray[np.bool_]:
    begins, ends = np.sort(np.array(signal.unusable, np.int64).reshape(-1, 2), axis=0).T
    return np.searchsorted(begins, first + samples) > np.searchsorted(ends, first, side="right")


def _peak_to_peak(signal: CleanSignal, first: NDArray[np.int64], samples: int) -> NDArray[np.float32]:
    """Return each window's largest peak-to-peak amplitude over the channels."""
    if not len(first):
        return np.empty(0, np.float32)
    # reduceat works between neighbouring bounds, so every second result is a window. A bound cannot be
    # the signal's end, so each window's last sample is compared separately.
    last = first + samples - 1
    bounds = np.column_stack([first, last]).ravel()
    highest, lowest = (
        extreme(extreme.reduceat(signal.signal_uv, bounds, axis=1)[:, ::2], signal.signal_uv[:, last])
        for extreme in (np.maximum, np.minimum)
    )
    return (highest - lowest).max(axis=0)
