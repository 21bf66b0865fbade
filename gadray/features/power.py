"""Band power, from the untapered periodogram of the broadband window."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gadray.features.bands import BandSignals, Edges
from gadray.features.protocol import Feature
from gadray.job.schema import BROADBAND
from gadray.preprocess.signal import WindowSet

_SILENCE = 1e-30
"""A density in uV^2/Hz far under any signal's, which keeps ratios and logarithms finite."""


class _Power(Feature):
    def check(self, windows_samples: Sequence[int], rate_hz: float, bands: Mapping[str, Edges]) -> None:
        for samples in windows_samples:
            for name, (low, high) in bands.items():
                if not _bins((low, high), samples, rate_hz):
                    raise ValueError(
                        f"the periodogram of a {samples / rate_hz:g} s window has a bin every "
                        f"{rate_hz / samples:.3g} Hz, and none in {name} ({low:g}-{high:g} Hz). "
                        f"Use windows of {math.ceil(10 / (high - low)) / 10:g} s or more, or widen the band"
                    )


class AbsolutePower(_Power):
    """A band's mean power spectral density, in uV^2/Hz."""

    def compute(self, signal: BandSignals, windows: WindowSet) -> NDArray[np.float32]:
        return _mean_density(signal, windows, list(signal.bands.values()))

    def table(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return log10 power. Power spans decades, so one subject could otherwise dominate every distance."""
        return np.log10(np.maximum(values, _SILENCE))


class RelativePower(_Power):
    """A band's mean density divided by that of the broadband: 1 for a flat spectrum."""

    def compute(self, signal: BandSignals, windows: WindowSet) -> NDArray[np.float32]:
        density = _mean_density(signal, windows, [*signal.bands.values(), signal.broadband])
        return np.divide(density[:, :-1], np.maximum(density[:, -1:], _SILENCE))


def _bins(edges: Edges, samples: int, rate_hz: float) -> range:
    """Return the FFT bins with low <= f < high. A bin on an edge must not change sides through rounding."""
    return range(*(math.ceil(hz * samples / rate_hz - 1e-9) for hz in edges))


def _mean_density(signal: BandSignals, windows: WindowSet, bands: Sequence[Edges]) -> NDArray[np.float32]:
    from scipy import fft

    bins = [_bins(edges, windows.samples, signal.rate_hz) for edges in bands]
    # Bands hold neither 0 Hz nor the Nyquist frequency, so each of their bins counts twice.
    one_sided = 2 / (signal.rate_hz * windows.samples)

    def mean_density(epochs: NDArray[np.float32]) -> NDArray[np.float64]:
        spectrum = fft.rfft(epochs)[..., : max(band.stop for band in bins)]
        power = spectrum.real**2 + spectrum.imag**2
        means = [power[..., band.start : band.stop].mean(axis=-1, dtype=np.float64) for band in bins]
        return one_sided * np.stack(means, axis=1)

    return signal.map_epochs(windows, BROADBAND, (len(bands), len(signal.channels)), mean_density)
