"""Lempel-Ziv complexity of each channel, in each band and window."""

from collections.abc import Mapping, Sequence
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from gadray.features.bands import BandSignals, Edges
from gadray.features.protocol import Feature
from gadray.preprocess.windows import WindowSet

_FEWEST_SAMPLES = 32


class LempelZiv(Feature):
    """The number of words in the signal split at its median, over that of a long random sequence: n / log2(n)."""

    depends_on_gain = False

    def check(self, windows_samples: Sequence[int], rate_hz: float, bands: Mapping[str, Edges]) -> None:
        if (samples := min(windows_samples)) < _FEWEST_SAMPLES:
            raise ValueError(f"it needs {_FEWEST_SAMPLES} samples, and a window holds {samples}. Use longer windows")

    def describe(self) -> str:
        return (
            "Lempel-Ziv complexity (of the signal split at each window's median, divided by n / log2 n; Lempel and "
            "Ziv 1976, doi:10.1109/TIT.1976.1055501)"
        )

    def warm_up(self) -> None:
        import_module("gadray.features.kernels.lempel_ziv")

    def compute(self, signal: BandSignals, windows: WindowSet) -> NDArray[np.float32]:
        return signal.map_bands(windows, (len(signal.channels),), lempel_ziv)


def lempel_ziv(x: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return the complexity along the last axis."""
    from gadray.features.kernels.lempel_ziv import count_words  # Planning a run needs no Numba.

    samples = x.shape[-1]
    above = np.ascontiguousarray(x > np.median(x, axis=-1, keepdims=True)).reshape(-1, samples)
    count_words(above, counts := np.empty(len(above), dtype=np.int64))
    return (counts * np.log2(samples) / samples).reshape(x.shape[:-1])
