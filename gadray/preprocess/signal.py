"""The results of preprocessing: a clean signal, and the windows cut from it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gadray.io.recording import Stretch

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class CleanSignal:
    signal_uv: NDArray[np.float32]
    """(channel, sample): resampled, band-passed and without artifacts. Always finite."""
    rate_hz: float
    channels: tuple[str, ...]
    stretches: tuple[Stretch, ...]
    """The continuous parts, laid end to end. Each was filtered by itself."""
    unusable: tuple[tuple[int, int], ...] = ()
    """Ranges of samples (first, stop) that no window may touch, such as where a channel was flat."""
    repaired: tuple[str, ...] = ()
    """Each interpolated channel with its reason, such as 'F3 (flat)'."""
    components: tuple[str, ...] = ()
    """Each removed ICA component's reason, such as 'eye (frontal, kurtosis 14)'."""
    flags: tuple[str, ...] = ()
    """Short warnings about the file or the signal."""
    component_maps: tuple[dict[str, float], ...] = ()
    """For each of `components`, its microvolts RMS at each good channel, with sign."""


@dataclass(frozen=True)
class WindowSet:
    """The kept windows of one length in one recording, as a feature's `compute` receives them.

    Attributes
    ----------
    first : ndarray of int, shape (window,)
        Each window's first sample in the clean signal.
    samples : int
        The length of a window, in samples.
    start_s : ndarray of float, shape (window,)
        Each window's start, in seconds from the start of the recording.
    dropped : int
        How many other windows were dropped for damage or for their amplitude.

    Examples
    --------
    >>> import numpy as np
    >>> windows = WindowSet(first=np.array([0, 500]), samples=250, start_s=np.array([0.0, 4.0]), dropped=1)
    >>> signal = np.zeros((16, 750))  # (channel, sample)
    >>> np.stack([signal[:, first : first + windows.samples] for first in windows.first]).shape
    (2, 16, 250)
    """

    first: NDArray[np.int64]
    samples: int
    start_s: NDArray[np.float64]
    dropped: int


@dataclass(frozen=True)
class Cleaning:
    """What cleaning did to one recording."""

    recording: str
    status: str
    reason: str
    before: CleanSignal | None
    """Only resampled and centred, on the samples of `after`. None if the file cannot be read again."""
    after: CleanSignal | None
    """None if the recording could not be cleaned."""
    window_s: float
    windows: "pd.DataFrame"
    """Every window of that length: first, stop, start_s, peak_to_peak_uv, and dropped ("", damaged or amplitude)."""
    limit_uv: float | None = None
    maps: list[tuple[str, dict[str, float]]] = field(default_factory=list)
    """Each removed component's reason, and its microvolts at each channel."""
    notes: list[str] = field(default_factory=list)
    """Sentences on what cannot be shown, and why."""
