"""A recording's band signals, computed once and shared by all window lengths and features."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gadray.io.recording import Stretch
from gadray.job.schema import BROADBAND
from gadray.preprocess.windows import CleanSignal, WindowSet

Edges = tuple[float, float]
_Signal = NDArray[np.float32]

_BATCH_VALUES = 2**19
"""The number of values (windows x channels x samples) in one batch: few enough to stay in the CPU cache."""
_PASSAGE_VALUES = 2**20
LONG_CLEAN_VALUES = 2**23
"""A clean signal with more samples, summed over its channels, is split into bands a passage at a time."""


class BandSignals:
    """One clean recording, split into frequency bands on demand.

    `Feature.compute` receives one. Each continuous stretch is band-passed and Hilbert-transformed when a band is first
    asked for, and the result is shared by all features and window lengths. For a long recording, `epochs` and
    `analytic` filter only the passages that they need, so they take far less memory than `continuous`.

    Parameters
    ----------
    signal : CleanSignal
        The preprocessed recording.
    bands : mapping of str to (float, float)
        Each band's lower and upper edge in Hz.
    broadband : (float, float)
        The pass band of `signal` in Hz: the job's ``preprocess.band``.
    filter_each : bool
        Cut the windows first and filter each by itself, instead of filtering whole stretches.

    Attributes
    ----------
    clean : CleanSignal
        The preprocessed recording. ``clean.signal_uv`` has the shape (channel, sample).
    rate_hz : float
        The sampling rate.
    channels : tuple of str
        The channel names, in the order of the channel axis.
    bands : dict of str to (float, float)
        The bands for which the feature must return values, in order.

    Examples
    --------
    The peak amplitude of each window, band and channel, inside `Feature.compute`:

    >>> def compute(self, signal, windows):
    ...     return signal.map_bands(windows, (len(signal.channels),), lambda x: abs(x).max(axis=-1))
    """

    def __init__(self, signal: CleanSignal, bands: Mapping[str, Edges], broadband: Edges, filter_each: bool) -> None:
        self.clean = signal
        self.rate_hz = signal.rate_hz
        self.channels = signal.channels
        self.bands = dict(bands)
        self.broadband = broadband
        self.filter_each = filter_each
        self.is_long = signal.signal_uv.size > LONG_CLEAN_VALUES
        self._shared: dict[Hashable, Any] = {}
        self._latest: tuple[Hashable, _Signal] = None, np.empty(0, np.float32)

    def shared[Value](self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return `compute()`, cached under `key` for this recording's other features and window lengths."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    def continuous(self, band: str) -> _Signal:
        """Return the whole recording in one band, as (channel, sample) in microvolts."""
        if band == BROADBAND:
            return self.clean.signal_uv
        return self.shared(
            ("band", band), lambda: self._by_stretch(self.clean.signal_uv, lambda x: self._filter(x, band))
        )

    def quadrature(self, band: str) -> _Signal:
        """Return the Hilbert transform of `continuous`: the imaginary part of the analytic signal."""
        from gadray.features.kernels.hilbert import hilbert_transform

        return self.shared(("quadrature", band), lambda: self._by_stretch(self.continuous(band), hilbert_transform))

    def epochs(self, windows: WindowSet, band: str) -> _Signal:
        """Return the windows' samples in one band, as (window, channel, sample) in microvolts."""
        if self.filter_each and band != BROADBAND:
            return self._filter(_cut(self.clean.signal_uv, windows), band)
        if self.is_long and band != BROADBAND:
            return self._by_passage(windows, band, self._band_passage)[0]
        return _cut(self.continuous(band), windows)

    def analytic(self, windows: WindowSet, band: str) -> tuple[_Signal, _Signal]:
        """Return the real and imaginary parts of the windows' analytic signal, each (window, channel, sample)."""
        from gadray.features.kernels.hilbert import hilbert_transform

        if self.is_long and not self.filter_each:
            real, imaginary = self._by_passage(windows, band, self._analytic_passage, parts=2)
            return real, imaginary
        real = self.epochs(windows, band)
        return real, hilbert_transform(real) if self.filter_each else _cut(self.quadrature(band), windows)

    def batches(self, windows: WindowSet) -> Iterator[tuple[slice, WindowSet]]:
        """Yield the windows a few at a time, with their positions, so that their samples fit the CPU cache."""
        step = max(_BATCH_VALUES // (len(self.channels) * windows.samples), 1)
        for first in range(0, len(windows.first), step):
            rows = slice(first, first + step)
            yield rows, replace(windows, first=windows.first[rows], start_s=windows.start_s[rows])

    def map_epochs(
        self,
        windows: WindowSet,
        band: str,
        shape: tuple[int, ...],
        function: Callable[[_Signal], NDArray[np.floating]],
    ) -> NDArray[np.float32]:
        """Apply `function` to one band's epochs, and return the results as (window, *shape).

        The function gets the epochs in small batches, so overlapping windows need no more memory.
        """
        values = np.empty((len(windows.first), *shape), dtype=np.float32)
        for rows, batch in self.batches(windows):
            values[rows] = function(self.epochs(batch, band))
        return values

    def map_bands(
        self, windows: WindowSet, shape: tuple[int, ...], function: Callable[[_Signal], NDArray[np.floating]]
    ) -> NDArray[np.float32]:
        """Apply `map_epochs` to every band, and return the results as (window, band, *shape)."""
        return np.stack([self.map_epochs(windows, band, shape, function) for band in self.bands], axis=1)

    def _filter(self, x: _Signal, band: str) -> _Signal:
        from gadray.preprocess.filters import band_pass

        return band_pass(x, self.bands[band], self.rate_hz)

    def _by_passage(
        self, windows: WindowSet, band: str, compute: Callable[[str, Stretch, int, int], _Signal], parts: int = 1
    ) -> _Signal:
        """Return (part, window, channel, sample), cut from what `compute` gives for the passages with windows."""
        stretches = self.clean.stretches
        values = np.empty((parts, len(windows.first), len(self.channels), windows.samples), np.float32)
        # A fixed grid, so that a window's values do not depend on which others are asked for with it.
        length = max(_PASSAGE_VALUES // len(self.channels), 4 * self._settling(band))
        in_stretch = np.searchsorted([stretch.stop for stretch in stretches], windows.first, side="right")
        in_passage = windows.first // length
        for index, passage in sorted(set(zip(in_stretch.tolist(), in_passage.tolist(), strict=True))):
            stretch, rows = stretches[index], (in_stretch == index) & (in_passage == passage)
            first = max(passage * length, stretch.first)
            stop = min((passage + 1) * length + windows.samples, stretch.stop)
            if self._latest[0] != (key := (band, parts, first, stop)):
                self._latest = key, compute(band, stretch, first, stop).reshape(parts, len(self.channels), -1)
            for part, signal in zip(values, self._latest[1], strict=True):
                part[rows] = _cut(signal, replace(windows, first=windows.first[rows] - first))
        return values

    def _band_passage(self, band: str, stretch: Stretch, first: int, stop: int) -> _Signal:
        """Return these samples of `continuous`, from only as much around them as the filter remembers."""
        if band == BROADBAND:
            return self.clean.signal_uv[:, first:stop]
        before = max(first - self._settling(band), stretch.first)
        after = min(stop + self._settling(band), stretch.stop)
        return self._filter(self.clean.signal_uv[:, before:after], band)[:, first - before : stop - before]

    def _analytic_passage(self, band: str, stretch: Stretch, first: int, stop: int) -> _Signal:
        """Return these samples of `continuous` and of `quadrature`."""
        from gadray.features.kernels.hilbert import hilbert_passage, hilbert_transform

        margin, samples, offset = self._settling(band), stretch.stop - stretch.first, first - stretch.first
        passage = partial(self._band_passage, band, stretch)
        if samples <= stop - first + 4 * margin:
            whole = passage(stretch.first, stretch.stop)
            return np.stack([whole, hilbert_transform(whole)])[..., offset : offset + stop - first]
        before, after = max(2 * margin - offset, 0), max(stop + 2 * margin - stretch.stop, 0)
        around = np.pad(passage(first - 2 * margin + before, stop + 2 * margin - after), ((0, 0), (before, after)))
        ends = np.hstack([passage(stretch.stop - margin, stretch.stop), passage(stretch.first, stretch.first + margin)])
        return np.stack([around[:, 2 * margin : -2 * margin], hilbert_passage(around, ends, offset, samples)])

    def _settling(self, band: str) -> int:
        from gadray.preprocess.filters import settling_samples

        return settling_samples(tuple(self.broadband if band == BROADBAND else self.bands[band]), self.rate_hz)

    def _by_stretch(self, x: _Signal, transform: Callable[[_Signal], _Signal]) -> _Signal:
        parts = [transform(x[:, s.first : s.stop]) for s in self.clean.stretches if s.stop > s.first]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


class AnalyticWindows(NamedTuple):
    """One band's analytic signal, in two parts of the shape (channel, sample), and some windows of it."""

    real: _Signal
    imaginary: _Signal
    firsts: NDArray[np.int64]
    samples: int

    def by_pair(self, *shape: int) -> NDArray[np.float32]:
        """Return an empty array of (window, pair, *shape)."""
        return np.empty((len(self.firsts), comb(len(self.real), 2), *shape), dtype=np.float32)


def analytic_windows(signal: BandSignals, windows: WindowSet, band: str) -> AnalyticWindows:
    """Return the windows as the kernels take them. Without a whole band signal, they are laid end to end."""
    if signal.filter_each or signal.is_long:
        real, imaginary = (np.hstack(list(part)) for part in signal.analytic(windows, band))
        firsts = windows.samples * np.arange(len(windows.first))
    else:
        real, imaginary, firsts = signal.continuous(band), signal.quadrature(band), windows.first
    if firsts.min() < 0 or firsts.max() + windows.samples > real.shape[1]:  # The kernels check no bounds.
        raise IndexError("a window lies outside the signal")
    real, imaginary = np.ascontiguousarray(real, np.float32), np.ascontiguousarray(imaginary, np.float32)
    return AnalyticWindows(real, imaginary, firsts.astype(np.int64), windows.samples)


def _cut(x: _Signal, windows: WindowSet) -> _Signal:
    if not len(windows.first):
        return np.empty((0, len(x), windows.samples), dtype=np.float32)
    return np.array([x[:, first : first + windows.samples] for first in windows.first.tolist()], np.float32, order="C")
