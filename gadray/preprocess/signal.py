"""What preprocessing hands on: a clean signal, and the windows cut from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadray.io.recording import Stretch


@dataclass(frozen=True)
class CleanSignal:
    signal_uv: NDArray[np.float32]
    """(channel, sample): resampled, band-passed and without artifacts. Always finite."""
    rate_hz: float
    channels: tuple[str, ...]
    stretches: tuple[Stretch, ...]
    """They tile the samples. Each was filtered by itself."""
    unusable: tuple[tuple[int, int], ...] = ()
    """Ranges of samples (first, stop) that no window may touch, such as where a channel was flat."""
    repaired: tuple[str, ...] = ()
    """Each interpolated channel with its reason, such as 'F3 (flat)'."""
    components: tuple[str, ...] = ()
    """Each removed ICA component's reason, such as 'eye (frontal, kurtosis 14)'."""
    flags: tuple[str, ...] = ()
    """What was odd about the file or the signal, in a few words each."""


@dataclass(frozen=True)
class WindowSet:
    """The windows of one length that were kept."""

    first: NDArray[np.int64]
    """Each window's first sample in the clean signal."""
    samples: int
    start_s: NDArray[np.float64]
    """Each window's start, in seconds from the start of the recording."""
    dropped: int
