"""A recording's band signals, computed once and shared by all window lengths and features."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gadray.job.schema import BROADBAND
from gadray.preprocess.signal import CleanSignal, WindowSet

Edges = tuple[float, float]
_Signal = NDArray[np.float32]
_Value = TypeVar("_Value")

_BATCH_VALUES = 2**19
"""How many samples, over all windows and channels, are worked on at once. Few enough to stay in cache."""


class BandSignals:
    """Filters and Hilbert-transforms each stretch when a band is first asked for.

    With `filter_each`, windows are cut from the clean signal and then filtered and transformed one by one.
    """

    def __init__(self, signal: CleanSignal, bands: Mapping[str, Edges], broadband: Edges, filter_each: bool) -> None:
        self.clean = signal
        self.rate_hz = signal.rate_hz
        self.channels = signal.channels
        self.bands = dict(bands)
        self.broadband = broadband
        self.filter_each = filter_each
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Keeps what a feature works out for the whole recording, for its next window length."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    def continuous(self, band: str) -> _Signal:
        """(channel, sample): the whole recording in one band, in microvolts."""
        if band == BROADBAND:
            return self.clean.signal_uv
        return self.shared(
            ("band", band), lambda: self._by_stretch(self.clean.signal_uv, lambda x: self._filter(x, band))
        )

    def quadrature(self, band: str) -> _Signal:
        """The Hilbert transform of `continuous`: the imaginary part of the analytic signal."""
        from gadray.features.hilbert import hilbert_transform

        return self.shared(("quadrature", band), lambda: self._by_stretch(self.continuous(band), hilbert_transform))

    def epochs(self, windows: WindowSet, band: str) -> _Signal:
        """(window, channel, sample) in microvolts."""
        if self.filter_each and band != BROADBAND:
            return self._filter(_cut(self.clean.signal_uv, windows), band)
        return _cut(self.continuous(band), windows)

    def map_epochs(
        self,
        windows: WindowSet,
        band: str,
        shape: tuple[int, ...],
        function: Callable[[_Signal], NDArray[np.floating]],
    ) -> NDArray[np.float32]:
        """(window, *shape) from a function of epochs. It gets a few at a time, so overlap costs no memory."""
        values = np.empty((len(windows.first), *shape), dtype=np.float32)
        step = max(_BATCH_VALUES // (len(self.channels) * windows.samples), 1)
        for first in range(0, len(values), step):
            rows = slice(first, first + step)
            batch = replace(windows, first=windows.first[rows], start_s=windows.start_s[rows])
            values[rows] = function(self.epochs(batch, band))
        return values

    def map_bands(
        self, windows: WindowSet, shape: tuple[int, ...], function: Callable[[_Signal], NDArray[np.floating]]
    ) -> NDArray[np.float32]:
        """(window, band, *shape): `map_epochs` for every band."""
        return np.stack([self.map_epochs(windows, band, shape, function) for band in self.bands], axis=1)

    def _filter(self, x: _Signal, band: str) -> _Signal:
        from gadray.preprocess.filters import band_pass

        return band_pass(x, self.bands[band], self.rate_hz)

    def _by_stretch(self, x: _Signal, transform: Callable[[_Signal], _Signal]) -> _Signal:
        parts = [transform(x[:, s.first : s.stop]) for s in self.clean.stretches if s.stop > s.first]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _cut(x: _Signal, windows: WindowSet) -> _Signal:
    if not len(windows.first):
        return np.empty((0, len(x), windows.samples), dtype=np.float32)
    views = sliding_window_view(x, windows.samples, axis=1).transpose(1, 0, 2)
    return np.ascontiguousarray(views[windows.first], dtype=np.float32)
