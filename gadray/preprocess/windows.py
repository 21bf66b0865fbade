"""A clean signal, and the windows that are cut from it."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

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
    windows: pd.DataFrame
    """Every window of that length: first, stop, start_s, peak_to_peak_uv, and dropped ("", damaged or amplitude)."""
    limit_uv: float | None = None
    maps: list[tuple[str, dict[str, float]]] = field(default_factory=list)
    """Each removed component's reason, and its microvolts at each channel."""
    notes: list[str] = field(default_factory=list)
    """Sentences on what cannot be shown, and why."""


RejectUv = float | Literal["auto"] | None

AUTO_FACTOR = 2
"""`reject_uv: auto` is this many times the median amplitude of the recording's undamaged windows."""


@dataclass(frozen=True)
class Screening:
    """Every window of one length that fits into a signal, with what decides whether it is kept."""

    first: NDArray[np.int64]
    samples: int
    start_s: NDArray[np.float64]
    damaged: NDArray[np.bool_]
    """Whether it touches missing, flat or clipped samples."""
    peak_to_peak_uv: NDArray[np.float32]
    """The largest over the channels."""
    limit_uv: float | None

    @property
    def too_large(self) -> NDArray[np.bool_]:
        """A mask of the undamaged windows above the limit."""
        return ~self.damaged & (self.peak_to_peak_uv > (np.inf if self.limit_uv is None else self.limit_uv))

    @property
    def kept(self) -> WindowSet:
        kept = ~(self.damaged | self.too_large)
        return WindowSet(self.first[kept], self.samples, self.start_s[kept], dropped=int((~kept).sum()))

    def why_none_is_kept(self) -> str:
        """Return each cause with its count, and the amplitudes."""
        total, damaged, large_uv = len(self.first), int(self.damaged.sum()), self.peak_to_peak_uv[self.too_large]
        if not total:
            return "it has no unbroken stretch that long"
        damage = "touch missing, flat or clipped samples"
        if not len(large_uv):
            return f"all {total} {damage}"
        counted = f"{damaged} of {total} {damage}, and the other {len(large_uv)}" if damaged else f"all {total}"
        return (
            f"{counted} are above preprocess.reject_uv ({self.limit_uv:g} uV peak to peak): the smallest has "
            f"{large_uv.min():.0f} uV and the median {np.median(large_uv):.0f} uV"
        )

    def remedy(self) -> str:
        """Return what to change in a job so that a window is kept."""
        if self.too_large.any():
            return "Set preprocess.reject_uv to auto or raise it, or correct the unit with data.scale"
        return "Use shorter windows.seconds" + (", or other data.channels" if self.damaged.any() else "")


def window_samples(seconds: float, rate_hz: float) -> int:
    return max(1, round(seconds * rate_hz))


def cut(signal: CleanSignal, seconds: float, overlap: float, reject_uv: RejectUv) -> WindowSet:
    """Return the windows that touch no damage and stay within `reject_uv` peak to peak."""
    return screen(signal, seconds, overlap, reject_uv).kept


def screen(signal: CleanSignal, seconds: float, overlap: float, reject_uv: RejectUv) -> Screening:
    """Measure every window. They run from the start of each stretch, and what is left at its end is not one."""
    return screen_lengths(signal, [seconds], overlap, reject_uv)[seconds]


def screen_lengths(
    signal: CleanSignal, lengths_s: Iterable[float], overlap: float, reject_uv: RejectUv
) -> dict[float, Screening]:
    """Apply `screen` for several window lengths, in one pass over the signal."""
    placed = {seconds: _every_window(signal, seconds, overlap) for seconds in lengths_s}
    screened = {}
    for (seconds, windows), amplitude_uv in zip(placed.items(), _peak_to_peak(signal, placed.values()), strict=True):
        damaged = _touch_unusable(signal, windows.first, windows.samples)
        if reject_uv == "auto":
            limit_uv = None if damaged.all() else AUTO_FACTOR * float(np.median(amplitude_uv[~damaged]))
        else:
            limit_uv = reject_uv
        screened[seconds] = Screening(windows.first, windows.samples, windows.start_s, damaged, amplitude_uv, limit_uv)
    return screened


def _every_window(signal: CleanSignal, seconds: float, overlap: float) -> WindowSet:
    samples = window_samples(seconds, signal.rate_hz)
    step = max(1, round(samples * (1 - overlap)))
    firsts, starts_s = [np.empty(0, np.int64)], [np.empty(0)]
    for stretch in signal.stretches:
        offsets = np.arange(0, stretch.stop - stretch.first - samples + 1, step, dtype=np.int64)
        firsts.append(stretch.first + offsets)
        starts_s.append(stretch.onset_s + offsets / signal.rate_hz)
    return WindowSet(np.concatenate(firsts), samples, np.concatenate(starts_s), dropped=0)


def _touch_unusable(signal: CleanSignal, first: NDArray[np.int64], samples: int) -> NDArray[np.bool_]:
    begins, ends = np.sort(np.array(signal.unusable, np.int64).reshape(-1, 2), axis=0).T
    return np.searchsorted(begins, first + samples) > np.searchsorted(ends, first, side="right")


def _peak_to_peak(signal: CleanSignal, lengths: Collection[WindowSet]) -> Iterator[NDArray[np.float32]]:
    """Yield for each length its windows' largest peak-to-peak amplitudes over the channels."""
    # The signal is cut at both ends of every window, so that each window is a run of whole pieces.
    ends = [np.column_stack([windows.first, windows.first + windows.samples]).ravel() for windows in lengths]
    cuts = np.unique(np.concatenate([np.empty(0, np.int64), *ends]))
    extremes = (np.maximum, np.minimum)
    # reduceat takes no bound at the very end, so an unused piece is added to end at.
    bounds = cuts[cuts < signal.signal_uv.shape[1]]
    pieces = [np.pad(extreme.reduceat(signal.signal_uv, bounds, axis=1), ((0, 0), (0, 1))) for extreme in extremes]
    for own in ends:
        # It works between neighbouring bounds, so every second result is a window.
        highest, lowest = (
            extreme.reduceat(values, np.searchsorted(cuts, own), axis=1)[:, ::2]
            for extreme, values in zip(extremes, pieces, strict=True)
        )
        yield (highest - lowest).max(axis=0)
